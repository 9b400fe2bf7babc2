"""Travelling subjects on two shells, with several fits."""

import csv
import json
import re
import shutil

import fibres
import numpy as np
import pytest
import tiny_resnet
from dipy.core.gradients import gradient_table
from dipy.reconst.dti import TensorModel

import murd
from murd import MurdError
from murd.cli.main import main
from murd.dwi.scoring.measures import error_percentiles
from murd.dwi.scoring.metric import AFTER, Metric, Section, Stage
from murd.dwi.scoring.summary import by_subject, compare_models
from murd.metrics import features

SHELLS = (1000, 2500)
ODD = "<i>$x^$"  # a name that is neither valid HTML text nor valid mathematics
QUICK = {"skip": "noddi,perceptual", "split": "test", "workers": 1}


def fit(study, name, method, **options):
    return murd.dwi.fit(study / "dwi.csv", method=method, target="b", folder=study / name, workers=1, **options)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pairs")
    fibres.cohort(folder, shells=SHELLS)
    for name, method in ((ODD, "mica"), ("=plain", "sh-interp"), ("maps", "global-scaling")):
        fit(folder, name, method)
    return folder


@pytest.fixture(scope="module")
def scores(study):
    models = ",".join(str(study / name) for name in (ODD, "=plain", "maps"))
    weights = tiny_resnet.write(study / "tiny.safetensors")
    words = ["dwi", "evaluate", study / "dwi.csv", study / "out", "-m", models, "--feature-weights", weights, "-w", 1]
    assert main(list(map(str, words))) == 0
    return json.loads((study / "out/metrics.json").read_text(), parse_constant=pytest.fail)


def test_percentiles_leave_out_what_cannot_be_compared():
    predicted = np.append(1 + np.arange(101) / 100, [np.nan, 5])
    assert error_percentiles(predicted, np.append(np.ones(102), 0)) == pytest.approx({10: 10, 50: 50, 90: 90})
    assert error_percentiles(np.ones(3), np.zeros(3)) == {}


def test_fits_are_tested_over_subjects_not_sessions():
    metric = Metric("fa.error", "FA error, %", Section.ERRORS)
    # a is below b in all six subjects, and below c in all but the one whose difference is smallest.
    errors = {"a": [0] * 7, "b": [0, 2, 2, 3, 4, 5, 6], "c": [-1, -1, 4, 6, 8, 10, 12], "same": [0] * 7}
    results = [{Stage(AFTER, name): {metric: own[n]} for name, own in errors.items()} for n in range(7)]
    values = by_subject(["p0", "p0", "p1", "p2", "p3", "p4", "p5"], results)[metric]
    same = values.pop(Stage(AFTER, "same"))
    ab, ac, bc = compare_models(metric, values)
    assert (ab["first"], ab["second"], ab["subjects"], ab["difference"]) == ("a", "b", 6, -3.5)
    assert [ab["p"], ac["p"]] == pytest.approx([2 / 64, 4 / 64])
    assert ab["q"] == pytest.approx(min(3 * ab["p"], 1.5 * ac["p"], bc["p"]))
    (tie,) = compare_models(metric, {Stage(AFTER, "a"): same, Stage(AFTER, "same"): same})
    assert (tie["difference"], tie["p"], tie["q"]) == (0, None, None)


