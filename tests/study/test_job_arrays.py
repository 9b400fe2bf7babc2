"""A study in three steps, and its correction for one more scan."""

import json
import shutil
import subprocess
import sys

import nibabel as nib
import numpy as np
import pytest
from studies import SITE, contents, dataset, images, put, scan, study, table

import murd
from murd import MurdError

OPTIONS = {"keep": "age", "strength": 0.8, "noise": "match", "seed": 3}
FLAGS = [word for name, value in OPTIONS.items() for word in (f"--{name}", str(value))]


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    """A dataset, and beside it `whole`, the result of one run."""
    root = dataset(tmp_path_factory.mktemp("array") / "bids", "aaabbb")
    study(root, root.parent / "whole", **OPTIONS)
    return root


@pytest.mark.slow
def test_three_steps_with_concurrent_processes_equal_one_run(root, run, tmp_path):
    command = ["study", root, tmp_path / "out", *FLAGS, "--workers", "1"]
    status, _, error = run(*command, "--participant-label", "00")
    assert status == 2 and "--fit-only" in error and not (tmp_path / "out").exists()

    assert run(*command, "--fit-only")[0] == 0 and not images(tmp_path / "out")
    fit = (tmp_path / "out/styles/fit-1.json").stat()
    start = [sys.executable, "-m", "murd", *command, "--participant-label"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    jobs = [subprocess.Popen([*start, labels], **pipes) for labels in ("00,sub-03", "01,04,05", "02,05")]
    assert [(job.communicate()[1], job.returncode) for job in jobs] == [("", 0)] * 3
    assert not (tmp_path / "out/harmonized.csv").exists()

    status, output, error = run(*command)
    assert (status, error) == (0, "") and "0 harmonized, 6 already done" in output
    assert (tmp_path / "out/styles/fit-1.json").stat().st_mtime_ns == fit.st_mtime_ns
    whole, steps = (
        {path.relative_to(out): content for path, content in contents(out).items() if ".murd" not in path.parts}
        for out in (root.parent / "whole", tmp_path / "out")
    )
    assert [name for name in {*whole, *steps} if whole.get(name) != steps.get(name)] == []


def test_a_job_refuses_what_the_fit_does_not_cover(root, tmp_path):
    shutil.copytree(root.parent, tmp_path / "copy")
    dataset(tmp_path / "copy/bids", "aaabbbc")
    for options, message in (
        ({"participant_label": "06"}, "lacks the site c"),
        ({"participant_label": ["00", "7"]}, "no scan of the participant 7. Its participants are: 00, 01"),
        ({"participant_label": "00", "to": SITE}, "no fit for this model, target and options"),
        ({"participant_label": "00", "fit_only": True}, "from all participants"),
        ({"participant_label": " "}, "is empty"),
    ):
        with pytest.raises(MurdError, match=message):
            study(tmp_path / "copy/bids", tmp_path / "copy/whole", **OPTIONS | options)


def test_jobs_with_a_target_need_no_fit_and_hear_of_an_earlier_target(tmp_path):
    scans = table(tmp_path, "ab")
    result, said = study(scans, tmp_path / "out", to=SITE, participant_label="sub-01")
    assert list(result.outputs) == [tmp_path / "1.nii"] and not said
    assert (
        "last written with another model, target"
        in study(scans, tmp_path / "out", to="siemens-3t", participant_label="00")[1]
    )


def written(root, person):
    return nib.load(root.parent / f"whole/sub-0{person}/anat/sub-0{person}_desc-murd_T1w.nii.gz").dataobj


@pytest.mark.parametrize("kept", [(".murd", "styles"), ("styles", "sub-00", "sub-03")], ids=["record", "sidecars"])
def test_one_scan_gets_exactly_what_the_study_wrote(root, tmp_path, kept):
    for name in kept:
        shutil.copytree(root.parent / "whole" / name, tmp_path / name)
    before = contents(tmp_path)
    fit = murd.StudyFit.load(tmp_path)
    assert fit.sites == ("a", "b")
    np.testing.assert_array_equal(fit.harmonize(scan(4, "b"), site="b").dataobj, written(root, 4))
    assert contents(tmp_path) == before


def test_the_command_does_the_same_and_names_each_mistake(root, run, tmp_path):
    whole = root.parent / "whole"
    command = ["harmonize", root / "sub-00/anat/sub-00_T1w.nii.gz", tmp_path / "out.nii.gz"]
    assert run(*command, "--study", whole, "--site", "a")[::2] == (0, "")
    np.testing.assert_array_equal(nib.load(tmp_path / "out.nii.gz").dataobj, written(root, 0))
    for flags, status, message in (
        (["--study", whole], 2, "Give the scan's site"),
        (["--study", whole, "--site", "c"], 2, "no correction for the site 'c'"),
        (["--study", whole, "--site", "a", "--to", SITE], 2, "The study decides --to"),
        (["--study", whole, "--site", "a", "--model", "t1w@1"], 2, "the one that was given differs"),
        (["--study", root, "--site", "a"], 2, "holds no study"),
        (["--site", "a", "--to", SITE], 2, "go with --study"),
        (["--source", whole / "styles/fit-1.json", "--to", SITE], 2, "not a style. To treat a scan as the study did"),
        (["--source", whole / "styles/fit-1/a.json", "--to", SITE], 0, "give --study FOLDER"),
    ):
        found, _, said = run(*command, *flags)
        assert found == status and message in said


def test_a_study_of_single_scans_with_ones_own_model_needs_no_site(model, tmp_path):
    model.save(tmp_path / "lab")
    manifest = json.loads((tmp_path / "lab/model.json").read_text())
    put(tmp_path / "lab/model.json", manifest | {"name": "lab"})
    options = {"model": tmp_path / "lab", "reference": scan(5, "c"), "grid": "model"}
    (output,) = study(table(tmp_path, "a"), tmp_path / "out", **options)[0].outputs.values()
    np.testing.assert_array_equal(
        murd.StudyFit.load(tmp_path / "out").harmonize(scan(0)).dataobj, nib.load(output).dataobj
    )
    (tmp_path / "lab").rename(tmp_path / "moved")
    with pytest.raises(MurdError, match="not where it was.*--model"):
        murd.StudyFit.load(tmp_path / "out")
    assert murd.StudyFit.load(tmp_path / "out", model=tmp_path / "moved").sites == ()
