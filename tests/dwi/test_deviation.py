"""Gradient-deviation images. The scans are simulated voxel by voxel, in the file's own axes, as FSL defines them."""

import json

import fibres
import nibabel as nib
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import murd
from murd.dwi.acquisition.deviation import voxel_tables
from murd.dwi.acquisition.reading import read_diffusion

SHAPE = (5, 4, 3)
OBLIQUE = nib.affines.from_matvec(Rotation.from_euler("xz", [0.3, 1.9]).as_matrix() * 2)
AFFINES = {"left-handed": fibres.AFFINE, "right-handed": np.diag([2.0, 2, 2, 1]), "oblique": OBLIQUE}


def two_pools(b, direction):
    along = (direction @ fibres.FIBRE) ** 2
    return 0.5 * np.exp(-b * (0.1e-3 + 1.5e-3 * along)) + 0.5 * np.exp(-b * (0.7e-3 + 1.2e-3 * along))


def write_scan(folder, affine, shells=(1000,), name="a"):
    """A scan with its grad_dev and mask; and the signal that linear gradients would have given."""
    bvals, bvecs = fibres.table(40, shells)
    volumes = np.random.default_rng(0).uniform(-0.06, 0.06, (*SHAPE, 9)).astype(np.float32)
    data = np.full((*SHAPE, len(bvals)), 1000, np.float32)
    for voxel in np.ndindex(SHAPE):
        xx, yx, zx, xy, yy, zy, xz, yz, zz = volumes[voxel]
        coil = np.array([[1 + xx, xy, xz], [yx, 1 + yy, yz], [zx, zy, 1 + zz]])
        for n in range(1, len(bvals)):
            length = np.linalg.norm(coil @ bvecs[n])
            data[voxel][n] *= two_pools(bvals[n] * length**2, coil @ bvecs[n] / length)
    for suffix, content in (("", data), ("_dev", volumes), ("_mask", np.ones(SHAPE, np.uint8))):
        nib.Nifti1Image(content, affine).to_filename(folder / f"{name}{suffix}.nii")
    np.savetxt(folder / f"{name}.bval", bvals[None])
    np.savetxt(folder / f"{name}.bvec", bvecs.T)
    return data, 1000 * two_pools(bvals, bvecs)


def read(folder, grad_dev):
    return read_diffusion(folder / "a.nii", folder / "a_mask.nii", grad_dev=grad_dev)


def test_a_voxels_table_by_hand():
    matrix = np.array([[[1.1, 0, 0], [0, 1, 0.75], [0, 0, 1]]])
    relative_b, directions = voxel_tables(matrix, np.eye(3))
    np.testing.assert_allclose(relative_b, [[1.21, 1, 1.5625]])
    np.testing.assert_allclose(directions, [[[1, 0, 0], [0, 1, 0], [0, 0.6, 0.8]]])


@pytest.mark.parametrize("affine", AFFINES.values(), ids=list(AFFINES))
def test_every_voxel_is_brought_to_the_nominal_table(tmp_path, affine):
    measured, nominal = write_scan(tmp_path, affine, (1000, 3000))
    corrected = read(tmp_path, tmp_path / "a_dev.nii").scan.data
    assert (corrected[..., 0] == 1000).all()
    for shell in (slice(1, 41), slice(41, 81)):
        before, after = (np.abs(data - nominal)[..., shell].mean() for data in (measured, corrected))
        assert after < 0.2 * before


