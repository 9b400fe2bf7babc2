"""A simulated study: two scanners, a planted atrophy, one traveller, and a blur passed off as harmonization."""

import csv
import json
import re
import warnings

import nibabel as nib
import numpy as np
import phantoms
import pytest
from scipy import ndimage

import murd
from murd.cli.main import main
from murd.metrics.features import WeightsUnavailable
from murd.scoring import likeness
from murd.scoring import run as run_module
from murd.scoring.methods import find_outputs
from murd.tables.scans import read_table

ODD = "<b>x</b>"
PEOPLE = [(site, seed) for site, seeds in (("=soft", (0, 1, 2, 3)), (ODD, (0, 5, 6, 7))) for seed in seeds]


def labels_of(seed):
    """Odd seeds have lost tissue to their ventricles."""
    return phantoms.tissue_labels(0, ventricle=(0.45 if seed % 2 else 0.18) + 0.005 * seed)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    (folder / "blur").mkdir()
    lines = ["path,site,subject,tissues,group,age,note"]
    for number, (site, seed) in enumerate(PEOPLE):
        labels = np.pad(labels_of(seed), 3)
        labels = np.roll(labels, 2, 0) if site == ODD else labels
        scan = (phantoms.brain if site == ODD else phantoms.soft_brain)(number, labels=labels)
        blurred = ndimage.gaussian_filter(phantoms.voxels(scan), 1.2)
        for name, data in (
            (f"{number}.nii", scan.dataobj),
            (f"blur/{number}.nii", blurred),
            (f"t{number}.nii", labels),
        ):
            nib.Nifti1Image(np.asarray(data, np.float32), np.eye(4)).to_filename(folder / name)
        lines.append(
            f"{number}.nii,{site},p{seed},t{number}.nii,{'ill' if seed % 2 else 'control'},{40 + seed},n{seed}"
        )
    (folder / "scans.csv").write_text("\n".join(lines))
    return folder


@pytest.fixture(scope="module")
def results(study):
    words = ["evaluate", study / "scans.csv", study / "out", "--to", "=soft", "--outputs", study / "blur"]
    assert main([str(word) for word in words]) == 0
    return json.loads((study / "out" / "metrics.json").read_text())


@pytest.mark.slow
def test_every_method_has_every_metric_as_a_number(results):
    assert list(results["summary"]) == ["raw", "histogram", "murd", "blur"]
    names = [
        "mae",
        "psnr",
        "ssim",
        "ms_ssim",
        "dice",
        "dice_labels",
        "dice_identity",
        "site_accuracy",
        "sharpness",
        "noise",
    ]
    for figures in results["summary"].values():
        assert all(isinstance(figures[name], float) for name in names)
    estimate = results["figures"]["murd"]["dice_labels"]
    assert estimate["interval"][0] < estimate["value"] < estimate["interval"][1]
    assert (estimate["n"], estimate["subjects"], results["chance"]) == (8, 7, 0.5)


@pytest.mark.slow
def test_harmonization_brings_the_travellers_visits_together(results):
    raw, harmonized = results["summary"]["raw"], results["summary"]["murd"]
    assert raw["site_accuracy"] == 1
    assert harmonized["psnr"] > raw["psnr"] + 3
    assert harmonized["sharpness_gap"] < 0.5 * raw["sharpness_gap"]


@pytest.mark.slow
def test_the_classifier_tells_the_unharmonized_scans_from_the_targets(results, study):
    estimate = results["figures"]["raw"]["auc"]
    assert estimate["value"] > 0.95 and (estimate["n"], estimate["subjects"]) == (8, 7) and estimate["interval"]
    assert "s AUC" in (study / "out" / "report.html").read_text()


@pytest.mark.slow
def test_distances_name_their_extractor_and_have_a_same_site_reference(results):
    if "FID and KID" in results["left_out"]:
        pytest.skip(results["left_out"]["FID and KID"])
    assert results["extractor"] == "timm/resnet18.a1_in1k"
    assert results["summary"]["murd"]["kid"] < results["summary"]["raw"]["kid"]
    assert results["reference"]["fid"]["value"] > 0
    raw, ours = results["summary"]["raw"], results["summary"]["murd"]
    assert ours["kid_closed"] == pytest.approx(100 * (1 - ours["kid"] / raw["kid"])) and ours["fid_closed"] > 0
    assert any("biased upwards" in note for note in results["notes"])


@pytest.mark.slow
def test_the_page_begins_with_the_answer(results, study):
    page = (study / "out" / "report.html").read_text()
    assert list(results["answer"]) == ["murd", "histogram", "blur"]
    assert page.index("share of the variance in tissue volumes") < page.index("<h2>")
    verdicts = {m: e["group: ill − control"]["adaptive"]["verdict"] for m, e in results["kept_effects"].items()}
    assert (verdicts["murd"], verdicts["histogram"]) == ("stayed", "shrank")


