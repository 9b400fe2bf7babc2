"""Which version of a model a study runs on, and what it does about noise."""

import json

import nibabel as nib
import numpy as np
import phantoms
import pytest
from scipy import ndimage

import murd
from murd.store.zoo import pack

SITE = "philips-3t"
LABELS = phantoms.tissue_labels(0, (40, 44, 36))
NOISY = phantoms.brain(noise=0.05, labels=LABELS)


@pytest.fixture
def scans(tmp_path):
    (tmp_path / "in").mkdir()
    phantoms.brain(noise=0.004, labels=LABELS).to_filename(tmp_path / "in/a.nii")
    return tmp_path / "in"


def publish(model, tmp_path, version):
    folder = tmp_path / f"lab-{version}"
    model.save(folder)
    manifest = json.loads((folder / "model.json").read_text())
    (folder / "model.json").write_text(json.dumps(manifest | {"name": "lab", "version": version}))
    pack(folder, tmp_path / "zoo")


def test_a_folder_stays_on_its_version_until_another_is_named(model, scans, tmp_path, monkeypatch):
    def study(chosen):
        result = murd.harmonize_study(scans, tmp_path / "out", to=SITE, model=chosen, workers=1)
        (output,) = result.outputs.values()
        sidecar = json.loads(output.with_name(output.name.replace(".nii.gz", ".json")).read_text())
        return sidecar["Model"]["Version"], bool(result.reused)

    monkeypatch.setenv("MURD_REGISTRY", str(tmp_path / "zoo"))
    for version in (1, 2):
        publish(model, tmp_path, version)
    assert study("lab@1") == (1, False)
    with pytest.warns(murd.MurdWarning, match="began with lab@1, and stays on it.*lab@2"):
        assert study("lab") == (1, True)
    (scans / "a.nii").rename(scans / "later.nii")
    (tmp_path / "out/a_murd.nii.gz").unlink()
    with pytest.warns(murd.MurdWarning, match="stays on it"):
        assert study(murd.load("lab")) == (1, False)
    assert study("lab@2") == (2, False)
    assert study("lab") == (2, True)


@pytest.mark.parametrize("own_site", [True, False])
def test_matched_noise_is_that_of_harmonize(model, run, scans, tmp_path, own_site):
    model.style(reference=NOISY).save(tmp_path / "style.json")
    to = SITE if own_site else tmp_path / "style.json"
    assert run("study", scans, tmp_path / "out", "--to", to, "--noise", "match", "--seed", "3", "-w", "1")[0] == 0
    written = nib.load(tmp_path / "out/a_murd.nii.gz").dataobj
    np.testing.assert_array_equal(written, model.harmonize(scans / "a.nii", to=to, noise="match", seed=3).dataobj)
    assert "random noise was added (seed 3)" in (tmp_path / "out/qc.html").read_text()


@pytest.mark.filterwarnings("ignore:These sites have only one or two scans")
def test_another_noise_redoes_the_scans_but_not_the_fit(model, scans, tmp_path):
    def white_matter_noise(**options):
        murd.harmonize_study(scans, tmp_path / "out", reference=NOISY, model=model, source="site", workers=1, **options)
        core = ndimage.binary_erosion(LABELS == phantoms.WHITE, iterations=2)
        return phantoms.voxels(nib.load(tmp_path / "out/a_murd.nii.gz"))[core].std()

    assert 2 * white_matter_noise() < white_matter_noise(noise="match")
    assert [path.name for path in (tmp_path / "out/styles").glob("*.json")] == ["fit-1.json"]
    with pytest.raises(murd.MurdError, match="noise 'add'"):
        white_matter_noise(noise="add")


def test_a_seed_that_has_nothing_to_draw_is_refused_before_any_work(model, two_sites, tmp_path):
    with pytest.raises(murd.MurdError, match="seed draws a style of a site"):
        murd.harmonize_study(two_sites, tmp_path / "out", model=model, seed=3, workers=1)
    assert not (tmp_path / "out").exists()
