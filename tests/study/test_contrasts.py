"""Several contrasts in one study, and in one folder."""

import json
import shutil

import nibabel as nib
import numpy as np
import pytest
from studies import are_alike, dataset, images, put, rows, scan, study

import murd
from murd import MurdError


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    """A dataset, and beside it `together`, the result of one run through both contrasts."""
    root = dataset(tmp_path_factory.mktemp("contrasts") / "bids", "aabb", ("T1w", "T2w"))
    study(root, root.parent / "together", contrast="T1w,T2w", source="site")
    return root


def test_each_contrast_has_its_model_its_fit_and_its_middle(root):
    out = root.parent / "together"
    for contrast, number in (("T1w", 1), ("T2w", 2)):
        sidecar = json.loads((out / f"sub-00/anat/sub-00_desc-murd_{contrast}.json").read_text())
        assert (sidecar["Model"]["Name"], sidecar["Description"]) == (contrast.lower(), "Harmonized by MURD")
        assert murd.Style.load(out / f"styles/middle-{number}.json").model.startswith(contrast.lower())
    assert [row["contrast"] for row in rows(out / "harmonized.csv")] == ["t1w"] * 4 + ["t2w"] * 4
    image = murd.StudyFit.load(out, contrast="T2w").harmonize(scan(0, "a", "T2w"), site="a")
    np.testing.assert_array_equal(image.dataobj, nib.load(out / "sub-00/anat/sub-00_desc-murd_T2w.nii.gz").dataobj)
    with pytest.raises(MurdError, match="T1w, T2w. Choose one"):
        murd.StudyFit.load(out)


@pytest.mark.parametrize("recorded", [True, False])
def test_one_contrast_after_another_gives_the_same_folder(root, run, tmp_path, recorded):
    command = ["study", root, tmp_path / "out", "--source", "site", "-w", "1"]
    assert "4 harmonized" in (output := run(*command)[1]) and "--contrast T2w" in output
    if not recorded:
        shutil.rmtree(tmp_path / "out/.murd")
    status, _, said = run(*command, "--contrast", "T2w")
    assert status == 0 and "did not make" not in said and "anew" not in said
    together = root.parent / "together"
    assert are_alike(images(tmp_path / "out"), images(together))
    assert rows(tmp_path / "out/harmonized.csv") == rows(together / "harmonized.csv")
    assert (tmp_path / "out/dataset_description.json").read_text() == (
        together / "dataset_description.json"
    ).read_text()
    page = (tmp_path / "out/qc.html").read_text()
    assert page.count('loading="lazy"') == 8 and page.count("adjusted for") + page.count("without covariates") == 2


def test_the_outputs_of_a_contrast_whose_jobs_are_not_finished_are_no_leftovers(root, tmp_path):
    study(root, tmp_path / "out", to="siemens-3t", participant_label="00")
    result, said = study(root, tmp_path / "out", to="siemens-3t", contrast="T2w")
    assert not result.leftovers and not said


def test_a_tables_contrasts_get_the_references_that_have_them(model, tmp_path):
    for contrast in ("T1w", "T2w"):
        put(tmp_path / f"{contrast}.nii", scan(0, "a", contrast))
        put(tmp_path / f"references/{contrast}.nii", scan(1, "c", contrast))
    scans = put(tmp_path / "scans.csv", "path,site,contrast\nT1w.nii,a,T1w\nT2w.nii,a,T2")
    result, said = study(scans, tmp_path / "out", reference=tmp_path / "references", model=["t2w@2", model])
    for contrast, its_model in (("T1w", model), ("T2w", murd.load("t2w@2"))):
        alone = its_model.harmonize(scan(0, "a", contrast), reference=scan(1, "c", contrast))
        np.testing.assert_array_equal(nib.load(result.outputs[tmp_path / f"{contrast}.nii"]).dataobj, alone.dataobj)
    with pytest.raises(MurdError, match="No reference is T2w"):
        study(scans, tmp_path / "out", reference=tmp_path / "references/T1w.nii")


@pytest.mark.parametrize(
    ("cells", "flags", "message"),
    [
        ("T1w,T2w", ["--to", "nowhere"], "nowhere is not a site of t1w"),
        ("T1w,T2w", ["--model", "t1w,t1w@1"], "are both for T1w"),
        ("T2w,T2w", ["--model", "t1w"], "is for T1w, but the scans are T2w"),
        ("T1w,PDw", [], "No bundled model is for PD"),
        ("PD,PD", [], "No bundled model is for PD"),
        ("T1w,T2w,", [], "line 4 gives none"),
        ("T1w,T1w", ["--contrast", "T1w,T2w"], "no row with contrast 't2w'"),
    ],
)
def test_anything_else_is_an_error_before_any_scan_is_read(run, tmp_path, cells, flags, message):
    lines = [f"{put(tmp_path / f'{n}.nii', '').name},a,{cell}" for n, cell in enumerate(cells.split(","))]
    scans = put(tmp_path / "scans.csv", "\n".join(["path,site,contrast", *lines]))
    status, _, error = run("study", scans, tmp_path / "out", *flags)
    assert status == 2 and message in error and not (tmp_path / "out").exists()
