"""Gradient tables wherever they lie, values that are missing, and the brain mask."""

import gzip
import os
import shutil
from pathlib import Path

import fibres
import nibabel as nib
import nrrd
import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

import murd
from murd.dwi.acquisition.reading import read_diffusion
from murd.dwi.scoring.measures import angle

BVALS, DIRECTIONS = fibres.table(30)
DATA = fibres.signal(BVALS, DIRECTIONS)
OTHER = fibres.table(30, turn=1)[1]


@pytest.fixture
def path(tmp_path):
    return fibres.write(tmp_path / "scan.nii", DATA, BVALS, DIRECTIONS)


@pytest.fixture(scope="module")
def fitted(cohort):
    return murd.dwi.fit(cohort, method="mica", target="b", workers=1)


@pytest.mark.parametrize("value", [np.nan, np.inf, 0, -50])
def test_a_lost_slice_of_one_volume_changes_no_fa(path, tmp_path, value):
    data = DATA.copy()
    data[:, :, 9, 5] = value
    with pytest.warns(murd.MurdWarning, match="in volume 5 "):
        mended = read_diffusion(fibres.write(tmp_path / "gap.nii", data, BVALS, DIRECTIONS))
    np.testing.assert_allclose(mended.tensors[0], read_diffusion(path).tensors[0], atol=0.015)


def test_single_nans_are_filled_and_negative_background_stays(fitted, path, tmp_path):
    data = DATA.copy()
    data[10, 12, 9, 5] = np.nan
    data[0, 0, 0] = -7
    with pytest.warns(murd.MurdWarning, match="lacks 1 value"):
        result = fitted.apply(fibres.write(tmp_path / "gap.nii", data, BVALS, DIRECTIONS)).image.get_fdata()
    np.testing.assert_allclose(result[10, 12, 9], fitted.apply(path).image.get_fdata()[10, 12, 9], rtol=0.04)
    assert (result[0, 0, 0] == -7).all()


def test_a_slice_without_its_only_b0_is_left_out_and_said(tmp_path):
    data = DATA.copy()
    data[:, :, 9, 0] = np.nan
    with pytest.warns(murd.MurdWarning, match="not harmonized"):
        mask = read_diffusion(fibres.write(tmp_path / "gap.nii", data, BVALS, DIRECTIONS)).mask
    assert not mask[:, :, 9].any() and mask[:, :, 8].any() and mask[:, :, 10].any()


def test_shells_in_the_length_of_the_vectors_are_found_once(tmp_path):
    bvals, directions = fibres.table(20, (1000, 2000))
    short = directions * np.sqrt(bvals / 2000)[:, None]
    for written in (np.full(len(bvals), 2000), bvals):
        path = fibres.write(tmp_path / "scan.nii", fibres.signal(bvals, directions), written, short)
        np.testing.assert_array_equal(read_diffusion(path).gradients.bvals, bvals)


@pytest.mark.parametrize("first_b", [0, 1000])
def test_b0s_with_a_shells_b_and_no_direction_are_kept_and_a_trace_is_not_one(fitted, tmp_path, first_b):
    trace = DATA[..., 1:].mean(-1, keepdims=True)
    data = np.concatenate([DATA, 0.97 * DATA[..., :1], trace], -1)
    bvals = np.array([first_b, *BVALS[1:], 1000, 1000])
    path = fibres.write(tmp_path / "ge.nii", data, bvals, np.vstack([DIRECTIONS, np.zeros((2, 3))]))
    with pytest.warns(murd.MurdWarning, match="31, counting from 0.* kept as b0s"):
        result = fitted.apply(path)
    np.testing.assert_array_equal(result.image.get_fdata()[..., [0, 31]], data[..., [0, 31]])
    assert result.gradients.bvals[[0, 31, 32]].tolist() == [0, 0, 1000]
    assert result.image.get_fdata()[..., 32].sum() > 1.05 * trace.sum()


def with_low_bs(path, low):
    bvals = np.array([*low, *BVALS[1:]])
    directions = np.vstack([fibres.spiral(len(low)), DIRECTIONS[1:]])
    return fibres.write(path, fibres.signal(bvals, directions), bvals, directions)


@pytest.mark.parametrize(
    ("low", "count"), [((55, 60, 65), 3), ((50, 60, 65), 3), ((0, 60, 70), 3), ((0, 60, 150), 1), ((0, 100, 100), 1)]
)
def test_b0s_may_lie_a_little_above_50_unless_low_shells_are_meant(tmp_path, low, count):
    gradients = read_diffusion(with_low_bs(tmp_path / "scan.nii", low)).gradients
    assert gradients.b0s.tolist() == list(range(count)) and gradients.bvals[:3].tolist() == list(low)


