"""A study as a whole: kept covariates, the saved fit, the middle of the sites, and the page."""

import csv
import json
import shutil

import nibabel as nib
import numpy as np
import phantoms
import pytest
from scipy import ndimage

import murd
from murd import MurdError, MurdWarning
from murd.sites.fit_file import SavedFit
from murd.study.page import Checked, write_qc_page
from murd.study.quality import BIN_EDGES

SHAPE = (40, 44, 36)
LABELS = phantoms.tissue_labels(0, SHAPE)
# Grey matter, as a share of white. Patients' is darker, which a scanner could have caused as well.
SCANNERS = {"a": 0.66, "b": 0.72, "c": 0.76}
DISEASE = {"control": 0.0, "patient": -0.06}
PEOPLE = ["a,control"] * 3 + ["a,patient", "b,control"] + ["b,patient"] * 3


def write_study(folder, people):
    lines = ["path,site,group"]
    for number, person in enumerate(people):
        site, group = person.split(",")
        levels = (0.2, SCANNERS[site] + DISEASE[group], 1)
        phantoms.brain(number, levels, labels=LABELS).to_filename(folder / f"{number}.nii")
        lines.append(f"{number}.nii,{person}")
    (folder / "scans.csv").write_text("\n".join(lines))
    return folder / "scans.csv"


def study(model, folder, **options):
    return murd.harmonize_study(folder / "scans.csv", folder / "out", model=model, workers=1, **options)


def grey(folder, number):
    return phantoms.grey_to_white(nib.load(folder / f"out/{number}_murd.nii.gz"), LABELS)


def sidecar(folder, number):
    return json.loads((folder / f"out/{number}_murd.json").read_text())


@pytest.fixture(scope="module")
def first_run(model, tmp_path_factory):
    folder = tmp_path_factory.mktemp("keep")
    write_study(folder, PEOPLE)
    study(model, folder, keep=["group"])
    return folder


@pytest.fixture
def folder(first_run, tmp_path):
    return shutil.copytree(first_run, tmp_path / "moved")


def test_the_scanner_goes_and_a_disease_that_is_commoner_at_one_site_stays(first_run):
    control_a, patient_a, control_b, patient_b = (grey(first_run, number) for number in (0, 3, 4, 5))
    # As scanned, the patients of b look like the controls of a.
    assert abs(control_a - control_b) < 0.012 and abs(patient_a - patient_b) < 0.012
    assert control_a - patient_b == pytest.approx(0.06, abs=0.015)
    assert control_a == pytest.approx((SCANNERS["a"] + SCANNERS["b"]) / 2, abs=0.02), "the target is the middle"
    corrections = [json.dumps(sidecar(first_run, number)["SourceStyle"]) for number in range(8)]
    assert len(set(corrections[:4])) == len(set(corrections[4:])) == 1


def test_fitting_on_the_controls_keeps_the_disease_too(run, tmp_path):
    table = write_study(tmp_path, ["a,control", "a,control", "b,control", "b,control", "b,patient"])
    status, _, said = run("study", table, tmp_path / "out", "--fit-on", "group=Control", "-w", "1")
    assert status == 0 and "only one or two scans to fit on: a, b" in said
    assert abs(grey(tmp_path, 0) - grey(tmp_path, 2)) < 0.012
    assert grey(tmp_path, 0) - grey(tmp_path, 4) == pytest.approx(0.06, abs=0.015)
    assert "from 4 scans with group=Control" in (tmp_path / "out/qc.html").read_text()


def test_later_scans_get_their_sites_correction_and_a_new_site_moves_no_other(model, folder):
    write_study(folder, [*PEOPLE, "b,control", "c,patient", "c,patient", "c,patient"])
    with pytest.warns(MurdWarning, match="made without 10_murd, 11_murd, 8_murd, 9_murd.*differ from those of a fresh"):
        result = study(model, folder, keep="Group")
    assert result.reused == [folder / f"{number}.nii" for number in range(8)]
    assert sidecar(folder, 8)["SourceStyle"] == sidecar(folder, 4)["SourceStyle"]
    assert grey(folder, 9) == pytest.approx(grey(folder, 3), abs=0.015), "a site of patients alone stays one"


def test_the_fit_alone_gives_the_same_image_in_another_folder_and_needs_no_covariates(model, first_run, tmp_path):
    shutil.copytree(first_run / "out/styles", tmp_path / "out/styles")
    shutil.copy(first_run / "5.nii", tmp_path)
    (tmp_path / "scans.csv").write_text("path,site\n5.nii,b")
    with pytest.warns(MurdWarning, match="covariates of 5_murd have changed since the fit.*fit-1.json"):
        (output,) = study(model, tmp_path, keep=["group"]).outputs.values()
    np.testing.assert_array_equal(nib.load(output).dataobj, nib.load(first_run / "out/5_murd.nii.gz").dataobj)


def test_other_options_get_a_fit_of_their_own(model, folder):
    first = (folder / "out/styles/fit-1.json").read_bytes()
    (folder / "scans.csv").write_text("path,site\n0.nii,a\n1.nii,a\n2.nii,a")
    with pytest.warns(MurdWarning, match="did not make.*3_murd"), pytest.warns(MurdWarning, match="fitted anew"):
        assert not study(model, folder, source="site").reused
    assert (folder / "out/styles/fit-1.json").read_bytes() == first and (folder / "out/styles/fit-2.json").exists()


