"""Programs that hold styles of version 1 give what they gave, although the model's name now means a later version."""

import numpy as np
import phantoms
import pytest

import murd

SCAN = phantoms.brain()
PROGRAMS = {
    "as the target": lambda model, old: model.harmonize(SCAN, to=old),
    "from a site": lambda model, old: model.harmonize(SCAN, source="philips-3t", to=old),
    "to a site": lambda model, old: model.harmonize(SCAN, source=old, to="siemens-3t", seed=1),
    "to a reference": lambda model, old: model.harmonize(SCAN, source=old, reference=phantoms.brain(3)),
    "blended with a site": lambda model, old: model.harmonize(SCAN, to=murd.blend([model.style("philips-3t"), old])),
    "blended with a reference": lambda model, old: model.harmonize(
        SCAN, to=murd.interpolate(old, model.style(reference=iter([phantoms.brain(3)])), 0.3)
    ),
    "with a blend as the source": lambda model, old: model.harmonize(
        SCAN, source=murd.blend([model.style(site) for site in model.sites]), to=model.style(old)
    ),
}


@pytest.fixture(scope="module")
def first():
    return murd.load("t1w@1")


@pytest.mark.parametrize("name", PROGRAMS)
def test_a_program_with_an_old_style(model, first, name):
    old = first.style(reference=phantoms.soft_brain(1))
    assert model.version > 1
    np.testing.assert_array_equal(*(phantoms.voxels(PROGRAMS[name](one, old)) for one in (model, first)))


def test_a_new_style_still_serves_a_model_of_version_1_after_saving(model, first, tmp_path):
    model.style(reference=phantoms.soft_brain(1)).save(tmp_path / "new.json")
    targets = tmp_path / "new.json", first.style(reference=phantoms.soft_brain(1))
    np.testing.assert_array_equal(*(phantoms.voxels(first.harmonize(SCAN, to=target)) for target in targets))


def test_the_command_line_takes_an_old_style(first, run, scan_file, tmp_path):
    first.style("philips-3t").save(tmp_path / "old.json")
    assert run("harmonize", scan_file, tmp_path / "out.nii", "--to", tmp_path / "old.json")[0] == 0
    ends = "--start", tmp_path / "old.json", "--end", "siemens-3t"
    assert run("interpolate", scan_file, tmp_path / "steps", *ends, "--steps", 2)[0] == 0
