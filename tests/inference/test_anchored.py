"""Models with anchors take the scanner out of a brain and leave the person in."""

from dataclasses import replace

import nibabel as nib
import numpy as np
import phantoms
import pytest
from phantoms import voxels
from scipy import ndimage

import murd
from murd.imaging.appearance import FEATURES

SITE = "philips-3t"
ATROPHY_LOST = {"t1w@2": 0.3, "t1w@3": 0.36}  # at most; version 3 matches the cortex's tone, which atrophy moves too


@pytest.fixture(scope="module", params=ATROPHY_LOST)
def label(request):
    return request.param


@pytest.fixture(scope="module")
def model(label):
    return murd.load(label)


def scanned(brain, power=1.0):
    """The template on a simulated scanner. A power below 1 lowers the contrast."""
    noise = np.random.default_rng(0).normal(0, 0.02, brain.shape)
    return nib.Nifti1Image(np.float32(900 * np.abs(brain**power + noise) * (brain > 0)), np.eye(4))


@pytest.fixture(scope="module")
def brain():
    data = voxels(phantoms.template_brain())
    return data / np.percentile(data[data > 0], 85)


@pytest.fixture(scope="module")
def inner(brain):
    return ndimage.binary_erosion(brain > 0, iterations=4)


@pytest.fixture(scope="module")
def healthy(model, brain):
    return voxels(model.harmonize(scanned(brain), to=SITE))


def test_a_fixed_threshold_finds_the_same_white_matter_on_two_scanners(model, brain, inner, healthy):
    other = scanned(brain, 0.65)
    before = [np.mean(voxels(scan)[inner] > 0.85 * 900) for scan in (scanned(brain), other)]
    after = [np.mean(data[inner] > 850) for data in (healthy, voxels(model.harmonize(other, to=SITE)))]
    assert abs(before[0] - before[1]) > 0.05
    assert abs(after[0] - after[1]) < 0.015


def test_simulated_atrophy_is_kept_without_a_source(label, model, brain, inner, healthy):
    fluid = np.maximum(0.65 - brain, 0) * (brain > 0)
    thin = np.maximum(brain - (ndimage.grey_dilation(fluid, size=3) - fluid), 0.02) * (brain > 0)
    pairs = (voxels(scanned(brain)), voxels(scanned(thin))), (healthy, voxels(model.harmonize(scanned(thin), to=SITE)))
    planted, found = (np.mean(ill[inner] < np.percentile(well[inner], 10)) - 0.1 for well, ill in pairs)
    assert planted > 0.03 and found == pytest.approx(planted, rel=ATROPHY_LOST[label])


def test_a_strong_bias_field_leaves_the_result_as_it_was(model, brain, inner, healthy):
    radius = np.sqrt(
        sum((axis - size / 2) ** 2 for axis, size in zip(np.indices(brain.shape), brain.shape, strict=True))
    )
    bright_centre = nib.Nifti1Image(np.float32(voxels(scanned(brain)) * (0.4 + np.exp(-(radius**2) / 4000))), np.eye(4))
    assert np.abs(voxels(model.harmonize(bright_centre, to=SITE)) - healthy)[inner].mean() < 30


def test_the_models_grid_keeps_the_anchors_in_place(model, brain, inner, healthy):
    coarse = nib.Nifti1Image(voxels(scanned(brain))[:, ::-1], np.diag([1, -1.0, 1.02, 1]))
    result = nib.as_closest_canonical(model.harmonize(coarse, to=SITE, grid="model"))
    quantiles = [np.percentile(data[data > 300], [25, 50, 75]) for data in (healthy, voxels(result))]
    np.testing.assert_allclose(*quantiles, atol=15)


def test_a_thin_scan_is_not_blurred_by_the_step_between_two_thick_sites():
    model = murd.load("t2w@2")
    source = model.style("ms-clinic")
    softer = np.array(source.vector) - [name.endswith("sharpness") for name in (*FEATURES, *"abcde")]
    scan = phantoms.t2_brain()
    stayed, moved = (
        voxels(model.harmonize(scan, to=target, source=source))
        for target in (source, replace(source, vector=tuple(softer)))
    )
    np.testing.assert_array_equal(moved, stayed)


@pytest.mark.parametrize("label", ["t2w@2", "t2w@3"])
def test_real_lesions_keep_their_volume_in_a_thin_slice_t2w_scan(real_scans, label):
    folder = next(path for path in real_scans[0].path.parents if (path / "odd").is_dir()) / "odd"
    scan, lesions = nib.load(folder / "ms-3d-t2.nii.gz"), voxels(nib.load(folder / "ms-3d-lesions.nii.gz")) > 0
    near = ndimage.binary_dilation(lesions, iterations=1)
    around = ndimage.binary_dilation(near, iterations=2) & ~near
    model = murd.load(label)

    def volume(**options):
        data = voxels(model.harmonize(scan, **options))
        return np.sum(data[near] > (np.median(data[lesions]) + np.median(data[around])) / 2)

    before = volume(to=model.sites[0], strength=0)
    for site in model.sites:
        assert volume(to=site) == pytest.approx(before, rel=0.1)