def test_deleting_the_fit_fits_again_without_a_warning_of_other_options(model, folder):
    (folder / "out/styles/fit-1.json").unlink()
    (folder / "scans.csv").write_text("path,site\n0.nii,a\n1.nii,a\n2.nii,a")
    with pytest.warns(MurdWarning, match="did not make.*3_murd"):
        study(model, folder, source="site")
    assert list(SavedFit.load(folder / "out/styles/fit-1.json").fit.sites) == ["a"]


def test_without_a_target_each_scan_goes_to_the_middle_of_the_sites(model, tmp_path):
    write_study(tmp_path, ["a,control"] * 2 + ["c,control"] * 2)
    study(model, tmp_path)
    middle = murd.Style.load(tmp_path / "out/styles/middle-1.json")
    ends = [model.style(reference=[tmp_path / f"{n}.nii" for n in pair]).vector for pair in ((0, 1), (2, 3))]
    np.testing.assert_allclose(middle.vector, np.mean(ends, 0), atol=1e-4)
    alone = model.harmonize(tmp_path / "0.nii", to=middle)
    np.testing.assert_array_equal(nib.load(tmp_path / "out/0_murd.nii.gz").dataobj, alone.dataobj)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--keep", "age,group"], "group is confounded with site"),
        (["--keep", "sex"], "gives no 'sex'"),
        (["--fit-on", "group"], "column=value"),
        (["--keep", "age", "--method", "nyul", "--to", "philips-3t"], "nyul has none"),
    ],
)
def test_a_mistake_in_the_design_stops_the_study_before_anything_is_written(run, tmp_path, flags, message):
    rows = ["0.nii,a,30,x", "1.nii,a,52,x", "2.nii,a,47,x", "3.nii,b,41,y", "4.nii,b,33,y"]
    for number in range(5):
        (tmp_path / f"{number}.nii").touch()
    (tmp_path / "scans.csv").write_text("\n".join(["path,site,age,group", *rows]))
    status, _, error = run("study", tmp_path / "scans.csv", tmp_path / "out", *flags)
    assert status == 2 and message in error and not (tmp_path / "out").exists()


def test_a_new_site_without_the_scans_to_fit_on_is_named(model, folder):
    saved = folder / "out/styles/fit-1.json"
    content = json.loads(saved.read_text())
    content["options"]["fit_on"] = "group=control"
    saved.write_text(json.dumps(content))
    write_study(folder, [*PEOPLE, "c,patient"])
    with pytest.raises(MurdError, match=r"new sites: c\) has no row with group=control"):
        study(model, folder, keep="group", fit_on="group=control")


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda fit: fit.update(format_version=3), "Upgrade"),
        (lambda fit: fit.pop("styles"), "damaged"),
        (lambda fit: fit.pop("format_version"), "damaged"),
        (lambda fit: fit["scans"]["0_murd"].update(site=3), "damaged"),
        (lambda fit: fit["options"].update(fit_on=5), "damaged"),
        (lambda fit: fit["sites"]["a"]["style"]["vector"].pop(), "damaged"),
        (lambda fit: fit["sites"]["a"]["curve"]["levels"].reverse(), "damaged"),
        (lambda fit: fit["target"].update(white_matter=float("nan")), "damaged"),
    ],
)
def test_a_damaged_fit_is_named(first_run, tmp_path, damage, message):
    content = json.loads((first_run / "out/styles/fit-1.json").read_text())
    damage(content)
    (tmp_path / "fit-1.json").write_text(json.dumps(content))
    with pytest.raises(MurdError, match=f"fit-1.json.*{message}"):
        SavedFit.load(tmp_path / "fit-1.json")


def test_the_page_and_the_table_give_rough_shares_and_the_page_a_methods_paragraph(model, first_run):
    page = (first_run / "out/qc.html").read_text()
    assert page.index("shares by site") < page.index("shares against group") < page.index("Intensities by site")
    for words in ("not morphometry", f"murd {murd.__version__}", f"t1w@{model.version}", "adjusted for group"):
        assert words in page
    row = next(csv.DictReader((first_run / "out/harmonized.csv").read_text().splitlines()))
    inner = LABELS[ndimage.distance_transform_edt(LABELS > 0) > 3]
    for stage in ("before", "after"):
        shares = [float(row[f"rough_check_{tissue}_percent_{stage}"]) for tissue in ("csf", "gm", "wm")]
        np.testing.assert_allclose(shares, 100 * np.bincount(inner)[1:] / len(inner), atol=5)


def test_names_stay_text_on_the_page_and_scans_may_lack_a_covariate(tmp_path):
    quality = {"BrainVolumeMl": 1400, "StyleDistance": 0.6, "ChangePercent": 4}
    quality |= dict.fromkeys(("HistogramBefore", "HistogramAfter"), [1 / 75] * 75)
    scans = []
    for site, white, age in (("<i>$^$", 40, "31,5"), ("<i>$^$", 44, ""), ("_b", 50, "60"), ("_b", 50, "47")):
        shares = {"RoughTissuePercentBefore": {"csf": 10, "gm": 90 - white, "wm": white}}
        shares["RoughTissuePercentAfter"] = {"csf": 10, "gm": 45, "wm": 45}
        covariates = {"<u>$^$": age, "group": "$^$", "nobody's": ""}
        scans.append(Checked("scan", site, "scan.jpg", [], quality | shares, covariates))
    write_qc_page(tmp_path / "qc.html", "", scans, {}, BIN_EDGES, "To <script>.")
    page = (tmp_path / "qc.html").read_text()
    assert not any(tag in page for tag in ("<i>", "<u>", "<script>")) and page.count("<h2>Tissue shares against") == 2
    assert "42.0 → 45.0" in page and f"{np.std([42, 50], ddof=1):.1f} → 0.0" in page
