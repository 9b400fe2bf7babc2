"""The power spectrum of blocks of a brain, and the few numbers that a style keeps of it.

A spectrum is an array of logarithms of power, one for each frequency of a cube of SIDE voxels.
"""

from functools import cache
from typing import Any

import numpy as np

from murd.imaging.cosines import along_axes, frequencies, radii, tents, transform

SIDE = 24  # a smaller cube smears the edge of k-space, and a larger one finds no room within a brain
SHAPE = (SIDE,) * 3
RADII = radii(SHAPE)
# A spectrum is kept as a smooth shape in three dimensions, and a finer profile along each axis for k-space's edge.
_SMOOTH_KNOTS = np.linspace(0, 0.5, 4)
_PROFILE_KNOTS = np.linspace(0, 0.5, 13)
SMOOTH_NUMBERS = len(_SMOOTH_KNOTS) ** 3
PROFILE_NUMBERS = 3 * len(_PROFILE_KNOTS)
_NEAR_AXIS = 0.33  # cycles per voxel; a profile is that of the frequencies this near its axis, where the power is
_BAND_KNOTS = np.array([0.1, 0.24, 0.38])  # of the coarse bands in which networks and losses see a spectrum
BANDS = len(_BAND_KNOTS) ** 3
_KNEE = 0.08  # cycles per voxel; beyond it, a brain's power falls with about the third power of frequency
FAINTEST = 1e-8  # a power below this, with white matter at 1, is rounding


def taper(shape: tuple[int, ...]) -> np.ndarray:
    """Hann's window."""
    return np.einsum("i,j,k", *(np.sin(np.pi * (np.arange(n) + 0.5) / n) ** 2 for n in shape)).astype(np.float32)


def periodograms(blocks: Any, windows: Any, ops: Any = np) -> Any:
    """The power at every frequency of each block, within its window. White noise gives its variance."""

    def mean(values: Any) -> Any:
        return ops.mean(values, axis=(-3, -2, -1), keepdims=True)

    level = mean(blocks * windows) / (mean(windows) + FAINTEST)
    return transform((blocks - level) * windows, ops) ** 2 / (mean(windows**2) + FAINTEST)


def typical_spectrum(blocks: np.ndarray, windows: np.ndarray) -> np.ndarray:
    """The blocks' mean shape at their median strength, so that a few with a vessel or a lesion do not decide it."""
    power = periodograms(blocks, windows)
    rows = power.reshape(len(blocks), -1)
    strengths = rows @ _whitening(blocks.shape[1:]).ravel() + FAINTEST
    return np.log((np.median(strengths) / strengths / len(blocks)) @ rows + FAINTEST).reshape(blocks.shape[1:])


def smooth_numbers(spectrum: np.ndarray) -> np.ndarray:
    """Its smooth shape, by least squares. A thick slice's spectrum counts for every frequency across slices."""
    return along_axes(spectrum, [_fitting(size) for size in spectrum.shape]).ravel()


def profile_numbers(spectrum: np.ndarray) -> np.ndarray:
    """What the smooth shape leaves along each axis."""
    rest = spectrum - from_numbers(smooth_numbers(spectrum))
    weights = np.exp(-frequencies(SIDE) / _NEAR_AXIS)
    weights /= weights.sum()
    profiles = [np.moveaxis(rest, axis, 0) @ weights @ weights for axis in range(3)]
    return (profiles @ np.linalg.pinv(tents(_PROFILE_KNOTS, SIDE)).T).ravel()


def from_numbers(numbers: np.ndarray) -> np.ndarray:
    """The spectrum of SMOOTH_NUMBERS, which PROFILE_NUMBERS may follow."""
    smooth, profiles = np.split(numbers.astype(np.float32), [SMOOTH_NUMBERS])
    to_smooth, to_profile = _expansions()
    spectrum = along_axes(smooth.reshape((len(_SMOOTH_KNOTS),) * 3), [to_smooth] * 3)
    return spectrum + sum(np.ix_(*(profiles.reshape(3, -1) @ to_profile.T))) if len(profiles) else spectrum


def in_bands(spectrum: np.ndarray) -> np.ndarray:
    """Its mean in each of the BANDS."""
    return along_axes(spectrum, [_band_means(size) for size in spectrum.shape]).ravel()


def band_powers(blocks: Any, windows: Any, floor: float, ops: Any = np) -> Any:
    """Shape (block, band): the logarithm of each block's own power in the BANDS. `floor` is the least that counts."""
    shape = tuple(blocks.shape[1:])
    means = [_band_means(size) for size in shape]
    weights = _whitening(shape)
    powers = along_axes(periodograms(blocks, windows, ops) * weights, means, ops) / along_axes(weights, means)
    return ops.log(ops.reshape(powers, (-1, BANDS)) + floor)


@cache
def _whitening(shape: tuple[int, ...]) -> np.ndarray:
    """Weights under which the lowest frequencies do not outweigh all others."""
    return (radii(shape) ** 2 + np.float32(_KNEE**2)) ** 1.5


@cache
def _fitting(size: int) -> np.ndarray:
    if size == 1:
        return np.ones((len(_SMOOTH_KNOTS), 1), np.float32)
    return np.linalg.pinv(tents(_SMOOTH_KNOTS, size))


@cache
def _expansions() -> tuple[np.ndarray, np.ndarray]:
    return tents(_SMOOTH_KNOTS, SIDE), tents(_PROFILE_KNOTS, SIDE)


@cache
def _band_means(size: int) -> np.ndarray:
    shares = tents(_BAND_KNOTS, size).T
    return shares / shares.sum(1, keepdims=True)
