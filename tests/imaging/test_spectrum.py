import numpy as np
import pytest
from scipy import fft, ndimage

from murd.imaging import cosines, spectrum
from murd.imaging.slices import cut_blocks

RNG = np.random.default_rng(0)
NOISE = RNG.standard_normal((40, *spectrum.SHAPE), np.float32)
WINDOW = spectrum.taper(spectrum.SHAPE)


def kept(blocks):
    """The blocks' spectrum, after its way through a style's numbers."""
    found = spectrum.typical_spectrum(blocks, WINDOW)
    return spectrum.from_numbers(np.concatenate([spectrum.smooth_numbers(found), spectrum.profile_numbers(found)]))


def test_the_transform_is_scipys():
    volume = RNG.random((7, 10, 13), np.float32)
    np.testing.assert_allclose(cosines.transform(volume), fft.dctn(volume, norm="ortho"), atol=1e-5)
    np.testing.assert_allclose(cosines.transform_back(cosines.transform(volume)), volume, atol=1e-5)


def test_white_noise_has_its_variance_at_every_frequency_beyond_the_windows_own():
    found = spectrum.typical_spectrum(0.1 * NOISE, WINDOW)
    np.testing.assert_allclose(spectrum.in_bands(found[3:-3, 3:-3, 3:-3]), np.log(0.01), atol=0.1)


def test_a_blur_along_one_axis_is_measured_as_gausss_formula_gives_it():
    loss = kept(ndimage.gaussian_filter1d(NOISE, 0.8, 2)) - kept(NOISE)
    frequencies = np.array([4, 8, 12]) / 48
    np.testing.assert_allclose(loss[8, [4, 8, 12], 8], -((2 * np.pi * 0.8 * frequencies) ** 2), atol=0.15)
    np.testing.assert_allclose(loss[[4, 12, 20], 0, 8], 0, atol=0.15)


def test_the_ratio_of_two_spectra_is_the_filter_between_them():
    blurred = ndimage.gaussian_filter(NOISE, (0, 0.7, 0, 0.5))
    result = cosines.filtered(NOISE, kept(blurred) - kept(NOISE))
    assert np.std(result - blurred) < 0.08 * np.std(blurred)


def test_a_volume_is_filtered_as_a_block_is_on_any_number_of_threads(monkeypatch):
    rng = np.random.default_rng(1)
    volume, gains = rng.random((17, 30, 41), np.float32), rng.uniform(-2, 1, spectrum.SHAPE)
    results = []
    for threads in "13":
        monkeypatch.setenv("OMP_NUM_THREADS", threads)
        results.append(cosines.filtered_volume(volume, gains))
    np.testing.assert_array_equal(*results)
    np.testing.assert_allclose(results[0], cosines.filtered(volume[None], gains)[0], atol=1e-5)


def test_coloured_noise_has_the_variance_and_the_grain_that_were_asked_for():
    blurred = ndimage.gaussian_filter1d(NOISE, 0.9, 3)[..., 4:-4]
    gauss = np.broadcast_to(-((2 * np.pi * 0.9 * cosines.frequencies(24)) ** 2), spectrum.SHAPE)
    drawn = cosines.coloured_noise(gauss, (1, 50, 60, 200), RNG)
    assert drawn.std() == pytest.approx(blurred.std(), rel=0.03)
    for axis in (2, 3):
        assert np.diff(drawn, axis=axis).std() == pytest.approx(np.diff(blurred, axis=axis).std(), rel=0.03)


def test_a_few_blocks_with_a_bright_vessel_do_not_decide_the_spectrum():
    with_vessels = NOISE.copy()
    with_vessels[:4, 12, 12] += 100
    np.testing.assert_allclose(spectrum.in_bands(kept(with_vessels)), spectrum.in_bands(kept(NOISE)), atol=1)


def test_blocks_stay_within_the_volume_and_a_thin_one_is_mirrored():
    volume = np.arange(2 * 6 * 6).reshape(2, 6, 6)
    (block,) = cut_blocks(volume, np.array([[0, 0, 5]]), (3, 4, 4))
    np.testing.assert_array_equal(block, volume[[0, 1, 1], :4, 2:])
