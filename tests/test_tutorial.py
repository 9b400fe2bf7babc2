"""The tutorial runs offline as written, and what it says of its results is true."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from workplace import TUTORIAL

from evaluation.guides import run_guide


def no_download():
    raise OSError("offline")


@pytest.mark.slow
def test_the_tutorial_leads_from_a_new_dataset_to_its_statistic(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("murd._utils.workers.worker_count", lambda: 1)  # the other core has tests of its own
    monkeypatch.setattr("murd.metrics.features._download_resnet", no_download)
    text = TUTORIAL.read_text()
    slopes = run_guide(text)["slopes"]

    printed = capsys.readouterr().out
    (shown,) = re.findall("```text\n(.*?)```", text, re.S)
    assert shown in printed
    assert Path("harmonized/sub-01/anat/sub-01_desc-murd_T1w.nii.gz").exists()
    (doubt,) = pd.read_csv("harmonized/harmonized.csv")["doubts"].dropna()
    assert "sub-09" in doubt and "look abnormal" in doubt

    # The scanners hide the effect of age, and harmonization brings it back.
    assert slopes["before"].pvalue > 0.05
    assert slopes["after"].slope > 0 and slopes["after"].pvalue < 0.01

    summary = json.loads(Path("evaluation/metrics.json").read_text())["summary"]
    for segmenter in ("adaptive", "fixed"):
        assert summary["murd"][f"site_share_{segmenter}"] < 25 < summary["raw"][f"site_share_{segmenter}"]
    ours, classical = re.search("MURD:(.*)histogram matching:(.*)", printed, re.S).groups()
    assert "shrank" not in ours and "shrank" in classical

    if validator := shutil.which("bids-validator-deno", path=Path(sys.executable).parent):
        checked = subprocess.run([validator, "bids"], capture_output=True, text=True)
        assert checked.returncode == 0, checked.stdout


@pytest.mark.parametrize("mine", ["bids", "bids/notes.txt"])
def test_the_example_replaces_nothing(run, tmp_path, mine):
    (tmp_path / mine).parent.mkdir(exist_ok=True)
    (tmp_path / mine).write_text("mine")
    status, _, error = run("example", tmp_path / "bids")
    assert status == 2 and f"{tmp_path / 'bids'} exists already" in error
    assert (tmp_path / mine).read_text() == "mine"
