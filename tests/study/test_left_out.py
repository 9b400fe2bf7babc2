"""Everything among a study's inputs that is passed over is accounted for."""

import os
import shutil
import warnings

import pytest
from studies import SITE, put, study, table

from murd.study.listing import Selection, list_study


def listed(root):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        listing = list_study(root, root / "out", Selection(default_contrast="t1w"))
    left_out = {path.relative_to(root).as_posix(): reason for path, reason in listing.left_out.items()}
    assert all(any(name in str(one.message) for one in said) for name in left_out)
    return [scan.row.path.relative_to(root).as_posix() for scan in listing.scans], left_out


@pytest.fixture
def unreadable(monkeypatch):
    """Folders called `locked`, even for root."""
    scandir = os.scandir

    def refusing(path):
        if "locked" in str(path):
            raise PermissionError(13, "Permission denied", str(path))
        return scandir(path)

    monkeypatch.setattr(os, "scandir", refusing)


def test_in_a_folder_of_sites(tmp_path, unreadable):
    for name in ("a/1.nii", "a/qc.html", "a/notes.txt", "a/locked/2.nii", "b/3.img", "c.zip", "d/readme", ".git/x.nii"):
        put(tmp_path / name, "")
    (tmp_path / "e").symlink_to("unmounted")
    assert listed(tmp_path) == (
        ["a/1.nii"],
        {
            "a/locked": "a folder that cannot be read",
            "b/3.img": "an image without its header",
            "c.zip": "an archive",
            "d": "a folder without scans",
            "e": "a broken link",
        },
    )


def test_in_a_bids_dataset(tmp_path, unreadable):
    native = "sub-1/anat/sub-1_desc-preproc_T1w.nii"
    registered = "sub-1/anat/sub-1_space-MNI152NLin2009cAsym_desc-preproc_T1w.nii"
    usual = ["sub-1/func/sub-1_bold.nii", "sub-1/ses-2/func/x.nii", "derivatives/x/a.nii", "code/run.sh"]
    odd = ["sub-locked/anat/sub-locked_T1w.nii", "sub-2/sub-2_T1w.nii", "sub-3/anat/T1w.nii", "sub-4/func/x.nii"]
    for name in (native, registered, *usual, *odd):
        put(tmp_path / name, "")
    (tmp_path / "sub-5").symlink_to("unmounted")
    scans, left_out = listed(tmp_path)
    assert scans == [native] and left_out[registered] == "a registered copy of a native scan"
    assert set(left_out) == {registered, "sub-locked", *odd[1:3], "sub-4", "sub-5"}


def test_a_registered_scan_that_a_table_lists_does_not_shape_a_site_of_native_ones(tmp_path):
    names = ["sub-1_T1w.nii", "sub-1_space-MNI_T1w.nii", "sub-2_space-MNI_T1w.nii"]
    lines = [f"{put(tmp_path / name, '').name},{site}" for name, site in zip(names, "aab", strict=True)]
    scans = put(tmp_path / "scans.csv", "\n".join(["path,site", *lines]))
    listing = list_study(scans, tmp_path / "out", Selection(default_contrast="t1w"))
    assert [bool(scan.atypical) for scan in listing.scans] == [False, True, False]


def test_outputs_are_known_by_their_headers_unless_they_are_all_there_is(tmp_path):
    (output,) = study(table(tmp_path / "in/a", "a"), tmp_path / "first", to=SITE)[0].outputs.values()
    (tmp_path / "in/killed").mkdir()
    shutil.copy(output, tmp_path / "in/killed/any-name.nii.gz")
    assert listed(tmp_path / "in") == (["a/0.nii"], {"killed/any-name.nii.gz": "an output of murd"})
    assert listed(tmp_path / "first") == (["0_murd.nii.gz"], {})
