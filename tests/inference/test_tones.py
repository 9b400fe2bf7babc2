"""Pipeline 3 follows the tone that a scanner gives the cortex, and leaves the one that atrophy gives it."""

import nibabel as nib
import numpy as np
import phantoms
import pytest
from hypothesis import given
from hypothesis import strategies as st
from phantoms import voxels
from scipy import ndimage

import murd
from murd.imaging.contrasts import T1W
from murd.inference.v3.tones import curve_between

TONES = np.array([0.2, 0.42, 0.55, 0.63, 0.71, 0.78, 1.03])
RAMP = np.linspace(0, 2, 401, dtype=np.float32)[None]
PERCENTILES = [5, 15, 30, 50, 70]


def test_the_curve_meets_tones_that_a_smooth_curve_moved():
    def scanner(x):
        return x - 0.05 * np.sin(np.pi * np.minimum(x / T1W.standard.grey, 1))

    np.testing.assert_allclose(curve_between(TONES, scanner(TONES), T1W)(TONES[None])[0], scanner(TONES), atol=0.005)
    np.testing.assert_allclose(curve_between(TONES, TONES, T1W)(RAMP), RAMP, atol=1e-6)


@given(st.lists(st.floats(-0.1, 0.1), min_size=6, max_size=6))
def test_no_tones_make_the_curve_steep_or_flat_or_move_white_matter(shifts):
    curved = curve_between(TONES, TONES + [*shifts, 0], T1W)(RAMP)[0]
    slopes = np.diff(curved) / np.diff(RAMP[0])
    assert curved[0] == 0 and slopes.min() > 0.5 and slopes.max() < 1.7
    assert np.interp(1, RAMP[0], curved) == pytest.approx(1, abs=0.04)


def person_of(model, real_scans, site):
    """With white matter at 1, and where the brain's inside is."""
    row = next(row for row in real_scans if (row.site, row.split, row.contrast) == (site, "test", "t1w"))
    even = model.harmonize(row.path, to="siemens-3t", strength=0)
    data = voxels(even) / 1000 * (voxels(nib.load(row.mask)) > 0 if row.mask else 1)
    return data, even.affine, ndimage.binary_erosion(data > 0, iterations=3)


@pytest.fixture(scope="module")
def person(model, real_scans):
    return person_of(model, real_scans, "siemens-1.5t")


def sent(model, person, data):
    _, affine, inner = person
    return voxels(model.harmonize(nib.Nifti1Image(np.float32(data), affine), to="siemens-3t"))[inner] / 1000


@pytest.mark.slow
def test_a_scanner_that_bends_the_tone_elsewhere_is_followed_better_than_by_the_anchors(model, person):
    data = person[0]
    other = np.interp(data, [0, 0.19, 0.55, 1, 9], [0, 0.13, 0.73, 1, 5.8])
    gaps = []
    for one in (model, murd.load("t1w@2")):
        first, second = (np.percentile(sent(one, person, x), PERCENTILES) for x in (data, other))
        gaps.append(np.abs(first - second).mean())
    assert gaps[0] < 0.85 * gaps[1]  # part of this bend is the pattern of atrophy, which is left alone


def share_of_fluid_kept(model, person, widen):
    """`widen` gives a thinned copy. Fluid is what is darker than the darkest 15 % of the healthy brain."""
    data, _, inner = person
    thinned = np.maximum(widen(data), 0.05 * data)

    def fluid_gained(healthy, thin):
        return np.mean(thin < np.percentile(healthy, 15)) - 0.15

    after = fluid_gained(sent(model, person, data), sent(model, person, thinned))
    return after / fluid_gained(data[inner], thinned[inner])


def wider_sulci(data):
    fluid = np.maximum(0.52 - data, 0) * (data > 0)
    return data - 0.4 * (ndimage.grey_dilation(fluid, footprint=ndimage.generate_binary_structure(3, 1)) - fluid)


@pytest.mark.slow
@pytest.mark.parametrize("site", ["siemens-3t", "philips-3t"])
def test_most_of_wider_sulci_is_kept_also_in_a_patient_of_the_target_itself(model, real_scans, site):
    assert share_of_fluid_kept(model, person_of(model, real_scans, site), wider_sulci) == pytest.approx(1, abs=0.35)


@pytest.mark.slow
@pytest.mark.xfail(raises=AssertionError, reason="in a soft scan, it looks like a sharper scanner of higher contrast")
def test_most_of_a_simulated_atrophy_is_kept(model, person):
    def darker_cortex(data):
        fluid = np.maximum(0.6 - data, 0) * (data > 0)
        return data - 0.4 * (ndimage.grey_dilation(fluid, size=(1, 3, 3)) - fluid)

    assert share_of_fluid_kept(model, person, darker_cortex) == pytest.approx(1, abs=0.35)


def test_a_scan_guided_by_itself_keeps_its_tone(model):
    head = phantoms.head()
    guided, untouched = (voxels(model.harmonize(head, reference=head, strength=x)) for x in (1, 0))
    np.testing.assert_allclose(guided, untouched, atol=0.5)
    even = voxels(model.harmonize(head, to="philips-3t", strength=0))
    np.testing.assert_allclose(guided / guided.mean(), even / even.mean(), atol=2e-3)
