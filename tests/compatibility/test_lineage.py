"""However long a model's chain of predecessors, a style of any of them gives what that version gave."""

import numpy as np
import phantoms
import pytest
from phantoms import voxels
from successors import successor

import murd
from murd.inference.inspection import scan as inspection

SCAN = phantoms.brain()
REFERENCE = phantoms.soft_brain(1)
each_ancestor = pytest.mark.parametrize("label", ["t1w@1", "t1w@2"])


@pytest.fixture(scope="module")
def third():
    return successor("t1w@2")


def assert_same(first, second):
    np.testing.assert_array_equal(voxels(first), voxels(second))


@each_ancestor
def test_a_style_of_any_ancestor_is_applied_by_that_version(third, label):
    ancestor = murd.load(label)
    old = ancestor.style(reference=REFERENCE)
    assert_same(*(model.harmonize(SCAN, source="philips-3t", to=old) for model in (third, ancestor)))


@each_ancestor
def test_a_saved_blend_of_new_styles_mixes_with_a_style_of_any_ancestor(third, label, tmp_path):
    ancestor = murd.load(label)

    def program(model):
        murd.blend([model.style("siemens-3t", seed=1), model.style(reference=REFERENCE)]).save(tmp_path / "new.json")
        return model.harmonize(SCAN, to=murd.blend([murd.Style.load(tmp_path / "new.json"), old]))

    old = ancestor.style("philips-3t")
    assert_same(program(third), program(ancestor))


def test_styles_of_two_ancestors_meet_in_the_earlier(third):
    first, second = murd.load("t1w@1"), murd.load("t1w@2")
    old = first.style("philips-3t")
    result = third.harmonize(SCAN, source=second.style("siemens-3t"), to=old)
    assert_same(result, first.harmonize(SCAN, source="siemens-3t", to=old))


def test_a_site_that_no_ancestor_has_stands_alone():
    model = successor("t1w@2", sites=[{"name": name} for name in ("new", "philips-3t", "siemens-3t")])
    assert model.style("new").earlier is None
    assert murd.blend([model.style("new"), model.style("philips-3t")]).earlier is None


def test_the_anatomy_of_a_reference_is_found_once_for_all_versions(third, monkeypatch):
    calls = []
    find_anatomy = inspection.find_anatomy
    monkeypatch.setattr(inspection, "find_anatomy", lambda *given: calls.append(1) or find_anatomy(*given))
    style = third.style(reference=phantoms.head())
    assert [style.model, style.earlier.model, style.earlier.earlier.model] == ["t1w@99", "t1w@2", "t1w@1"]
    assert len(calls) == 1


def test_a_chain_that_runs_in_a_circle_is_refused():
    second = {"model": "t1w@2", "style_space": "any"}
    with pytest.raises(murd.MurdError, match="t1w@2 is its own predecessor"):
        successor("t1w@2", predecessor=second | {"predecessor": second}).style("philips-3t")
