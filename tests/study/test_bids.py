import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import phantoms
import pytest

import murd
from murd import MurdError, MurdWarning
from murd.study.listing import Selection, list_study

PRISMA = {"Manufacturer": "Siemens", "ManufacturersModelName": "Prisma"}
SCANS = [f"sub-{n}/anat/sub-{n}_T1w.nii" for n in (1, 2, 3)]


def dataset(root, files):
    """A number stands for a simulated brain, a mapping for JSON, and None for an image that is only listed."""
    for name, content in files.items():
        path = root / name
        path.parent.mkdir(parents=True, exist_ok=True)
        if isinstance(content, int):
            phantoms.brain(content).to_filename(path)
        else:
            path.write_text(json.dumps(content) if isinstance(content, dict) else content or "")
    return root


def listed(root, **options):
    return list_study(root, root / "out", Selection(**{"default_contrast": "t1w"} | options))


def sites(root, **options):
    return [scan.row.site for scan in listed(root, **options).scans]


def study(model, root, **options):
    return murd.harmonize_study(root, root / "derivatives/murd", to="philips-3t", model=model, workers=1, **options)


def sidecar_of(output):
    return json.loads(Path(str(output).replace(".nii.gz", ".json")).read_text())


def test_sidecars_are_inherited_from_the_top_down_and_only_where_their_entities_fit(tmp_path):
    files = dict.fromkeys([*SCANS[:2], "sub-3/ses-a/anat/sub-3_ses-a_acq-fast_T1w.nii"]) | {
        "T1w.json": PRISMA,
        "T2w.json": {"Manufacturer": "other suffix"},
        "inplaneT1w.json": {"Manufacturer": "other suffix"},
        "acq-fast_T1w.json": {"ManufacturersModelName": "Skyra"},
        "sub-2/anat/sub-2_T1w.json": {"ManufacturersModelName": "Trio"},
        "sub-3/sub-3_T1w.json": {"InstitutionName": "Oslo"},
    }
    assert sites(dataset(tmp_path, files)) == ["Siemens Prisma", "Siemens Trio", "Oslo Siemens Skyra"]


def test_gradient_tables_are_inherited(tmp_path):
    names = ["dwi.bval", "dwi.bvec", "sub-1/dwi/sub-1_dwi.nii", "sub-1/dwi/sub-1_dwi.bvec"]
    (scan,) = listed(dataset(tmp_path, dict.fromkeys(names)), default_contrast="dwi").scans
    assert (scan.row.bval, scan.row.bvec) == (tmp_path / names[0], tmp_path / names[3])


@pytest.mark.parametrize(
    ("key", "values", "endings"),
    [
        ("MagneticFieldStrength", (3, 2.89362, 15000), (" 3 T", " 3 T", " 1.5 T")),
        ("MagneticFieldStrength", (3, "3T", None), ("", "", "")),
        ("DeviceSerialNumber", (7, "7", "8"), (" no. 7", " no. 7", " no. 8")),
    ],
)
def test_scanners_of_one_model_are_told_apart(tmp_path, key, values, endings):
    sidecars = {scan.replace(".nii", ".json"): {key: value} for scan, value in zip(SCANS, values, strict=True)}
    root = dataset(tmp_path, dict.fromkeys(SCANS) | sidecars | {"T1w.json": PRISMA})
    assert sites(root) == ["Siemens Prisma" + ending for ending in endings]


@pytest.mark.parametrize(("header", "named"), [("center", None), ("Site_Name", None), ("Klinik", "klinik")])
def test_a_site_column_is_found_or_named(tmp_path, header, named):
    table = f"participant_id\t{header}\tage\nsub-1\ta\t30\n2\tb\t40\nsub-3\ta\tn/a\n"
    root = dataset(tmp_path, dict.fromkeys(SCANS) | {"participants.tsv": table})
    assert sites(root, site_column=named, needs_sites=True) == ["a", "b", "a"]
    assert [scan.row.covariates.get("age") for scan in listed(root).scans] == ["30", "40", None]
    with pytest.raises(MurdError, match="has 'town'.*age"):
        sites(root, site_column="town")


