"""What a release saved opens, whole, in every later one, and gives what it gave."""

import csv
import json
import shutil
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
import phantoms
import pytest

import murd
from murd.learning.structural.training import Cohort

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/outputs.json"))


@pytest.fixture
def saved(request, tmp_path):
    return shutil.copytree(request.param, tmp_path / "saved")


def since(release):
    """Run a test on the files of this release and of the later ones."""
    first = [path.name for path in RELEASES].index(release)
    return pytest.mark.parametrize("saved", RELEASES[first:], ids=lambda path: path.name, indirect=True)


def recorded(saved, name):
    return json.loads((saved / "outputs.json").read_text())[name]


def assert_as_recorded(image, saved, name):
    np.testing.assert_allclose(phantoms.voxels(image)[10:50:7, 10:56:7, 20].ravel(), recorded(saved, name), atol=2)


@since("0.1.0")
def test_a_style(model, saved):
    assert_as_recorded(model.harmonize(phantoms.brain(), to=saved / "style.json"), saved, "style")


@since("0.1.0")
def test_a_fine_tuned_model_and_a_copy_saved_now(saved, tmp_path):
    murd.load(saved / "model").save(tmp_path / "copy")
    for folder in (saved / "model", tmp_path / "copy"):
        assert (folder / "training.safetensors").exists()
        assert_as_recorded(murd.load(folder).harmonize(phantoms.brain(), to="lab"), saved, "model")


@since("0.1.0")
def test_a_registry(saved, monkeypatch):
    monkeypatch.setenv("MURD_REGISTRY", str(saved / "zoo"))
    assert_as_recorded(murd.load("lab@1").harmonize(phantoms.brain(), to="lab"), saved, "model")


@since("0.1.0")
def test_a_combat_fit(saved):
    assert_combat_as_recorded(saved, "combat.json", "measures-harmonized.csv")


@since("0.2.0")
def test_a_combat_fit_with_a_spline_and_logarithms(saved):
    assert_combat_as_recorded(saved, "combat-smooth.json", "measures-smooth.csv")


def assert_combat_as_recorded(saved, fit, table):
    murd.CombatFit.load(saved / fit).apply(saved / "measures.csv", saved / "again.csv")
    then, now = (np.array(list(csv.reader((saved / name).read_text().splitlines()))) for name in (table, "again.csv"))
    np.testing.assert_array_equal(now[:, :4], then[:, :4])
    np.testing.assert_allclose(now[1:, 4:].astype(float), then[1:, 4:].astype(float), rtol=1e-6)


@pytest.mark.parametrize("method", ["linear-rish", "combat", pytest.param("sh-1layer", marks=pytest.mark.slow)])
@since("0.1.0")
def test_a_diffusion_fit(saved, cohort, method):
    image = murd.dwi.load(saved / f"dwi-{method}").apply(cohort.parent / "a2.nii").image
    sample = phantoms.voxels(image)[6:15:4, 7:18:5, 9].ravel()
    np.testing.assert_allclose(sample, recorded(saved, f"dwi-{method}"), rtol=0.01, atol=0.006)


@pytest.mark.filterwarnings("ignore:These sites have only one or two scans")
@since("0.1.0")
def test_a_study_folder_keeps_its_corrections_and_its_images(model, saved):
    corrections = {path: path.read_bytes() for path in (saved / "study/styles").rglob("*.json")}
    images = {path: phantoms.voxels(nib.load(path)) for path in (saved / "study").rglob("*.nii.gz")}
    version = json.loads((saved / "study/site-0/a_murd.json").read_text())["Model"]["Version"]
    staying = pytest.warns(murd.MurdWarning, match=f"began with t1w@{version}, and stays on it")
    with staying if version < model.version else nullcontext():
        result = murd.harmonize_study(saved / "scans", saved / "study", to="siemens-3t", source="site", workers=1)
    assert corrections and set(result.outputs.values()) == set(images)
    assert {path: path.read_bytes() for path in (saved / "study/styles").rglob("*.json")} == corrections
    for path, voxels in images.items():
        np.testing.assert_allclose(phantoms.voxels(nib.load(path)), voxels, atol=2)


@pytest.mark.filterwarnings("ignore:The covariates of")  # the scans that it was fitted on are not listed
@since("0.2.0")
def test_a_saved_study_fit_harmonizes_a_later_scan(saved):
    phantoms.brain().to_filename(saved / "later.nii")
    (saved / "later.csv").write_text("path,site,age\nlater.nii,a,50")
    label = murd.Style.load(saved / "style.json").model  # the newest of that release
    result = murd.harmonize_study(saved / "later.csv", saved / "study-fit", model=label, keep=["age"], workers=1)
    assert_as_recorded(nib.load(result.outputs[saved / "later.nii"]), saved, "study-fit")


@since("0.2.0")
def test_a_signature(saved):
    result = murd.load(saved / "model").harmonize(phantoms.enhanced_brain(9), source="old", to="lab")
    assert_as_recorded(result, saved, "signature")


@since("0.2.0")
def test_a_style_and_a_fine_tuned_site_still_mix_with_styles_of_version_1(model, saved):
    first = murd.load("t1w@1").style("philips-3t")
    mixed = murd.blend([murd.Style.load(saved / "style.json"), first])
    assert_as_recorded(model.harmonize(phantoms.brain(), to=mixed), saved, "style-beside-version-1")
    tuned = murd.load(saved / "model")
    assert_as_recorded(tuned.harmonize(phantoms.brain(), source=first, to="lab"), saved, "model-beside-version-1")


@since("0.2.0")
def test_a_diffusion_cohort_keeps_its_files_and_its_image(saved, cohort):
    folder = saved / "dwi-cohort"
    files = set(folder.rglob("*"))
    before = phantoms.voxels(nib.load(folder / "a2_murd.nii.gz"))
    for file in cohort.parent.glob("a2.*"):
        shutil.copy(file, saved)
    (saved / "one.csv").write_text("path,site\na2.nii,a")
    result = murd.dwi.load(saved / "dwi-linear-rish").apply_study(saved / "one.csv", folder, grid=8, workers=1)
    assert list(result.outputs.values()) == [folder / "a2_murd.nii.gz"] and files <= set(folder.rglob("*"))
    np.testing.assert_allclose(phantoms.voxels(nib.load(folder / "a2_murd.nii.gz")), before, rtol=0.01, atol=0.01)


@pytest.mark.slow
@since("0.2.0")
def test_a_training_run_resumes_with_the_losses_that_it_would_have_had(saved, monkeypatch):
    run = recorded(saved, "run")
    digest = Cohort.digest

    def with_recorded_scans(cohort, *settings):
        # A prepared scan is named by a hash of its voxels, which another processor may round differently.
        scans = [replace(scan, file=Path(name)) for scan, name in zip(cohort.training, run["prepared"], strict=True)]
        return digest(replace(cohort, training=scans), *settings)

    monkeypatch.setattr(Cohort, "digest", with_recorded_scans)
    scans = {"a": [phantoms.brain(0)], "b": [phantoms.soft_brain(1)]}
    murd.train(scans, folder=saved / "run", config=run["config"], steps=4)
    *_, last = csv.DictReader((saved / "run/losses.csv").read_text().splitlines())
    assert {name: float(last[name]) for name in run["losses"]} == pytest.approx(run["losses"], rel=1e-3)
