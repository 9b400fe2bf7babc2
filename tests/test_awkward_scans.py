"""Scans as researchers have them give the clean scan's result, and outputs have none of the usual faults."""

import nibabel as nib
import numpy as np
import phantoms
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

from murd import MurdError, MurdWarning

LABELS = phantoms.tissue_labels()
BRAIN, CLEAN = LABELS > 0, phantoms.voxels(phantoms.brain())
SITE = "philips-3t"


def harmonized(model, data, affine=None, **options):
    image = nib.Nifti1Image(data, np.eye(4) if affine is None else affine)
    return phantoms.voxels(model.harmonize(image, to=SITE, **options))


@pytest.fixture(scope="module")
def clean(model):
    return harmonized(model, CLEAN)


def with_voxels(data, value, places):
    data = data.copy()
    data[tuple(np.transpose(places))] = value
    return data


SPOTS = [(28, 20, 24), (15, 40, 20), (36, 36, 33)]
VARIANTS = {
    "tiny range": CLEAN * 1e-12,
    "huge range": CLEAN * 1e15,
    "float64": CLEAN.astype(float),
    "z-scored": (CLEAN - CLEAN.mean()) / CLEAN.std(),
    "from -1 to 1": 2 * CLEAN / CLEAN.max() - 1,
    "raised": CLEAN + 1024,
    "NaN background": np.where(BRAIN, CLEAN, np.nan),
    "infinite voxels": with_voxels(CLEAN, np.inf, SPOTS),
    "negative voxels": with_voxels(CLEAN, -40, [*SPOTS, (1, 1, 1)]),
    "hot voxels": with_voxels(CLEAN, 1e7, SPOTS),
    "a hot voxel in the air": with_voxels(CLEAN, 1e7, [(1, 1, 1)]),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_intensities_do_not_matter(model, clean, name):
    result = harmonized(model, VARIANTS[name])
    assert np.isfinite(result).all() and result.min() == 0
    assert np.abs(result - clean)[with_voxels(BRAIN, False, SPOTS)].mean() < 5


def test_z_scores_within_the_brain_alone_are_announced(model, clean):
    with pytest.warns(MurdWarning, match="true zero is lost"):
        result = harmonized(model, (CLEAN - CLEAN[BRAIN].mean()) / CLEAN[BRAIN].std() * BRAIN)
    assert not result[~BRAIN].any() and np.abs(result - clean)[BRAIN].mean() < 50


@pytest.mark.parametrize("kind", ["probabilities", "labels", "holes", "another grid"])
def test_any_kind_of_mask_gives_the_same(model, clean, kind):
    mask = {
        "probabilities": nib.Nifti1Image(0.1 + 0.8 * BRAIN, np.eye(4)),
        "labels": nib.Nifti1Image((LABELS * 17).astype(np.int16), np.eye(4)),
        "holes": nib.Nifti1Image(with_voxels(BRAIN, False, SPOTS).astype(np.uint8), np.eye(4)),
        "another grid": nib.Nifti1Image(BRAIN.astype(np.uint8), np.eye(4)).slicer[2:, ::-1],
    }[kind]
    np.testing.assert_allclose(harmonized(model, CLEAN, mask=mask), clean, atol=0.5)


def test_an_empty_mask_is_refused(model):
    with pytest.raises(MurdError, match="is empty"):
        harmonized(model, CLEAN, mask=nib.Nifti1Image(0 * CLEAN, np.eye(4)))


def test_the_output_file_has_none_of_the_usual_faults(run, tmp_path, clean):
    oblique = nib.affines.from_matvec(Rotation.from_euler("x", 15, degrees=True).as_matrix(), [9, -4, 2])
    image = nib.Nifti1Image(CLEAN, oblique).as_reoriented([[2, -1], [0, -1], [1, 1]])
    image.set_data_dtype(np.int16)  # stored with a scale factor
    image.set_sform(image.affine, "mni")
    image.to_filename(tmp_path / "in.nii")
    assert run("harmonize", tmp_path / "in.nii", tmp_path / "out.nii.gz", "--to", SITE)[0] == 0

    before, after = nib.load(tmp_path / "in.nii"), nib.load(tmp_path / "out.nii.gz")
    assert before.dataobj.slope != 1 and after.shape == before.shape, "cropped"
    assert after.header["sform_code"] == 4 and np.array_equal(after.get_sform(), before.get_sform()), "sform dropped"
    result = phantoms.voxels(nib.as_closest_canonical(after))
    assert np.abs(result - clean)[BRAIN].mean() < 3, "an axis was flipped, or the scale factor lost"
    assert np.mean(result[BRAIN] == result[BRAIN].round()) < 0.01, "rounded"
    assert result.min() >= 0, "negative"
    fluid = LABELS == phantoms.CSF
    rim = fluid & ndimage.binary_erosion(LABELS != phantoms.GREY) & ~ndimage.binary_erosion(BRAIN)
    pure = ndimage.binary_erosion(fluid, iterations=2)
    assert result[~BRAIN].max() < 1 and result[rim].mean() < 1.1 * result[pure].mean(), "a halo"


@pytest.fixture(scope="module")
def head(model, real_scans):
    row = next(row for row in real_scans if (row.site, row.split, row.contrast) == ("siemens-3t", "test", "t1w"))
    image, mask = (nib.as_closest_canonical(nib.load(path)) for path in (row.path, row.mask))
    data = phantoms.voxels(image)
    return (
        data,
        image.affine,
        ndimage.binary_erosion(phantoms.voxels(mask) > 0, iterations=3),
        harmonized(model, data, image.affine),
    )


@pytest.mark.parametrize(
    "kind", ["defaced", "zero air", "long neck", "z-scored", "hot voxels", "top only", "thick sagittal"]
)
def test_a_real_head_survives(model, head, kind):
    data, affine, brain, expected = head
    data, limit, part = data.copy(), 15, np.s_[:]
    if kind == "defaced":
        data[:, -data.shape[1] // 4 :, : data.shape[2] // 4] *= ndimage.binary_dilation(brain, iterations=6)[
            :, -data.shape[1] // 4 :, : data.shape[2] // 4
        ]
    elif kind == "zero air":
        data *= ndimage.binary_fill_holes(ndimage.gaussian_filter(data, 2) > 0.15 * np.median(data[brain]))
    elif kind == "long neck":
        data, part = np.pad(data, [(0, 0), (0, 0), (110, 0)], "edge"), np.s_[:, :, 110:]
    elif kind == "z-scored":
        data = (data - data.mean()) / data.std()
    elif kind == "hot voxels":
        data[2, 2:9, 2] = 1e9
    elif kind == "top only":
        data, brain, expected, limit = *(a[:, :, a.shape[2] // 2 :] for a in (data, brain, expected)), 35
    else:
        data, brain, expected = (
            a[: len(a) // 5 * 5].reshape(-1, 5, *a.shape[1:]).mean(1) for a in (data, brain, expected)
        )
        affine, brain, limit = affine @ np.diag([5, 1, 1, 1]), brain == 1, 60
    assert np.abs(harmonized(model, data, affine)[part] - expected)[brain].mean() < limit