def test_a_deviation_of_zero_changes_nothing(tmp_path):
    write_scan(tmp_path, fibres.AFFINE)
    zeros = nib.Nifti1Image(np.zeros((*SHAPE, 9), np.float32), fibres.AFFINE)
    assert np.array_equal(read(tmp_path, zeros).scan.data, read(tmp_path, None).scan.data)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda volumes: volumes[..., :6], "is no gradient-deviation image"),
        (lambda volumes: volumes[..., 0], "is no gradient-deviation image"),
        (lambda volumes: volumes[1:], "is not on the grid of .*a.nii"),
        (lambda volumes: 100 * volumes, "has a gradient deviation of .* not in per cent"),
        (lambda volumes: volumes + np.eye(3).ravel(), "has a gradient deviation of .* without the identity"),
        (lambda volumes: np.where(volumes > 0.05, np.nan, volumes), r"has \d+ value.* NaN"),
        (lambda volumes: np.nan * volumes, "is empty"),
    ],
)
def test_a_wrong_image_is_named(tmp_path, change, message):
    write_scan(tmp_path, fibres.AFFINE)
    volumes = nib.load(tmp_path / "a_dev.nii").get_fdata()
    nib.Nifti1Image(change(volumes), fibres.AFFINE).to_filename(tmp_path / "wrong.nii")
    with pytest.raises(murd.MurdError, match=f"wrong.nii {message}"):
        read(tmp_path, tmp_path / "wrong.nii")


def test_a_map_takes_no_deviation(tmp_path):
    nib.Nifti1Image(np.full(SHAPE, 0.4, np.float32), fibres.AFFINE).to_filename(tmp_path / "fa.nii")
    with pytest.raises(murd.MurdError, match="fa.nii is a map, but grad_dev"):
        read_diffusion(tmp_path / "fa.nii", grad_dev=tmp_path / "fa.nii")


def test_the_tables_column_reaches_the_fit_a_cohort_and_the_command(run, tmp_path):
    measured, nominal = write_scan(tmp_path, fibres.AFFINE)
    write_scan(tmp_path, fibres.AFFINE, name="b")
    nib.Nifti1Image(np.float32(nominal + 0 * measured), fibres.AFFINE).to_filename(tmp_path / "b.nii")
    table = tmp_path / "dwi.csv"
    table.write_text("path,site,mask,grad_dev\na.nii,a,a_mask.nii,a_dev.nii\nb.nii,b,b_mask.nii,\n")
    fitted = murd.dwi.fit(table, method="mica", target="b", workers=1)
    output = fitted.apply_study(table, tmp_path / "out", site="a", workers=1).outputs[tmp_path / "a.nii"]
    assert np.abs(nib.load(output).get_fdata() - nominal).mean() < 0.2 * np.abs(measured - nominal).mean()
    assert json.loads(output.with_name("a_murd.json").read_text())["GradDevSHA256"]
    scan = {"scan": tmp_path / "a.nii", "mask": tmp_path / "a_mask.nii"}
    result = fitted.apply(**scan, grad_dev=tmp_path / "a_dev.nii")
    np.testing.assert_allclose(result.image.get_fdata(), nib.load(output).get_fdata())
    fitted.save(tmp_path / "fit")
    flags = ["--mask", scan["mask"], "--grad-dev", tmp_path / "a_dev.nii"]
    assert run("dwi", "apply", tmp_path / "fit", scan["scan"], tmp_path / "one.nii", *flags)[0] == 0
    np.testing.assert_allclose(nib.load(tmp_path / "one.nii").get_fdata(), result.image.get_fdata())
    with pytest.raises(murd.MurdError, match="overwrite the input"):
        result.save(tmp_path / "a_dev.nii", overwrite=True)
    with pytest.warns(murd.MurdWarning, match="a.nii has no grad_dev, but the fit was made with"):
        fitted.apply(**scan)
    table.write_text("path,site,mask\na.nii,a,a_mask.nii\nb.nii,b,b_mask.nii\n")
    with pytest.warns(murd.MurdWarning, match="may correct that twice"):
        murd.dwi.fit(table, method="mica", target="b", workers=1).apply(**scan, grad_dev=tmp_path / "a_dev.nii")
    table.write_text(
        "path,site,mask,grad_dev\na.nii,a,a_mask.nii,a_dev.nii\nb.nii,a,b_mask.nii,\nb.nii,b,b_mask.nii,\n"
    )
    with pytest.warns(murd.MurdWarning, match="line 3, has no grad_dev, but other scans of a do"):
        murd.dwi.fit(table, method="mica", target="b", workers=1)
