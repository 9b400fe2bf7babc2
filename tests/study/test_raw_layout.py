"""A harmonized dataset that BIDS apps take as input."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from studies import contents, dataset, put, scan, study, table

from murd import MurdError

SITE = "siemens-3t"  # of both models
BOLD = "sub-00/func/sub-00_task-rest_bold.nii.gz"
T1W = ("sub-00/anat/sub-00_T1w.nii.gz", "sub-01/anat/sub-01_run-1_T1w.nii")
T2W = "sub-00/anat/sub-00_T2w.nii.gz"


@pytest.fixture
def root(tmp_path, monkeypatch):
    monkeypatch.setattr("murd.study.page.embed", lambda figure: "")  # the plots take longer than these studies
    root = dataset(tmp_path / "bids", "ab", ("T1w", "T2w"))
    (root / "sub-01/anat/sub-01_T1w.nii.gz").unlink()
    put(root / T1W[1], scan(1, "b"))
    series = nib.Nifti1Image(np.random.default_rng(0).random((4, 4, 4, 3), np.float32), np.eye(4))
    series.header.set_xyzt_units("mm", "sec")
    (root / BOLD).parent.mkdir()
    series.to_filename(root / BOLD)
    for name, content in {
        "README": "A tiny dataset. " * 20,
        ".bidsignore": "notes.txt\n",
        "notes.txt": "",
        "T1w.json": {"Manufacturer": "GE"},
        "task-rest_bold.json": {"TaskName": "rest", "RepetitionTime": 1.0},
        "sub-01/anat/sub-01_T1w.json": {"EchoTime": 0.003},
        "sub-01/sub-01_scans.tsv": "filename\nanat/sub-01_run-1_T1w.nii\n",
        "derivatives/freesurfer/sub-00/done": "",
    }.items():
        put(root / name, content)
    return root


def harmonize(root, **options):
    return study(root, root / "derivatives/murd", **{"to": SITE, "layout": "raw"} | options)


def originals(root):
    return {path: (data, path.stat().st_mode) for path, data in contents(root).items() if "murd" not in path.parts}


def test_the_scans_keep_their_names_and_nothing_written_reaches_the_originals(model, root):
    before = originals(root)
    out = root / "derivatives/murd"
    result, said = harmonize(root)
    assert list(result.outputs.values()) == [out / name for name in T1W] and not said
    np.testing.assert_array_equal(nib.load(out / T1W[1]).dataobj, model.harmonize(root / T1W[1], to=SITE).dataobj)
    assert all((out / name).samefile(root / name) for name in (BOLD, T2W)) and not (out / "derivatives").exists()
    sidecar = json.loads((out / "sub-01/anat/sub-01_run-1_T1w.json").read_text())
    assert (sidecar["Description"], sidecar["Manufacturer"], sidecar["EchoTime"]) == ("Harmonized by MURD", "GE", 0.003)
    description = json.loads((out / "dataset_description.json").read_text())
    assert (description["Name"], description["DatasetType"]) == ("Tiny, harmonized by MURD", "raw")

    put(out / "participants.tsv", "edited")
    put(out / "sub-00/func/new.txt", "")
    result, said = harmonize(root, contrast="T2w")
    assert said.endswith(f"left as they are: {out / 'participants.tsv'}.") and not result.leftovers
    assert len(harmonize(root)[0].reused) == 2 and not (out / T2W).samefile(root / T2W)
    assert originals(root) == before


def test_the_copy_follows_the_dataset_and_a_failed_scan_is_absent(root, monkeypatch):
    def refuse(*_):
        raise OSError("no links here")

    monkeypatch.setattr(os, "link", refuse)
    monkeypatch.setattr(os, "symlink", refuse)
    out = root / "derivatives/murd"
    harmonize(root)
    assert (out / BOLD).read_bytes() == (root / BOLD).read_bytes() and not (out / BOLD).samefile(root / BOLD)
    put(root / "README", "Longer now. " * 50)
    put(root / T2W, "damaged")
    (root / BOLD).unlink()
    result, _ = harmonize(root, contrast="T1w,T2w")
    assert (out / "README").read_text() == (root / "README").read_text()
    assert list(result.failures) == [root / T2W] and not (out / T2W).exists() and result.leftovers == [out / BOLD]


def test_a_job_brings_its_own_participants_files(root):
    harmonize(root, participant_label="00")
    out = root / "derivatives/murd"
    assert (out / BOLD).exists() and (out / "task-rest_bold.json").exists() and not (out / "sub-01").exists()


def test_what_would_mix_or_overwrite_is_refused(root, tmp_path):
    with pytest.raises(MurdError, match="raw layout is for BIDS"):
        study(table(tmp_path, "a"), tmp_path / "out", layout="raw")
    (tmp_path / "linked/sub-00").mkdir(parents=True)
    (tmp_path / "linked/sub-00/func").symlink_to(root / "sub-00/func")
    with pytest.raises(MurdError, match="leads out of"):
        study(root, tmp_path / "linked", layout="raw", to=SITE)
    harmonize(root, layout="derivative")
    with pytest.raises(MurdError, match="has the derivative layout"):
        harmonize(root)


def errors_of_the_present_validator(folder):
    if not (validator := shutil.which("bids-validator-deno", path=Path(sys.executable).parent)):
        pytest.skip("bids-validator-deno is not installed")
    offline = os.environ | {"DENO_NO_UPDATE_CHECK": "1"}
    done = subprocess.run([validator, folder, "--format", "json"], capture_output=True, text=True, env=offline)
    report = json.loads(done.stdout)
    assert sorted(report["summary"]["subjects"]) == ["00", "01"]
    return [issue for issue in report["issues"]["issues"] if issue["severity"] == "error"]


def errors_of_the_legacy_validator(folder):
    if not (validator := os.environ.get("MURD_LEGACY_VALIDATOR")):
        pytest.skip("MURD_LEGACY_VALIDATOR does not name the command of npm's bids-validator@1.15")
    config = put(folder.parent / "config.json", {"error": ["NO_T1W"]})  # as fMRIPrep sets it
    done = subprocess.run([validator, folder, "--json", "--config", config], capture_output=True, text=True)
    report = json.loads(done.stdout)
    assert sorted(report["summary"]["subjects"]) == ["00", "01"]
    return report["issues"]["errors"]


@pytest.mark.slow
@pytest.mark.parametrize("errors_in", [errors_of_the_present_validator, errors_of_the_legacy_validator])
def test_both_validators_accept_it(root, errors_in):
    harmonize(root, to=None, source="site")
    assert errors_in(root / "derivatives/murd") == []