@pytest.mark.parametrize(
    "tables",
    [
        {"sub-1/sub-1_sessions.tsv": "session_id\tsite\nses-a\tx\nses-b\ty\n"},
        {"participants.tsv": "participant_id\tsession_id\tsite\nsub-1\tses-a\tx\nsub-1\tses-b\ty\n"},
        {
            "participants.tsv": "participant_id\tsite\nsub-1\tx\n",
            "sub-1/ses-b/sub-1_ses-b_scans.tsv": "filename\tsite\nanat/sub-1_ses-b_T1w.nii\ty\n",
        },
    ],
)
def test_a_traveller_has_a_site_a_session(tmp_path, tables):
    scans = dict.fromkeys(f"sub-1/ses-{s}/anat/sub-1_ses-{s}_T1w.nii" for s in "ab")
    assert sites(dataset(tmp_path, scans | tables)) == ["x", "y"]


def test_unknown_sites_are_refused_only_where_they_matter(model, tmp_path):
    root = dataset(tmp_path, dict.fromkeys(SCANS))
    assert sites(root) == ["unknown"] * 3
    with pytest.raises(MurdError, match="sub-1_T1w.nii.* is unknown.*--site"):
        study(model, root, source="site")
    assert not (root / "derivatives").exists()


def test_two_spellings_of_a_site_are_pointed_out(tmp_path):
    table = "participant_id\tsite\nsub-1\tOslo\nsub-2\toslo\nsub-3\tRome\n"
    with pytest.warns(MurdWarning, match="'Oslo' and 'oslo' count as different sites"):
        sites(dataset(tmp_path, dict.fromkeys(SCANS) | {"participants.tsv": table}), needs_sites=True)


@pytest.mark.parametrize("name", ["participants.tsv", "T1w.json"])
@pytest.mark.parametrize("pointer", [None, "/annex/objects/MD5E-s9--0.tsv\n"])
def test_a_file_that_datalad_has_not_fetched_is_named(tmp_path, name, pointer):
    root = dataset(tmp_path, dict.fromkeys(SCANS))
    if pointer:
        (root / name).write_text(pointer)
    else:
        (root / name).symlink_to(".git/annex/objects/gone")
    with pytest.raises(MurdError, match=f"{name} is not here.*datalad get"):
        sites(root, needs_sites=True)
    with pytest.warns(MurdWarning, match="datalad get"):
        sites(root)


def test_what_is_left_out_is_said(tmp_path):
    others = ["sub-1/anat/sub-1_UNIT1.nii", "sub-1/anat/sub-1_FLAIR.nii", "sub-1/anat/sub-1_acq-bad_T1w.nii"]
    root = dataset(tmp_path, dict.fromkeys(SCANS + others) | {".bidsignore": "# moved\nsub-[23]/\n!sub-3/\n*-bad_*\n"})
    with pytest.warns(MurdWarning) as said:
        listing = listed(root)
    assert [scan.row.subject for scan in listing.scans] == ["sub-1", "sub-3"]
    assert set(listing.left_out) == {root / name for name in (*others, SCANS[1])}
    assert "acq-bad" in str(said[0].message) and "sub-1_UNIT1.nii" in str(said[1].message)


def test_datasets_nested_by_site_are_read_as_bids(tmp_path):
    names = [f"{site}/sub-1/anat/sub-1_{suffix}.nii" for site in ("oslo", "rome/raw") for suffix in ("T1w", "FLAIR")]
    listing = listed(dataset(tmp_path, dict.fromkeys([*names, "oslo/derivatives/x/a.nii", "bern/a.nii"])))
    assert [(scan.row.site, scan.name.as_posix()) for scan in listing.scans] == [
        ("bern", "bern/a_murd"),
        ("oslo", "oslo/sub-1/anat/sub-1_desc-murd_T1w"),
        ("rome", "rome/raw/sub-1/anat/sub-1_desc-murd_T1w"),
    ]


