"""Simulated scanners: tissue contrast, sharpness along each axis, and noise, applied to real anatomy.

Blocks have shape (crop, slice, row, column). Each comes with MARGIN extra voxels per side, which filters use up.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from murd.imaging.contrasts import Contrast
from murd.inference.preprocess import BRIGHTEST

MARGIN = 3
_TONE_STEPS = 500  # per unit of intensity
_BRIGHTEST_DARK_FLUID = 0.75  # of the darker tissue, so that the two stay apart
_FREQUENCIES = np.linspace(0, np.pi, 33)


@dataclass(frozen=True)
class Scanner:
    grey_gain: float = 1.0  # on the distance from white matter to grey
    fluid_gain: float = 1.0
    bright_gain: float = 1.0  # on what lies beyond white matter, such as vessels
    white_level: float = 1.0
    blur: tuple[float, ...] = (0.0, 0.0, 0.0)  # variance per axis, in voxels²; negative sharpens
    cutoff: tuple[float, ...] = (0.0, 0.0, 0.0)  # further loss of the finest detail only
    noise: float = 0.0
    grain: tuple[float, ...] = (0.0, 0.0, 0.0)  # the blur of the noise

    @classmethod
    def draw(cls, rng: np.random.Generator) -> "Scanner":
        blur = rng.normal(0.03, 0.22) + rng.normal(0, 0.12, 3) + (rng.random() < 0.1) * rng.uniform(0, 0.8)
        cutoff = rng.uniform(-0.2, 1.5, 3) * (rng.random(3) < 0.5)
        return cls(
            grey_gain=float(np.exp(rng.normal(-0.03, 0.2))),
            fluid_gain=float(np.exp(rng.normal(0, 0.3))),
            bright_gain=float(np.exp(rng.normal(0, 0.12))),
            white_level=rng.normal(1, 0.005),
            blur=tuple(np.maximum(blur, -0.35 - cutoff / 2)),
            cutoff=tuple(cutoff),
            noise=float(np.exp(rng.uniform(np.log(0.008), np.log(0.09)))) * (rng.random() < 0.75),
            grain=tuple(rng.uniform(0, 0.6) * rng.uniform(0, 1.5, 3)),
        )

    def extreme(self, rng: np.random.Generator) -> "Scanner":
        """With strong edge enhancement, or with the noise that stretching a low contrast brings out."""
        if rng.random() < 0.5:
            return replace(self, blur=tuple(np.array(self.blur) - rng.uniform(0.1, 0.4, 3)))
        return replace(self, noise=rng.uniform(0.06, 0.14))

    def scan(
        self, blocks: np.ndarray, grey_step: float, contrast: Contrast, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """The blocks as this scanner shows them, without and with its noise.

        `grey_step` is the distance from white to grey matter in the blocks as given.
        """
        if self == Scanner():
            return (trim(blocks),) * 2
        table = self._tone_curve(grey_step, contrast)
        toned = table.take((blocks * _TONE_STEPS + 0.5).astype(np.int32), mode="clip")
        clean = np.maximum(_filter(toned, [_taps(*pair) for pair in zip(self.blur, self.cutoff, strict=True)]), 0)
        if not self.noise:
            return clean, clean
        grain = [taps / np.linalg.norm(taps) for taps in (_taps(blur, 0) for blur in self.grain)]
        # Filtering makes uniform noise nearly Gaussian, and it is far cheaper to draw.
        noise = _filter(rng.random(blocks.shape, np.float32) - 0.5, grain) * np.float32(self.noise * 12**0.5)
        return clean, np.abs(clean + noise * (clean > 0.02))

    def _tone_curve(self, grey_step: float, contrast: Contrast) -> np.ndarray:
        grey_step = float(np.clip(grey_step, 0.08, 0.55))
        side = contrast.grey_side
        grey, new_grey = (1 + side * step for step in (grey_step, min(grey_step * self.grey_gain, 0.68)))
        beyond_white = (1 - side * 0.3, 1 - side * 0.3 * self.grey_gain**0.5 * self.bright_gain)
        knots = sorted([(0, 0), (1, 1), (grey, new_grey), beyond_white, *self._fluid_knots(grey, new_grey, contrast)])
        # Partial volumes mix tissues linearly, so straight lines between tissues leave their borders in place.
        curve = np.interp(np.arange(int(BRIGHTEST * _TONE_STEPS)) / _TONE_STEPS, *np.transpose(knots))
        curve = ndimage.uniform_filter1d(curve, _TONE_STEPS // 12, mode="nearest") * (curve > 0)
        return (curve * self.white_level).astype(np.float32)

    def _fluid_knots(self, grey: float, new_grey: float, contrast: Contrast) -> list[tuple[float, float]]:
        """The knot for fluid, and the last one, beyond every intensity."""
        top = BRIGHTEST + 1
        if contrast.fluid_side < 0:
            share = min(contrast.fluid_knot * self.fluid_gain, _BRIGHTEST_DARK_FLUID)
            return [(contrast.fluid_knot * min(grey, 1), share * min(new_grey, 1)), (top, top)]
        start, new_start = max(grey, 1), max(new_grey, 1)
        levels = start + contrast.fluid_knot, top
        return [(level, new_start + (level - start) * self.fluid_gain) for level in levels]


def trim(blocks: np.ndarray) -> np.ndarray:
    """Blocks without their margin. A single thick slice has none across slices."""
    inner = slice(MARGIN, -MARGIN)
    return blocks[:, inner if blocks.shape[1] > 1 else slice(None), inner, inner]


def thicken(blocks: np.ndarray, slices: int) -> np.ndarray:
    """The middle of each block as one thick slice."""
    first = max((blocks.shape[1] - slices) // 2, 0)
    return blocks[:, first : first + slices].mean(1, keepdims=True)


def _taps(blur: float, cutoff: float) -> np.ndarray:
    roughness = 1 - np.cos(_FREQUENCIES)
    kernel = np.fft.irfft(np.exp(-blur * roughness - cutoff * roughness**2 / 4))
    taps = kernel[np.arange(-MARGIN, MARGIN + 1)]
    return taps / taps.sum()


def _filter(blocks: np.ndarray, taps: list[np.ndarray]) -> np.ndarray:
    def matrix(axis: int) -> np.ndarray:
        kept = np.arange(blocks.shape[axis + 1] - 2 * MARGIN)[:, None]
        weights = np.zeros((len(kept), blocks.shape[axis + 1]), np.float32)
        weights[kept, kept + np.arange(2 * MARGIN + 1)] = taps[axis]
        return weights

    crops, slices, *plane = blocks.shape
    if slices > 1:
        blocks = (matrix(0) @ blocks.reshape(crops, slices, -1)).reshape(crops, -1, *plane)
    return matrix(1) @ blocks @ matrix(2).T
