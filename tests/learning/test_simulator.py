import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from murd.imaging.contrasts import FLAIR, T1W, T2W
from murd.learning.structural.anatomy import vary_anatomy
from murd.learning.structural.simulator import Scanner

RNG = np.random.default_rng(0)


def flat(value):
    return np.full((4, 11, 40, 40), value, np.float32)


@pytest.mark.parametrize(("contrast", "grey", "expected"), [(T1W, 0.7, 0.55), (T2W, 1.3, 1.45), (FLAIR, 1.3, 1.45)])
def test_contrast_moves_grey_matter_and_leaves_white(contrast, grey, expected):
    scanner = Scanner(grey_gain=1.5)
    halfway = scanner.scan(flat((grey + 1) / 2), 0.3, contrast, RNG)[0].mean()
    assert halfway == pytest.approx((expected + 1) / 2, abs=0.003)
    # The tone curve's corners are rounded over 1/12 of white matter, which moves each by 1/96 of its change in slope.
    assert scanner.scan(flat(grey), 0.3, contrast, RNG)[0].mean() == pytest.approx(expected, abs=0.01)
    assert scanner.scan(flat(1), 0.3, contrast, RNG)[0].mean() == pytest.approx(1, abs=0.01)


def test_noise_has_the_stated_size_whatever_its_grain():
    clean, noisy = Scanner(noise=0.05, grain=(0.5, 0.0, 0.8)).scan(flat(1), 0.3, T1W, RNG)
    assert (noisy - clean).std() == pytest.approx(0.05, rel=0.05)


def test_blur_has_the_stated_variance():
    sheet = flat(0)
    sheet[:, :, 20] = 1
    profile = Scanner(blur=(0, 0.5, 0)).scan(sheet, 0.3, T1W, RNG)[0][0, 0, :, 0]
    assert np.sum(profile * (np.arange(34) - 17) ** 2) == pytest.approx(0.5, abs=0.02)


@given(st.integers(0, 10**6), st.sampled_from([T1W, T2W, FLAIR]), st.sampled_from([1, 11]), st.floats(0.03, 0.9))
def test_any_drawn_person_and_scanner_give_a_usable_scan(seed, contrast, slices, grey_step):
    rng = np.random.default_rng(seed)
    blocks = vary_anatomy(3 * rng.random((2, slices, 20, 20), np.float32), grey_step, contrast, rng)
    for scan in Scanner.draw(rng).scan(blocks, grey_step, contrast, rng):
        assert scan.shape == (2, max(slices - 6, 1), 14, 14)
        assert np.isfinite(scan).all() and scan.min() >= 0