def test_a_b0_threshold_is_remembered_by_the_fit_and_can_be_given_later(fitted, run, tmp_path):
    path = with_low_bs(tmp_path / "a.nii", (100, 110))
    with_low_bs(tmp_path / "b.nii", (100, 100))
    (tmp_path / "dwi.csv").write_text("path,site\na.nii,a\nb.nii,b\n")
    with pytest.raises(murd.MurdError, match="lowest b is 100.*--b0-threshold"):
        fitted.apply(path)
    words = ["--method", "sh-interp", "--target", "b", "--workers", "1", "--b0-threshold", "120"]
    assert run("dwi", "fit", tmp_path / "dwi.csv", tmp_path / "fit", *words)[0] == 0
    fitted.save(tmp_path / "plain")
    for fit, *words in (["fit", "--directions", "target"], ["plain", "--b0-threshold", "120"]):
        assert run("dwi", "apply", tmp_path / fit, path, tmp_path / "out.nii", *words)[0] == 0
        assert np.loadtxt(tmp_path / "out.bval")[[0, 2]].tolist() == [100, 1000]
    np.testing.assert_array_equal(nib.load(tmp_path / "out.nii").dataobj[..., :2], nib.load(path).dataobj[..., :2])
    assert not fitted.apply_study(tmp_path / "dwi.csv", tmp_path / "all", b0_threshold=120, workers=1).failures


def test_a_named_file_and_eddys_vectors_come_before_those_beside(path):
    np.savetxt(path.with_name("mine.txt"), OTHER * [-1, 1, 1])
    np.savetxt(path.with_suffix(".b"), np.column_stack([DIRECTIONS, BVALS]))
    for ending in (".bval", ".bvec"):
        path.with_suffix(ending).rename(path.with_name(ending[1:] + "s"))
    np.testing.assert_allclose(
        read_diffusion(path, bvec=path.with_name("mine.txt")).gradients.directions, OTHER, atol=1e-6
    )
    path.with_name("mine.txt").rename(path.with_suffix(".eddy_rotated_bvecs"))
    np.testing.assert_allclose(read_diffusion(path).gradients.directions, OTHER, atol=1e-6)


def test_directions_come_from_the_named_file(cohort, path):
    fitted = murd.dwi.fit(cohort, method="sh-interp", target="b", workers=1)
    for ending in (".bval", ".bvec"):
        shutil.copy(path.with_suffix(ending), path.with_name(ending[1:] + "s"))
    np.savetxt(path.with_name("grad.txt"), np.column_stack([OTHER, BVALS]))
    np.testing.assert_allclose(fitted.apply(path, directions=path.with_name("grad.txt")).gradients.directions, OTHER)


@pytest.mark.parametrize("grid", ["input", 3])
def test_a_zero_sform_gives_way_to_the_qform(cohort, path, tmp_path, grid):
    header = nib.load(path).header
    header.set_qform(fibres.AFFINE, 1)
    header["srow_x"] = header["srow_y"] = header["srow_z"] = 0
    nib.Nifti1Image(DATA, None, header).to_filename(path)
    murd.dwi.fit(cohort, method="sh-interp", target="b", workers=1).apply(path, grid=grid).save(tmp_path / "out.nii")
    assert angle(read_diffusion(tmp_path / "out.nii").tensors[2], fibres.FIBRE) < 3


def test_a_bids_scan_inherits_the_tables_at_the_top(path, tmp_path):
    scan = tmp_path / "sub-1/dwi/sub-1_dwi.nii"
    scan.parent.mkdir(parents=True)
    path.rename(scan)
    for ending in (".bval", ".bvec"):
        path.with_suffix(ending).rename(tmp_path / f"dwi{ending}")
    np.testing.assert_allclose(read_diffusion(scan).gradients.directions, DIRECTIONS, atol=1e-6)


def test_nrrd_keys_give_the_fibre_through_the_measurement_frame(tmp_path):
    bvals, directions = fibres.table(20, (1000, 2000))
    frame = Rotation.from_euler("xyz", [20, 30, 40], degrees=True).as_matrix()  # its columns, in LPS
    vectors = (directions * [-1, -1, 1] * np.sqrt(bvals / 2000)[:, None]) @ frame
    header = {
        "space": "left-posterior-superior",
        "space directions": np.vstack([np.full(3, np.nan), np.diag([4.0, -4, 4])]),
        "measurement frame": frame.T,
        "DWMRI_b-value": "2000",
        **{f"DWMRI_gradient_{n:04}": " ".join(map(str, vector)) for n, vector in enumerate(vectors)},
    }
    nrrd.write(str(tmp_path / "scan.nrrd"), np.moveaxis(fibres.signal(bvals, directions, noise=0), -1, 0), header)
    scan = read_diffusion(tmp_path / "scan.nrrd")
    np.testing.assert_array_equal(scan.gradients.bvals, bvals)
    assert angle(scan.tensors[2], fibres.FIBRE) < 0.1


