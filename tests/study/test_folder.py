"""A study's folder knows what it was made from and what it holds."""

import base64
import json
import os
import re
import shutil
import unicodedata
from xml.etree import ElementTree

import nibabel as nib
import numpy as np
import phantoms
import pytest
import studies
from studies import SITE, are_alike, contents, grey, images, put, rows, scan, study, table

from murd import MurdError
from murd.study.folder.locks import Run
from murd.study.job import StructuralJob


@pytest.fixture(scope="module")
def first_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("folder")
    assert not study(table(folder, "aaabbb"), folder / "out", keep="age")[1]
    return folder


@pytest.fixture
def folder(first_run, tmp_path):
    return shutil.copytree(first_run, tmp_path / "copy")


@pytest.fixture(autouse=True)
def no_plots(request, monkeypatch):
    if "plots" not in request.node.name:  # they take longer than these studies
        monkeypatch.setattr("murd.study.page.embed", lambda figure: "")


def again(folder, **options):
    return study(folder / "scans.csv", folder / "out", **{"keep": "age"} | options)


def forget_the_record(out):
    """As murd 0.2 would have left the folder."""
    shutil.rmtree(out / ".murd")
    fit = json.loads((out / "styles/fit-1.json").read_text())
    checksums = {name: scan["covariates"] for name, scan in fit.pop("scans").items()}
    del fit["contrast"]
    put(out / "styles/fit-1.json", fit | {"format_version": 1, "covariate_checksums": checksums})


@pytest.mark.parametrize("recorded", [True, False])
def test_a_site_whose_scans_were_replaced_is_fitted_again(folder, recorded):
    if not recorded:
        forget_the_record(folder / "out")
    for person in (3, 4, 5):
        times = os.stat(folder / f"{person}.nii")
        os.utime(put(folder / f"{person}.nii", scan(person, "c")), ns=(times.st_atime_ns, times.st_mtime_ns))
    result, said = again(folder)
    assert "Scans of b were replaced" in said and len(result.reused) == 3
    assert abs(grey(folder / "out/0_murd.nii.gz") - grey(folder / "out/3_murd.nii.gz")) < 0.02, "it was 0.12"
    for text in (again(folder)[1], (folder / "out/qc.html").read_text()):
        assert "The files of 3_murd, 4_murd, 5_murd were replaced since the fit" in text


def test_one_new_mask_is_named_and_the_fit_stays(folder):
    put(folder / "mask.nii", nib.Nifti1Image((studies.LABELS > 0).astype(np.uint8), np.eye(4)))
    header, first, *others = (folder / "scans.csv").read_text().splitlines()
    put(folder / "scans.csv", "\n".join([f"{header},mask", f"{first},mask.nii", *(f"{row}," for row in others)]))
    result, said = again(folder)
    assert len(result.reused) == 5 and said.startswith("The files of 0_murd were replaced")


@pytest.mark.parametrize("mistake", ["aabbbb", "aaxbbb"])
def test_the_fit_follows_when_a_wrong_site_is_mended(first_run, folder, mistake):
    table(folder, mistake, write=False)
    assert "The site of 2_murd has changed" in again(folder)[1]
    table(folder, "aaabbb", write=False)
    assert "fresh run" not in again(folder)[1]
    assert are_alike(images(folder / "out"), images(first_run / "out"), tolerance=0.1)


def test_scans_that_are_renamed_keep_their_correction(first_run, folder):
    for person in (3, 4, 5):
        (folder / f"{person}.nii").rename(folder / f"{person}x.nii")
    put(folder / "scans.csv", (folder / "scans.csv").read_text().replace(".nii,b", "x.nii,Bern"))
    result, said = again(folder)
    assert "fit" not in said.replace(str(folder), "") and len(result.leftovers) == 3
    np.testing.assert_array_equal(images(folder / "out")["3x_murd.nii.gz"], images(first_run / "out")["3_murd.nii.gz"])


def test_a_new_site_with_ages_in_months_is_refused_by_name(folder):
    lines = [f"{put(folder / f'{n}.nii', 'unread').name},c,{n},{12 * (24 + n)}" for n in (6, 7, 8)]
    put(folder / "scans.csv", "\n".join([(folder / "scans.csv").read_text(), *lines]))
    with pytest.raises(MurdError, match="new sites: c.*the age 360 lies far outside"):
        again(folder)


