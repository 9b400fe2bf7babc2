"""The tone curve: from a scanner's levels of grey matter and fluid to standard ones, and on to another scanner's.

White matter is at 1 throughout. Partial volumes mix tissues linearly, so straight lines between the tissues leave
their borders in place. Every curve rises, by a limited slope, so it can neither make an edge nor erase one.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from murd.imaging.appearance import LEVELS
from murd.imaging.contrasts import Contrast

_STEPS = 4096  # of a curve's table, per unit of intensity
_TOP = 8  # beyond this intensity, a curve's slope is 1
_INTENSITIES = np.arange(_TOP * _STEPS) / _STEPS
_ROUNDING = 0.08  # the width of a curve's bends; a sharp one would put a step into the histogram
_MIRRORED = 0.15  # how far beyond white matter the slope goes on, so that its noise stays symmetric
# Grey matter's slope goes on past lesions for no more than this share of the way from grey matter to fluid.
_MOST_FOR_LESIONS = 0.6
_LEAST_LEFT = 0.21  # of white matter remains between fluid and the next bend, or the curve would be all but flat there
_SPREADS = np.array(list(LEVELS.values()))
_FAINTEST = 0.01  # a depth or level below this is no longer told apart


def levels_of(grey: float, fluid: float | None, contrast: Contrast) -> np.ndarray:
    """The LEVELS of a style, which are zero in the standard tone."""
    standard = contrast.standard
    usual = _depth_and_fluid(standard.grey, standard.fluid, contrast)
    depth, ratio = _depth_and_fluid(grey, grey * usual[1] if fluid is None else fluid, contrast)
    ratio = usual[1] + standard.fluid_share * (ratio - usual[1])
    return (np.log(np.maximum([depth, ratio], _FAINTEST) / usual) / _SPREADS).astype(np.float32)


def level_limits(contrast: Contrast) -> np.ndarray:
    """The lowest and the highest LEVELS that a curve follows."""
    standard = contrast.standard
    usual = _depth_and_fluid(standard.grey, standard.fluid, contrast)
    return np.log(np.transpose([standard.depths, standard.fluids]) / usual) / _SPREADS


def _tissue_levels(levels: np.ndarray, contrast: Contrast) -> tuple[float, float]:
    """The intensities of grey matter and fluid that LEVELS stand for."""
    standard = contrast.standard
    usual = _depth_and_fluid(standard.grey, standard.fluid, contrast)
    depth, ratio = usual * np.exp(np.clip(levels, *level_limits(contrast)) * _SPREADS)
    grey = 1 + contrast.grey_side * float(depth)
    return grey, grey * float(ratio)


def cortex_level(levels: np.ndarray, contrast: Contrast) -> float:
    """The intensity of the cortex, as LEVELS predict it."""
    standard = contrast.standard
    grey, _ = _tissue_levels(levels, contrast)
    return 1 + (grey - 1) * (standard.cortex - 1) / (standard.grey - 1)


def _depth_and_fluid(grey: float, fluid: float, contrast: Contrast) -> np.ndarray:
    return np.array([contrast.grey_side * (grey - 1), fluid / max(grey, _FAINTEST)])


@dataclass(frozen=True)
class ToneCurve:
    table: np.ndarray  # what becomes of each of _INTENSITIES

    @classmethod
    def from_standard(cls, levels: np.ndarray, contrast: Contrast, anchored: bool = True) -> "ToneCurve":
        """A scan that is not `anchored` got its levels from the cortex, so its curves bend there."""
        standard = contrast.standard
        grey, fluid = _tissue_levels(levels, contrast)
        slope = (grey - 1) / (standard.grey - 1)
        mirrored = 1 - contrast.grey_side * _MIRRORED, 1 - contrast.grey_side * _MIRRORED * slope
        if contrast.fluid_side != contrast.grey_side:  # fluid lies beyond that knot, and must stay there
            fluid = min(fluid, mirrored[1] - _LEAST_LEFT)
        bend_at = standard.bend if anchored else standard.cortex
        points = [(0.0, 0.0), (standard.fluid, fluid), (bend_at, 1 + slope * (bend_at - 1)), mirrored]
        if lesion := standard.brightest_lesion:
            highest = min(grey + _MOST_FOR_LESIONS * (fluid - grey), fluid - _LEAST_LEFT) if fluid > grey else np.inf
            points.append((lesion, min(1 + slope * (lesion - 1), highest)))
        knots = np.array(sorted(points))
        bends = np.diff(np.diff(knots[:, 1]) / np.diff(knots[:, 0]), prepend=0, append=1)
        table = bends[0] * _INTENSITIES
        for knot, bend in zip(knots[1:, 0], bends[1:], strict=True):
            table = table + bend * _rounded_ramp(_INTENSITIES - knot)
        return cls(table)

    @classmethod
    def between(cls, start: np.ndarray, end: np.ndarray, contrast: Contrast, anchored: bool = True) -> "ToneCurve":
        first, second = (cls.from_standard(levels, contrast, anchored) for levels in (start, end))
        return first.inverse().then(second)

    @classmethod
    def through(cls, knots: np.ndarray, levels: np.ndarray) -> "ToneCurve":
        """A broken line. Beyond the last knot, its slope is 1."""
        return cls(_INTENSITIES + np.interp(_INTENSITIES, knots, levels - knots))

    def inverse(self) -> "ToneCurve":
        return ToneCurve(_INTENSITIES + np.interp(_INTENSITIES, self.table, _INTENSITIES - self.table))

    def then(self, other: "ToneCurve") -> "ToneCurve":
        return ToneCurve(self.table + np.interp(self.table, _INTENSITIES, other.table - _INTENSITIES))

    def slopes(self, intensities: np.ndarray) -> np.ndarray:
        places = (np.minimum(intensities, _TOP) * np.float32(_STEPS)).astype(np.intp)
        return self._slopes.take(places, mode="clip")

    @cached_property
    def _slopes(self) -> np.ndarray:
        return (np.gradient(self.table) * _STEPS).astype(np.float32)

    def __call__(self, volume: np.ndarray) -> np.ndarray:
        # Looking up the shift, not the result, keeps intensities finer than the table. Planes stay in the cache.
        shifts = (self.table - _INTENSITIES).astype(np.float32)
        result = np.empty(volume.shape, np.float32)
        for plane, toned in zip(volume, result, strict=True):
            places = (np.minimum(plane, _TOP) * np.float32(_STEPS)).astype(np.intp)
            np.add(plane, shifts.take(places, mode="clip"), out=toned)
        return result


def _rounded_ramp(distance: np.ndarray) -> np.ndarray:
    """Zero below zero and `distance` above, joined by a parabola."""
    near = np.clip(distance + _ROUNDING, 0, 2 * _ROUNDING)
    return near**2 / (4 * _ROUNDING) + np.maximum(distance - _ROUNDING, 0)