def test_keys_and_titles_are_as_documented_and_agree(scores):
    titles = {
        "fa.error": "FA error, %",
        "fa.error.wm": "FA error, % in WM",
        "fa.error_p90": "FA error at the 90th percentile, %",
        "fa.mse": "FA MSE",
        "fa.perceptual": "FA perceptual distance",
        "md.ratio.wm": "MD in WM over the target's",
        "md_b2500.error": "MD (b = 2500) error, %",
        "r2_b1000.error": "R2 (b = 1000) error, %",
        "mk.error": "MK error, %",
        "rtop.error": "RTOP error, %",
        "odi.mse": "ODI MSE",
        "ndi.error": "NDI error, %",
        "signal.mse": "Signal MSE",
        "signal_b2500.mse": "Signal (b = 2500) MSE",
        "signal_b1000.perceptual": "Signal (b = 1000) perceptual distance",
        "tensor.angle": "Fibre angle to the target, degrees",
        "tensor.turn": "Fibre turn by the method, degrees",
        "noddi.angle": "NODDI angle to the target, degrees",
        "sharpness": "Sharpness over the target's",
    }
    assert {key: scores["metrics"][key]["title"] for key in titles} == titles
    assert len(scores["metrics"]) == len(scores["pairs"])
    for key, entry in scores["metrics"].items():
        assert re.fullmatch(r"[a-z0-9_.]+", key) and scores["pairs"][entry["title"]].items() <= entry.items()


def test_errors_per_shell_are_those_of_dipy_and_of_the_simulation(study, scores):
    with open(study / "out/per_pair.csv", encoding="utf-8-sig") as file:
        row = next(row for row in csv.DictReader(file) if (row["subject"], row["stage"]) == ("p0", "before"))
    mask = fibres.anatomy()[0]
    for b in SHELLS:
        fits = []
        for (bvals, vectors), look in ((fibres.table(20, SHELLS), (0.8, 1.12)), (fibres.table(22, SHELLS, 1), (1, 1))):
            own = np.isin(bvals, [0, b])
            model = TensorModel(gradient_table(bvals[own], bvecs=vectors[own]), fit_method="OLS")
            fits.append(model.fit(fibres.signal(bvals, vectors, 0, *look)[mask][:, own]))
        assert float(row[f"FA (b = {b}) MSE"]) == pytest.approx(np.mean((fits[0].fa - fits[1].fa) ** 2), rel=0.01)
        for rank in (10, 50, 90):
            expected = np.percentile(100 * np.abs(fits[0].md / fits[1].md - 1), rank)
            assert float(row[f"MD (b = {b}) error at the {rank}th percentile, %"]) == pytest.approx(expected, rel=0.01)
        clean = [fibres.signal(*fibres.table(22, [b], 1), 0, *look, noise=0)[mask] for look in ((0.8, 1.12), (1, 1))]
        expected = np.mean(((clean[0] - clean[1])[:, 1:] / 1000) ** 2)
        assert float(row[f"Signal (b = {b}) MSE"]) == pytest.approx(expected + 2 * 0.005**2, rel=0.1)


def test_noddi_and_the_perceptual_distance_tell_harmonizing_from_doing_nothing(scores):
    for key in ("ndi.error", "signal_b1000.perceptual", "signal_b2500.perceptual", "fa.perceptual"):
        entry = scores["metrics"][key]
        assert entry["models"][ODD]["after"] < 0.6 * entry["before"], key
        assert entry["models"]["=plain"]["after"] == pytest.approx(entry["before"], rel=0.1), key
    assert scores["metrics"]["noddi.angle"]["before"] < 3  # all fibres run one way
    assert scores["extractor"] == "ResNet-18, weights from tiny.safetensors"


def test_each_fit_scores_as_it_does_alone(study):
    fits = {name: study / name for name in ("maps", "=plain", ODD)}
    together = murd.dwi.evaluate(fits, study / "dwi.csv", **QUICK)
    for name, folder in fits.items():
        alone = murd.dwi.evaluate(folder, study / "dwi.csv", **QUICK)
        assert not alone.comparisons and "model" not in alone.per_pair[0]
        expected = {key: entry["after"] for key, entry in alone.metrics.items() if "after" in entry}
        assert {key: together.metrics[key]["models"][name]["after"] for key in expected} == pytest.approx(expected)
    assert together.method == "global-scaling" and "after" not in together.pairs["Signal MSE"]
    assert "odi.error" not in together.metrics and not any("NODDI" in note for note in together.notes)