def test_sex_and_capped_ages_are_read_as_bids_defines_them_also_in_the_plots(folder):
    cells = zip(
        "aaabbb", ("M", "F", "M", "male", "female", "female"), ("30", "89+", "50", "41", "70", "25"), strict=True
    )
    put(
        folder / "scans.csv", "\n".join(["path,site,sex,age", *(f"{n}.nii,{','.join(c)}" for n, c in enumerate(cells))])
    )
    result, said = study(folder / "scans.csv", folder / "new", keep="age,sex")
    assert len(result.outputs) == 6 and not said
    assert len(json.loads((folder / "new/styles/fit-1.json").read_text())["covariates"]["coding"]["sex"]) == 2


def test_later_sites_of_a_pilot_hear_that_they_get_no_tone_curve(tmp_path):
    study(table(tmp_path, "ab"), tmp_path / "out", source="site")
    assert "too few scans for tone curves" in study(table(tmp_path, "abccc"), tmp_path / "out", source="site")[1]


def test_every_output_that_the_run_did_not_make_is_named(folder, run):
    table(folder, "aaabb", write=False)
    shutil.copy(folder / "out/0_murd.nii.gz", folder / "out/renamed.nii.gz")
    put(folder / "out/users-own.nii", scan(0))
    status, output, said = run("study", folder / "scans.csv", folder / "out", "--to", SITE, "-w", "1")
    assert status == 0 and "did not make, and that may have another target: 5_murd.nii.gz, renamed.nii.gz." in said
    assert "5_murd.nii.gz" in output and "<li>5_murd.nii.gz</li>" in (folder / "out/qc.html").read_text()


@pytest.mark.parametrize("recorded", [True, False])
def test_another_scan_of_the_same_name_is_refused(folder, tmp_path, recorded):
    if not recorded:
        forget_the_record(folder / "out")
    before = images(folder / "out")
    with pytest.raises(MurdError, match=r"0_murd.nii.gz is the output of .*, and that of .*other/0.nii would replace"):
        study(table(tmp_path / "other", "c"), folder / "out", to=SITE)
    assert are_alike(images(folder / "out"), before)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("harmonized.csv", "path,site\nmine.nii,a\n"),
        ("failures.csv", "subject,why\n"),
        ("qc.html", "<title>Our checks</title>"),
        ("0_murd.json", {"mine": 1}),
        ("0_murd.nii.gz", scan(1)),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_a_users_own_file_is_not_replaced(tmp_path, name, content):
    put(tmp_path / "out" / name, content)
    before = contents(tmp_path / "out")
    with pytest.raises(MurdError, match=f"did not write .*{name}"):
        study(table(tmp_path, "a"), tmp_path / "out", to=SITE)
    assert contents(tmp_path / "out") == before


def test_an_edited_table_is_kept_and_a_damaged_record_is_made_again(folder):
    edited = (folder / "out/harmonized.csv").read_text().replace("\n", ",exclude\n")
    put(folder / "out/harmonized.csv", edited)
    assert "kept as harmonized-edited-1.csv" in again(folder)[1]
    assert (folder / "out/harmonized-edited-1.csv").read_text() == edited
    put(folder / "out/.murd/record.json", '{"format_version": 1, "lay')
    result, said = again(folder)
    assert len(result.reused) == 6 and "record.json is damaged" in said and not again(folder)[1]
    put(folder / "out/.murd/record.json", {"format_version": 99})
    with pytest.raises(MurdError, match="Upgrade"):
        again(folder)


def test_a_truncated_fit_names_the_way_out(folder):
    os.truncate(folder / "out/styles/fit-1.json", 500)
    with pytest.raises(MurdError, match="fit-1.json.*Restore it, or delete it"):
        again(folder)


