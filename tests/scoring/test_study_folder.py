"""An evaluation of the study that was made, and of scans that come in other forms than a table."""

import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from studies import dataset, put, scan, study

import murd
from murd import MurdError, metrics
from murd.inference.pipeline import Pipeline
from murd.metrics.features import WeightsUnavailable


@pytest.fixture(autouse=True)
def offline(monkeypatch):
    def unavailable(*_):
        raise WeightsUnavailable("Offline.")

    monkeypatch.setattr("murd.scoring.likeness._cached_extractor", unavailable)
    monkeypatch.setattr("murd.scoring.page.embed", lambda figure: "")  # the plots take longer than these studies


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    """Two people at each of two sites. The first was scanned again, with lighter grey matter."""
    root = dataset(tmp_path_factory.mktemp("scored") / "bids", "aabb")
    put(root / "sub-00/anat/sub-00_run-2_T1w.nii.gz", scan(9, "c"))
    study(root, root.parent / "out", keep="age")
    return root


def evaluate(root, *arguments, **options):
    return murd.evaluate(*arguments, folder=root.parent / "evaluation", workers=1, **options)  # they share its cache


def scores(report, method, name):
    return np.array([row[name] for row in report.scans if row["method"] == method])


def test_a_studys_own_outputs_target_and_covariates_are_scored(root, monkeypatch):
    monkeypatch.setattr(Pipeline, "translate", None)
    report = evaluate(root, root.parent / "out")
    assert (report.target, report.source, report.keep) == ("the middle of the study's sites", "site", ["age"])

    output = nib.load(root.parent / "out/sub-00/anat/sub-00_desc-murd_T1w.nii.gz").get_fdata()
    shares = metrics.tissue_shares(metrics.brain_quantiles(output, output > 0, np.ones(3)))
    assert scores(report, "murd", "wm_percent_adaptive")[0] == pytest.approx(shares["wm"], abs=0.01)

    for method in ("raw", "murd"):
        first, second = np.transpose([scores(report, method, f"{t}_percent_fixed")[:2] for t in ("csf", "gm", "wm")])
        figure = report.figures[method]["retest_fixed"]
        assert (figure.n, figure.value) == (1, pytest.approx(np.abs(first - second).mean())) and figure.value > 0
    assert "test–retest difference" in str(report)
    assert "Do repeated scans still agree" in (root.parent / "evaluation/report.html").read_text()


def test_the_dataset_with_the_middle_as_target_gives_what_the_study_gave(root):
    made = evaluate(root, root.parent / "out")
    again = evaluate(root, "t1w", root, to="middle", keep="age")
    for name in ("gm_percent_fixed", "contrast", "noise"):
        np.testing.assert_allclose(scores(again, "murd", name), scores(made, "murd", name), rtol=1e-3)


def test_a_dataframe_goes_to_a_saved_style(model, root, monkeypatch):
    monkeypatch.chdir(root)
    model.style(reference=scan(7, "c")).save(root.parent / "style.json")
    frame = pd.DataFrame({"path": [f"sub-0{n}/anat/sub-0{n}_T1w.nii.gz" for n in (1, 2)], "Centre": [1, 2]})
    report = evaluate(root, model, frame, to=root.parent / "style.json", site="Centre")
    assert {row["site"] for row in report.scans} == {"1", "2"}
    assert (scores(report, "murd", "contrast") < scores(report, "raw", "contrast")).all(), "that style has the least"
    with pytest.raises(MurdError, match="^The DataFrame.* site"):
        evaluate(root, model, frame)


def test_what_is_not_the_study_as_it_was_made_is_refused(root, run, tmp_path):
    shutil.copytree(root.parent, tmp_path / "copy")
    command = ["evaluate", tmp_path / "copy/out", tmp_path / "evaluation"]
    assert "scored as it was made. Leave out to" in run(*command, "--to", "a")[2]
    put(tmp_path / "copy/bids/sub-01/anat/sub-01_T1w.nii.gz", scan(8))
    assert "sub-01_T1w.nii.gz is missing, or has changed since the study" in run(*command)[2]