def test_a_style_is_of_plain_scans_and_follows_them_to_a_new_name_but_not_through_a_split(model, tmp_path):
    enhanced = "sub-1/anat/sub-1_ce-gad_T1w.nii"
    root = dataset(tmp_path, {SCANS[0]: 0, SCANS[1]: 1, enhanced: 2, "T1w.json": PRISMA})

    def styles_after(files, *further_warnings):
        with pytest.warns(MurdWarning) as caught:
            result = study(model, dataset(root, files), source="site")
        said = [warning for warning in caught if warning.category is MurdWarning]
        expected = ["only one or two scans", *further_warnings]
        assert len(said) == len(expected) and all(any(words in str(w.message) for w in said) for words in expected)
        assert "contrast agent" in result.doubtful[root / enhanced][0]
        return [sidecar_of(result.outputs[root / scan])["SourceStyle"]["Label"] for scan in SCANS[:2]], result

    assert styles_after({})[0] == ["Siemens Prisma, from 2 scans"] * 2
    labels, result = styles_after({"T1w.json": PRISMA | {"InstitutionName": "Oslo"}})
    assert labels == ["Siemens Prisma, from 2 scans"] * 2 and len(result.reused) == 3
    assert sidecar_of(result.outputs[root / enhanced])["InstitutionName"] == "Oslo"
    labels, result = styles_after(
        {"participants.tsv": "participant_id\tsite\nsub-2\tRome\n"}, "are fitted again", "The site of sub-2"
    )
    assert labels == ["Oslo Siemens Prisma, from 1 scans", "Rome, from 1 scans"] and not result.reused


def test_another_tools_derivative_is_refused_and_a_users_additions_to_ours_are_kept(model, tmp_path):
    root = dataset(tmp_path, {SCANS[0]: 0})
    theirs = {"Name": "Ours", "Authors": ["A"], "GeneratedBy": [{"Name": "fMRIPrep"}, {"Name": "murd"}]}
    out = dataset(root / "derivatives/murd", {"dataset_description.json": theirs, ".bidsignore": "notes.txt"})
    with pytest.raises(MurdError, match="another BIDS dataset"):
        study(model, root)
    assert json.loads((out / "dataset_description.json").read_text()) == theirs
    dataset(out, {"dataset_description.json": theirs | {"GeneratedBy": [{"Name": "murd"}]}})
    study(model, root)
    description = json.loads((out / "dataset_description.json").read_text())
    assert (description["Name"], description["Authors"]) == ("Ours", ["A"])
    assert (out / ".bidsignore").read_text().splitlines()[:2] == ["notes.txt", "qc.html"]


@pytest.mark.slow
def test_the_validator_and_pybids_accept_a_derivative_of_fmripreps(model, tmp_path):
    bids = pytest.importorskip("bids")
    validator = shutil.which("bids-validator-deno", path=Path(sys.executable).parent)
    if not validator:
        pytest.skip("bids-validator-deno is not installed")
    name = "sub-1/anat/sub-1_space-MNI152NLin2009cAsym_res-2_desc-preproc_T1w"
    metadata = {"Resolution": "2 mm", "SkullStripped": False, "Sources": ["bids:raw:elsewhere"], "EchoTime": 0.003}
    root = dataset(tmp_path, {f"{name}.nii.gz": 0, f"{name}.json": metadata, "sub-2/anat/sub-2_res-1_T1w.nii": 1})
    outputs = study(model, root).outputs
    sidecar = sidecar_of(outputs[root / f"{name}.nii.gz"])
    assert (sidecar["Resolution"], sidecar["EchoTime"], sidecar["SkullStripped"]) == ("2 mm", 0.003, True)
    assert sidecar["Sources"] == [f"bids:raw:{name}.nii.gz"]

    out = root / "derivatives/murd"
    offline = os.environ | {"DENO_NO_UPDATE_CHECK": "1"}
    done = subprocess.run([validator, out, "--format", "json"], capture_output=True, text=True, env=offline)
    report = json.loads(done.stdout)
    assert not [issue for issue in report["issues"]["issues"] if issue["severity"] == "error"]
    assert sorted(report["summary"]["subjects"]) == ["1", "2"]
    layout = bids.BIDSLayout(out, validate=False, is_derivative=True)
    found = {Path(file) for file in layout.get(suffix="T1w", return_type="filename") if not file.endswith(".json")}
    assert found == set(outputs.values())


def test_the_top_folder_is_not_listed_again_for_each_subject(tmp_path, monkeypatch):
    root = dataset(tmp_path, dict.fromkeys(SCANS) | {"T1w.json": PRISMA})
    folders, listdir = [], os.listdir
    monkeypatch.setattr(os, "listdir", lambda folder: folders.append(folder) or listdir(folder))
    assert sites(root) == ["Siemens Prisma"] * 3 and folders.count(root) == 1