@pytest.mark.parametrize("locked", ["", "out", "out/styles"])
def test_a_read_only_folder_is_noticed_before_any_scan_is_read(tmp_path, monkeypatch, locked):
    (tmp_path / locked).mkdir(parents=True, exist_ok=True)
    monkeypatch.setattr(os, "access", lambda path, mode: path != tmp_path / locked)  # root may write anywhere
    with pytest.raises(MurdError, match="Cannot write to .*out: .* is read-only"):
        study(tmp_path / "not even looked for.csv", tmp_path / "out", source="site")


def test_a_run_with_another_plan_is_refused_while_the_first_is_at_work(tmp_path, monkeypatch):
    scans, harmonize, outcomes = table(tmp_path, "a"), StructuralJob.harmonize, []
    other = table(tmp_path / "other", "b")

    def interrupted(*arguments):
        monkeypatch.setattr(StructuralJob, "harmonize", harmonize)
        for given, options in ((scans, {"to": "siemens-3t"}), (scans, {"strength": 0.5}), (other, {}), (scans, {})):
            try:
                outcomes.append(len(study(given, tmp_path / "out", **{"to": SITE} | options)[0].outputs))
            except MurdError as error:
                outcomes.append(re.search("Another run|would replace", str(error))[0])
        return harmonize(*arguments)

    monkeypatch.setattr(StructuralJob, "harmonize", interrupted)
    study(scans, tmp_path / "out", to=SITE)
    assert outcomes == ["Another run", "Another run", "would replace", 1]
    put(tmp_path / "out/.murd/run-killed.json", {"plans": {"t1w": "other"}, "host": "", "process": 0})
    assert study(scans, tmp_path / "out", to="siemens-3t")[0].outputs and not Run(tmp_path / "out").others()


def test_a_run_that_would_refit_the_sites_is_refused_while_another_is_at_work(folder, monkeypatch):
    call, errors = StructuralJob.__call__, []

    def interrupted(*arguments):
        monkeypatch.setattr(StructuralJob, "__call__", call)
        table(folder, "aabbbb", write=False)
        errors.append(pytest.raises(MurdError, again, folder))
        return call(*arguments)

    monkeypatch.setattr(StructuralJob, "__call__", interrupted)
    assert len(again(folder)[0].reused) == 6 and errors[0].match("Another run")


def test_a_withdrawn_person_is_forgotten_once_the_output_is_deleted(folder):
    table(folder, "aaabb", write=False)
    (folder / "out/5_murd.nii.gz").unlink()
    assert not again(folder)[0].leftovers and "5.nii" not in (folder / "out/.murd/record.json").read_text()


def test_any_name_serves_for_a_site_in_files_and_plots(tmp_path):
    composed, apart = (unicodedata.normalize(form, "Zürich") for form in ("NFC", "NFD"))
    for person, site in enumerate([composed, apart, "北京", "北京"]):
        put(tmp_path / "in" / site / f"{'n' * 245 * (person == 3)}{person}.nii", scan(person))
    result, said = study(tmp_path / "in", tmp_path / "out", source="site")
    assert result.sites == {composed: 2, "北京": 2} and not result.failures and "Glyph" not in said
    picture = re.search(r'svg\+xml;base64,([^"]+)', (tmp_path / "out/qc.html").read_text())[1]
    assert "北京" in "".join(ElementTree.fromstring(base64.b64decode(picture)).itertext())


def test_long_names_of_sites_stay_apart(tmp_path):
    table(tmp_path, "ab")
    put(tmp_path / "scans.csv", f"path,site\n0.nii,{'Ж' * 135}а\n1.nii,{'Ж' * 135}б")
    assert not study(tmp_path / "scans.csv", tmp_path / "out", source="site")[0].failures
    assert len(list((tmp_path / "out/styles/fit-1").iterdir())) == 2


def test_thin_and_thick_slices_within_a_site_are_pointed_out(tmp_path):
    scans = table(tmp_path, "aab")
    put(tmp_path / "1.nii", nib.Nifti1Image(phantoms.voxels(scan(1))[:, :, ::3], np.diag([1, 1, 3, 1])))
    said = study(scans, tmp_path / "out", source="site")[1]
    assert said.count("mixes protocols") == 1 and "thick slices in 1.nii, and thin ones in 0.nii" in said
    assert [row["site"] for row in rows(tmp_path / "out/harmonized.csv")] == list("aab")
