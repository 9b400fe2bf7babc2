import gzip
from contextlib import nullcontext

import nibabel as nib
import numpy as np
import phantoms
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from murd import MurdError, MurdWarning
from murd.errors import collect_warnings
from murd.imaging.read import read_scan
from murd.imaging.write import check_replaceable, like_scan, write_image

RAMP = np.arange(1, 61, dtype=np.float32).reshape(3, 4, 5)


@given(st.permutations(range(3)), st.tuples(*[st.sampled_from([-1, 1])] * 3))
def test_any_storage_order_reads_alike_and_goes_back_as_it_came(order, signs):
    upright = nib.Nifti1Image(RAMP, np.diag([1.0, 2.0, 3.0, 1.0]))
    stored = upright.as_reoriented(np.column_stack([order, signs]))
    scan = read_scan(stored)
    np.testing.assert_array_equal(scan.data, RAMP)
    np.testing.assert_allclose(scan.affine, upright.affine)
    np.testing.assert_array_equal(like_scan(scan, scan.data).dataobj, stored.dataobj)


@pytest.mark.parametrize("codes", [(1, 4), (1, 0), (0, 2), (0, 0)])
@pytest.mark.parametrize("kind", [nib.Nifti1Image, nib.Nifti2Image])
def test_qform_and_sform_survive_and_the_scale_factor_does_not(tmp_path, kind, codes):
    oblique = nib.affines.from_matvec(Rotation.from_euler("xz", [20, 100], degrees=True).as_matrix() * 1.2, [4, 5, 6])
    image = kind(RAMP.astype(np.int16)[..., None], None)
    image.header.set_qform(oblique, codes[0])
    image.header.set_sform(oblique + np.eye(4, k=3), codes[1])
    image.header.set_slope_inter(0.5, 0)
    image.to_filename(tmp_path / "in.nii")
    with nullcontext() if any(codes) else pytest.warns(MurdWarning, match="no orientation"):
        scan = read_scan(tmp_path / "in.nii")
    write_image(like_scan(scan, scan.data + 0.25), tmp_path / "out.nii.gz")

    before, after = nib.load(tmp_path / "in.nii"), nib.load(tmp_path / "out.nii.gz")
    np.testing.assert_array_equal(after.get_fdata(), RAMP[..., None] / 2 + 0.25)
    np.testing.assert_allclose(after.get_qform(), before.get_qform(), atol=1e-5)
    np.testing.assert_allclose(after.get_sform(), before.get_sform(), atol=1e-5)
    assert (after.header["qform_code"], after.header["sform_code"]) == codes


def test_metres_become_millimetres():
    image = nib.Nifti1Image(RAMP, np.diag([0.001, 0.002, 0.003, 1]))
    image.header.set_xyzt_units("meter")
    np.testing.assert_allclose(read_scan(image).spacing, [1, 2, 3])


def test_the_callers_array_is_not_touched():
    data = np.where(RAMP == 7, np.nan, RAMP)
    assert read_scan(nib.Nifti1Image(data, np.eye(4))).data[0, 1, 1] == 0
    assert np.isnan(data[0, 1, 1])


def _nifti(data):
    return nib.Nifti1Image(np.asarray(data, np.float32), np.eye(4)).to_bytes()


def _absurd():
    header = nib.Nifti1Header()
    header.set_data_shape((30000, 30000, 30000))
    return header.binaryblock + bytes(100)


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("missing.nii", None, "does not exist"),
        ("cut.nii", phantoms.brain().to_bytes()[:9000], "truncated"),
        ("cut.nii.gz", gzip.compress(phantoms.brain().to_bytes())[:90000], "truncated"),
        (
            "flipped.nii.gz",
            gzip.compress(_nifti(RAMP), 0).replace(b"\x80\x3f", b"\x81\x3f"),
            "damaged",
        ),
        ("text.nii.gz", b"not an image", "not a readable"),
        ("nothing.nii", b"", "not a readable"),
        ("zeros.nii", _nifti(np.zeros((9, 9, 9))), "empty"),
        ("nans.nii", _nifti(np.full((9, 9, 9), np.nan)), "empty"),
        ("series.nii", _nifti(np.ones((9, 9, 9, 2))), "4D"),
        ("slice.nii", _nifti(np.ones((9, 9))), "2D"),
        ("absurd.nii", _absurd(), "above the limit"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_file_is_named_with_its_cause(tmp_path, name, content, cause):
    if content is not None:
        (tmp_path / name).write_bytes(content)
    with pytest.raises(MurdError, match=f"{name}.*{cause}"):
        read_scan(tmp_path / name)


def _described(image):
    image.header["descrip"] = b"TE=2.9"
    return image


SERIES = np.stack([RAMP, RAMP], -1)
MASK = np.uint8(RAMP > 9)


@pytest.mark.parametrize(
    ("existing", "new", "replaceable"),
    [
        (b"", RAMP, True),
        (like_scan(read_scan(phantoms.brain()), phantoms.voxels(phantoms.brain())).to_bytes()[:999], RAMP, True),
        (nib.Nifti1Image(RAMP, np.eye(4)), RAMP, True),
        (nib.Nifti1Image(SERIES, np.eye(4)), SERIES, True),
        (nib.Nifti1Image(MASK, np.eye(4)), MASK, True),
        (nib.Nifti1Image(MASK, np.eye(4)), RAMP, False),
        (nib.Nifti1Image(np.uint8(RAMP), np.eye(4)), MASK, False),
        (nib.Nifti1Image(np.int16(SERIES), np.eye(4)), SERIES, False),
        (nib.Nifti1Image(SERIES, np.eye(4)), RAMP, False),
        (nib.Nifti1Image(RAMP, np.eye(4) + np.eye(4, k=3)), RAMP, False),
        (_described(nib.Nifti1Image(RAMP, np.eye(4))), RAMP, False),
        (b"some notes", RAMP, False),
    ],
    ids=lambda value: "",
)
def test_only_what_murd_may_have_written_is_replaced(tmp_path, existing, new, replaceable):
    (tmp_path / "out.nii").write_bytes(existing if isinstance(existing, bytes) else existing.to_bytes())
    output = like_scan(read_scan(nib.Nifti1Image(new, np.eye(4)), series=True), new)
    refused = pytest.raises(MurdError, match="out.nii exists.*--overwrite")
    with collect_warnings() as notes, nullcontext() if replaceable else refused:
        check_replaceable(tmp_path / "out.nii", output)
    unmarked = replaceable and not isinstance(existing, bytes)
    assert bool(notes) == (tmp_path / "out.nii.bak").exists() == unmarked


def test_a_scan_that_looks_like_an_old_output_is_set_aside(run, scan_file):
    second = scan_file.with_name("second.nii.gz")
    for seed, copy in ((1, "second.nii.gz.bak"), (2, "second.nii.gz.bak1")):
        nib.Nifti1Image(np.float32(phantoms.voxels(phantoms.brain(seed))), phantoms.brain().affine).to_filename(second)
        mine = second.read_bytes()
        status, _, said = run("harmonize", scan_file, second, "--to", "siemens-3t")
        assert status == 0 and f"set aside as {copy}" in said
        assert second.with_name(copy).read_bytes() == mine != second.read_bytes()
    assert "set aside" not in run("harmonize", scan_file, second, "--to", "siemens-3t")[2]
    assert len(list(second.parent.glob("second*"))) == 3