def test_the_fits_are_compared_where_both_have_a_metric(scores):
    assert scores["models"] == {ODD: "mica", "=plain": "sh-interp", "maps": "global-scaling"}
    tests = {(one["metric"], one["first"], one["second"]): one for one in scores["comparisons"]}
    after = {name: one["after"] for name, one in scores["metrics"]["md.error"]["models"].items()}
    assert tests["md.error", "=plain", "maps"]["difference"] == pytest.approx(after["=plain"] - after["maps"])
    assert tests["md.error", ODD, "=plain"]["p"] == pytest.approx(2 / 8)
    assert [pair for key, *pair in tests if key in ("signal.mse", "sharpness")] == [[ODD, "=plain"]]
    assert "maps: Metrics on the signal are left out: the method gives only maps." in scores["notes"]
    assert any("needs 6 travelling subjects" in note for note in scores["notes"])


def test_names_stay_text(study, scores):
    page = (study / "out/report.html").read_text()
    assert "<i>" not in page and "&lt;i&gt;$x^$" in page and "Fit against fit" in page
    assert ",after,'=plain," in (study / "out/per_pair.csv").read_text()


def test_one_shell_and_no_network_leave_notes(study, monkeypatch):
    def offline():
        raise OSError("No network")

    monkeypatch.setattr(features, "_download_resnet", offline)
    # Interpolation lets the second shell through, but is scored on the one that the other fit has.
    fits = [murd.dwi.load(study / "=plain"), fit(study, "low", "mica", shells="1000")]
    report = murd.dwi.evaluate(fits, study / "dwi.csv", split="test", workers=1)
    assert set(report.metrics["signal.mse"]["models"]) == {"sh-interp", "mica"}
    assert not any(re.search("perceptual|odi|b2500|fa_b", key) for key in report.metrics) and report.extractor is None
    assert any("NODDI is left out" in note for note in report.notes)
    assert any("perceptual distance is left out" in note and "No network" in note for note in report.notes)


def test_fits_with_one_name_are_numbered_and_a_comma_may_be_part_of_a_name(study, run, tmp_path):
    report = murd.dwi.evaluate([study / "maps"] * 2, study / "dwi.csv", folder=tmp_path / "twice", **QUICK)
    assert list(report.models) == ["maps (1)", "maps (2)"]
    shutil.copytree(study / "maps", tmp_path / "a,b")
    words = ["--model", tmp_path / "a,b", "--skip", "perceptual", "--split", "test", "--workers", 1]
    assert run("dwi", "evaluate", study / "dwi.csv", tmp_path, *words)[0] == 0
    assert json.loads((tmp_path / "metrics.json").read_text())["models"] == {"a,b": "global-scaling"}


def test_what_cannot_be_compared_is_refused(study, tmp_path):
    table = study / "dwi.csv"
    backwards = murd.dwi.fit(table, method="mica", target="a", workers=1)
    (tmp_path / "metrics.json").write_text("weights")
    for model, options, message in (
        ([], {}, "names no fit"),
        ([study / ODD, study / "absent"], {}, "absent does not exist"),
        ([study / ODD, backwards], {}, "mica has the target a, but the first has b"),
        ([study / ODD, fit(study, "high", "mica", shells="2500")], {}, r"mica and .* \(b = 2500 against 1000, 2500\)"),
        ([study / ODD, fit(study, "coarse", "sh-interp", grid=6)], {}, "sh-interp and .* --grid"),
        (study / ODD, {"skip": "nodi"}, "noddi, perceptual"),
        (study / ODD, {"feature_weights": study / "none"}, "none do not exist"),
        (study / ODD, {"feature_weights": tmp_path / "metrics.json", "folder": tmp_path}, "overwrite the input"),
    ):
        with pytest.raises(MurdError, match=message):
            murd.dwi.evaluate(model, table, workers=1, **options)
