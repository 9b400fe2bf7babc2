import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import fibres
import nibabel as nib
import numpy as np
import pytest

import murd
from murd.dwi.cohort.quality import quality_flags
from murd.tables.scans import read_table


@pytest.fixture(scope="module")
def fitted(cohort):
    return murd.dwi.fit(cohort, method="mica", target="b", workers=1)


def test_a_table_is_harmonized_resumed_and_its_failures_listed(fitted, run, tmp_path):
    table = fibres.cohort(tmp_path, people=1)
    table.write_text(table.read_text() + "\nelsewhere.nii,<c>,p,test,20,F")
    shutil.copy(tmp_path / "a0.nii", tmp_path / "elsewhere.nii")
    fitted.save(tmp_path / "fit")
    out = tmp_path / "out"
    command = ["dwi", "apply", tmp_path / "fit", table, out, "--workers", "1", "--grid", "5"]
    status, said, _ = run(*command)
    assert status == 1 and "2 harmonized, 0 already done, 1 failed" in said
    assert "Unknown site &#39;&lt;c&gt;&#39;" in (out / "qc.html").read_text()
    source, target = read_table(out / "harmonized.csv").select().rows
    for row, name in ((source, "a0.nii"), (target, "b0.nii")):
        alone = fitted.apply(tmp_path / name, site=row.site, grid=5)
        np.testing.assert_array_equal(nib.load(row.path).dataobj, alone.image.dataobj)
        assert nib.load(row.mask).shape == (16, 19, 14) and len(np.loadtxt(row.bval)) == alone.image.shape[3]
    quality = json.loads((out / "a0_murd.json").read_text())["Quality"]
    assert quality["MeanBefore"]["MD"] == pytest.approx(0.8 * 1.12, rel=0.02)
    assert quality["MeanAfter"]["MD"] == pytest.approx(0.8, rel=0.02)
    np.savetxt(tmp_path / "a0.bvec", -np.loadtxt(tmp_path / "a0.bvec"))
    assert "1 harmonized, 1 already done" in run(*command)[1]


def bids_dataset(cohort, root, entities=""):
    for site in "ab":
        (folder := root / f"sub-{site}/dwi").mkdir(parents=True)
        for ending in (".nii", ".bval", ".bvec"):
            shutil.copy(cohort.parent / f"{site}0{ending}", folder / f"sub-{site}{entities}_dwi{ending}")
    (root / "participants.tsv").write_text("participant_id\tscanner\nsub-a\ta\nsub-b\tb\n")


@pytest.mark.slow
@pytest.mark.parametrize("method", ["mica", "global-scaling"])
def test_the_validator_accepts_the_derivative(cohort, tmp_path, method):
    if not (validator := shutil.which("bids-validator-deno", path=Path(sys.executable).parent)):
        pytest.skip("bids-validator-deno is not installed")
    bids_dataset(cohort, tmp_path, "_res-4")
    out = tmp_path / "derivatives/murd"
    murd.dwi.fit(cohort, method=method, target="b", workers=1).apply_study(tmp_path, out, site="scanner", workers=1)
    offline = os.environ | {"DENO_NO_UPDATE_CHECK": "1"}
    done = subprocess.run([validator, out, "--format", "json"], capture_output=True, text=True, env=offline)
    assert not [issue for issue in json.loads(done.stdout)["issues"]["issues"] if issue["severity"] == "error"]


def test_in_bids_each_map_has_a_file_of_its_own(cohort, tmp_path):
    bids_dataset(cohort, tmp_path)
    fitted = murd.dwi.fit(cohort, method="global-scaling", target="b", workers=1)
    out = tmp_path / "derivatives/murd"
    fitted.apply_study(tmp_path, out, site="scanner", workers=1)
    both = fitted.apply(cohort.parent / "a0.nii").image.get_fdata()
    for volume, suffix in enumerate(("FA", "ADC")):
        stem = out / f"sub-a/dwi/sub-a_desc-murd_{suffix}"
        np.testing.assert_array_equal(nib.load(f"{stem}.nii.gz").dataobj, both[..., volume])
        assert json.loads(stem.with_suffix(".json").read_text())["SkullStripped"] is True
    assert not list(out.rglob("*_dwi.*"))
    assert len(fitted.apply_study(tmp_path, out, site="scanner", workers=1).reused) == 2


def test_a_bids_dataset_becomes_a_derivative_and_the_target_stays(fitted, cohort, tmp_path):
    bids_dataset(cohort, tmp_path)
    out = tmp_path / "derivatives/murd"
    result = fitted.apply_study(tmp_path, out, site="scanner", workers=1)
    assert result.sites == {"a": 1, "b": 1} and not result.failures
    endings = ("dwi.nii.gz", "dwi.bval", "dwi.bvec", "dwi.json", "mask.nii.gz")
    assert {file.name for file in (out / "sub-a/dwi").iterdir()} == {f"sub-a_desc-murd_{ending}" for ending in endings}
    written = nib.load(out / "sub-b/dwi/sub-b_desc-murd_dwi.nii.gz")
    np.testing.assert_array_equal(written.dataobj, nib.load(cohort.parent / "b0.nii").dataobj)


def test_a_folder_that_names_no_site_is_taken_for_the_source_and_a_table_is_not(fitted, cohort, tmp_path):
    (tmp_path / "raw").mkdir()
    for file in cohort.parent.glob("a0.*"):
        shutil.copy(file, tmp_path / "raw")
    with pytest.warns(murd.MurdWarning, match="taken to be from a"):
        assert fitted.apply_study(tmp_path / "raw", tmp_path / "out", workers=1).sites == {"a": 1}
    (tmp_path / "other.csv").write_text("path,site\nraw/a0.nii,z\n")
    with pytest.raises(murd.MurdError, match=r"\(z\) are not those of the fit \(a, b\)"):
        fitted.apply_study(tmp_path / "other.csv", tmp_path / "out", workers=1)


@pytest.mark.slow
def test_workers_run_a_method_on_maps_whose_fit_has_maps_to_look_at(cohort, tmp_path):
    fitted = murd.dwi.fit(cohort, method="voxel-scaling", target="b", folder=tmp_path / "fit", workers=1)
    maps = {file.name.removesuffix(".nii.gz"): nib.load(file).get_fdata() for file in (tmp_path / "fit/maps").iterdir()}
    brain = maps["template_FA"] > 0
    assert np.median(maps["scale_MD"][brain]) == pytest.approx(1 / 1.12, rel=0.01)
    assert np.median(maps["difference_MD"][brain]) == pytest.approx(0.12 * 0.8e-3, rel=0.05)
    result = fitted.apply_study(cohort, tmp_path / "out", split="test", workers=2)
    assert fibres.share_removed(cohort.parent, result.outputs[cohort.parent / "a2.nii"]) > 0.7
    assert "Scale maps of a" in (tmp_path / "out/qc.html").read_text()


def test_a_scan_that_stands_out_is_flagged():
    usual = {"BrainVolumeMl": 1400, "MeanBefore": {"FA": 0.25}, "MeanAfter": {"FA": 0.27}}
    flags = quality_flags([usual] * 8 + [usual | {"BrainVolumeMl": 500}, usual | {"MeanAfter": {"FA": 0.5}}])
    assert [len(one) for one in flags] == [0] * 8 + [1, 2]