def test_a_dicom_folder_brings_its_gradients(tmp_path):
    samples = Path(nib.__file__).parent / "nicom/tests/data"
    for b in (0, 1000):
        # The samples end in their pixels, which nibabel has blanked.
        pixels = np.full(256 * 256, 1000 - b // 2, "<u2").tobytes()
        content = gzip.decompress((samples / f"siemens_dwi_{b}.dcm.gz").read_bytes())
        (tmp_path / f"{b}.dcm").write_bytes(content[: -len(pixels)] + pixels)
    gradients = read_diffusion(tmp_path).gradients
    np.testing.assert_allclose(gradients.bvals, [0, 1000], atol=10)
    assert abs(gradients.directions[1, 0]) > 0.99  # nibabel's own reader finds it along x too


def test_the_mask_keeps_a_dark_centre_and_leaves_out_a_bright_scalp(tmp_path):
    radius = 3 * np.linalg.norm(np.indices((60, 60, 30)) - np.reshape([29.5, 29.5, 0], (3, 1, 1, 1)), axis=0)
    brain = radius < 66
    head = (brain + 0.4 * ((radius > 75) & (radius < 81))) * (0.2 + (radius / 66) ** 2)
    bvals, directions = fibres.table(6)
    data = head[..., None] * np.exp(-bvals * 0.8e-3) + np.random.default_rng(0).rayleigh(0.01, (*head.shape, 7))
    path = fibres.write(tmp_path / "head.nii", np.float32(data), bvals, directions, np.diag([-3.0, 3, 3, 1]))
    np.testing.assert_array_equal(read_diffusion(path).mask, brain)


def test_the_noisy_rim_of_a_generously_stripped_scan_is_left_out(tmp_path):
    brain = fibres.anatomy()[0]
    rim = ndimage.binary_dilation(brain) & ~brain
    noise = np.random.default_rng(0).rayleigh(250, DATA.shape).clip(max=400) * rim[..., None] * np.exp(-BVALS / 1000)
    found = read_diffusion(fibres.write(tmp_path / "rim.nii", np.float32(DATA + noise), BVALS, DIRECTIONS)).mask[::-1]
    assert found[brain].all() and found[rim].mean() < 0.05


@pytest.mark.parametrize("name", ["siemens-prisma/ortho", "canon-v6.0/ortho"])
def test_a_real_mask_holds_the_deep_brain(real_scans, name):
    stem = Path(os.environ["MURD_DATA"], "dwi", name)
    found = read_diffusion(f"{stem}.nii.gz").mask
    given = read_diffusion(f"{stem}.nii.gz", f"{stem}_mask.nii.gz").mask
    assert 2 * (found & given).sum() / (found.sum() + given.sum()) > 0.93
    assert found[ndimage.binary_erosion(given, iterations=3)].mean() > 0.999


def test_a_glob_of_raw_scans_overwrites_none(fitted, run, path, tmp_path):
    fitted.save(tmp_path / "fit")
    second = fibres.write(tmp_path / "second.nii", DATA, BVALS, OTHER)
    raw = {file: file.read_bytes() for file in tmp_path.glob("second.*")}
    for out in (second, second.with_suffix(".nii.gz")):
        status, _, error = run("dwi", "apply", tmp_path / "fit", path, out)
        assert status == 2 and "--overwrite" in error
    assert raw == {file: file.read_bytes() for file in tmp_path.glob("second.*")}
    assert run("dwi", "apply", tmp_path / "fit", path, second, "--overwrite")[0] == 0
    assert run("dwi", "apply", tmp_path / "fit", path, second, "--save-mask", tmp_path / "mask.nii")[0] == 0
    np.testing.assert_array_equal(nib.load(tmp_path / "mask.nii").dataobj, fibres.anatomy()[0])
    # The first release wrote no mark.
    nib.Nifti1Image(DATA, fibres.AFFINE).to_filename(second)
    assert run("dwi", "apply", tmp_path / "fit", path, second)[0] == 0
    np.testing.assert_array_equal(nib.Nifti1Image.from_bytes((tmp_path / "second.nii.bak").read_bytes()).dataobj, DATA)
    np.testing.assert_array_equal(np.loadtxt(tmp_path / "second.bval.bak"), BVALS)