@pytest.mark.slow
def test_keep_removes_the_site_and_keeps_the_planted_atrophy(results, study, run, monkeypatch):
    monkeypatch.setattr(run_module, "add_distances", lambda *_, **__: None)
    (study / "kept").mkdir()
    (study / "kept" / "cache").symlink_to(study / "out" / "cache")
    status, text, _ = run("evaluate", study / "scans.csv", study / "kept", "--keep", "Group", "-w", 1)
    assert status == 0 and text.startswith("MURD:") and "fitted on these same scans" in text
    assert "keeps the effects of group" in (study / "kept" / "report.html").read_text()
    found = json.loads((study / "kept" / "metrics.json").read_text())
    assert (found["source"], found["keep"]) == ("site", ["group"])
    assert found["summary"]["murd"]["sd_sites_fixed"] < 0.5 * found["summary"]["raw"]["sd_sites_fixed"]
    assert found["kept_effects"]["murd"]["group: ill − control"]["adaptive"]["kept"]["value"] == pytest.approx(100, 0.1)


@pytest.mark.slow
def test_a_blur_is_flagged_and_softening_to_a_soft_target_is_not(results, study):
    assert list(results["flags"]) == ["blur"]
    assert re.search(r'class="flag"><strong>blur.</strong> Blur', (study / "out" / "report.html").read_text())


@pytest.mark.slow
def test_a_planted_atrophy_is_recovered(results, study):
    with open(study / "out" / "per_scan.csv") as file:
        rows = list(csv.DictReader(file))
    signs = np.array([1 if seed % 2 else -1 for _, seed in PEOPLE])
    planted = signs @ [np.sum(labels_of(seed) == phantoms.CSF) / 1000 for _, seed in PEOPLE]
    found = {m: signs @ [float(row["csf_ml"]) for row in rows if row["method"] == m] for m in results["summary"]}
    # Atropos adapts to each brain, and so misses a quarter of the change before any harmonization.
    assert found["raw"] == pytest.approx(planted, rel=0.3)
    assert found["murd"] == pytest.approx(found["raw"], rel=0.15)
    assert abs(found["histogram"]) < 0.1 * planted
    effect = results["effects"]["murd"]["group: ill − control (d)"]["csf"]
    assert 0 < effect["interval"][0] < effect["value"] < effect["interval"][1]
    assert "age (r)" in results["effects"]["raw"] and "The effect of note" in results["left_out"]


@pytest.mark.slow
def test_users_text_stays_text_and_the_page_stands_alone(results, study):
    page = (study / "out" / "report.html").read_text()
    assert ODD not in page and "&lt;b&gt;x&lt;/b&gt;" in page
    assert all(source.startswith("data:") for source in re.findall(r'(?:src|href)="([^"]*)"', page))
    assert ",'=soft," in (study / "out" / "per_scan.csv").read_text()


@pytest.mark.slow
def test_offline_and_from_the_cache_the_other_figures_are_the_same(results, study, model, monkeypatch):
    def offline(*_, **__):
        raise WeightsUnavailable("No network.")

    monkeypatch.setattr(likeness, "feature_extractor", offline)
    cached = {path: path.stat().st_mtime_ns for path in (study / "out" / "cache").glob("[nf]*")}
    (study / "again").mkdir()
    (study / "again" / "cache").symlink_to(study / "out" / "cache")
    report = murd.evaluate(model, study / "scans.csv", folder=study / "again", to="=soft")
    assert "No network" in report.left_out["FID and KID"] and "kid" not in report.summary["murd"]
    assert report.summary["murd"]["psnr"] == pytest.approx(results["summary"]["murd"]["psnr"])
    assert cached == {path: path.stat().st_mtime_ns for path in (study / "out" / "cache").glob("[nf]*")}


def test_one_scan_gives_a_report_that_says_what_it_lacks(model, scan_file, tmp_path):
    (tmp_path / "one.csv").write_text(f"path,site\n{scan_file.name},mine\n")
    with warnings.catch_warnings(action="ignore"):
        report = murd.evaluate(model, tmp_path / "one.csv", folder=tmp_path, workers=1)
    assert report.target == model.sites[0] and report.summary["murd"]["dice_identity"] > 0.9
    assert {"FID and KID", "Travelling subjects", "Site classifier", "Biology"} <= report.left_out.keys()
    assert "Left out: Site classifier" in (tmp_path / "report.html").read_text()


def test_mistakes_are_refused_before_any_work(model, study, tmp_path):
    for options, message in [
        ({"to": "ge"}, "Unknown site 'ge'.*=soft"),
        ({"outputs": {"tool": tmp_path}}, "line 2: found no output for 0.nii"),
        ({"outputs": {"tool": study}}, "found no output"),
        ({"outputs": {"raw": study / "blur"}}, "taken"),
        ({"source": "subject"}, "Unknown source 'subject'.*scan, site"),
        ({"keep": ["height"]}, "scans.csv gives no 'height'"),
        ({"features": "vgg"}, "resnet18, inception"),
    ]:
        with pytest.raises(murd.MurdError, match=message):
            murd.evaluate(model, study / "scans.csv", folder=tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


def test_paths_may_start_with_the_home_folder(model, study, monkeypatch):
    monkeypatch.setenv("HOME", str(study))
    assert find_outputs(read_table(study / "scans.csv"), "~/blur")[2] == study / "blur/0.nii"
    with pytest.raises(murd.MurdError, match=re.escape(f"{study / 'gone'} do not exist")):
        murd.evaluate(model, "~/scans.csv", feature_weights="~/gone")
