"""The tone curve that removes what a site's style leaves in its intensity distribution."""

from dataclasses import dataclass

import numpy as np

from murd.imaging.grid import linear, smooth
from murd.inference.check import STEEPEST
from murd.inference.preprocess import Corrected

# Beyond the 2nd and the 98th lie ventricles and vessels, which are the person's.
PERCENTILES = np.array([2, *range(5, 100, 5), 98])
# Masks from different tools disagree about the brain's surface, so the outer 2.6 mm are left out. Unlike an erosion,
# a blur takes the same depth from voxels of any size.
_RIM_BLUR_MM = 2.0
_INNER_SHARE = 0.9
_MOST_VOXELS = 500_000
_CLOSEST_KNOTS = 1e-3  # of white matter
_DECIMALS = 5
_NOISE_RANGE = 0.05  # on each side of white matter


@dataclass(frozen=True)
class Curve:
    """A rising broken line from zero, in units of white matter. Beyond its last knot, its slope is 1.

    No slope that `between` gives is beyond STEEPEST or its inverse, so it can neither make an edge nor erase one.
    """

    knots: tuple[float, ...]
    levels: tuple[float, ...]

    @classmethod
    def between(cls, quantiles: np.ndarray, goals: np.ndarray) -> "Curve":
        """The curve that brings `quantiles` closest to `goals`, by least squares."""
        from scipy.optimize import lsq_linear

        # A regression can leave neighbouring quantiles tied, or out of order.
        rising = np.maximum.accumulate(np.append(0, quantiles))
        distinct = np.diff(rising) > _CLOSEST_KNOTS
        knots = np.append(0, quantiles[distinct]).round(_DECIMALS)
        if len(knots) == 1:
            return cls((0.0,), (0.0,))
        rises = np.tril(np.ones((len(knots) - 1,) * 2)) * np.diff(knots)
        slopes = lsq_linear(rises, goals[distinct], (1 / STEEPEST, STEEPEST), method="bvls").x
        return cls(tuple(knots.tolist()), (0.0, *(rises @ slopes).round(_DECIMALS).tolist()))

    def is_bounded(self) -> bool:
        """Whether it is a curve that `between` could have made."""
        if len(self.knots) != len(self.levels) or self.knots[:1] != (0,) or self.levels[0] != 0:
            return False
        runs, rises = np.diff(self.knots), np.diff(self.levels)
        rounding = 10.0 ** (1 - _DECIMALS)
        return bool(np.all((runs > 0) & (rises > runs / STEEPEST - rounding) & (rises < runs * STEEPEST + rounding)))

    def slope_at_white_matter(self, strength: float = 1.0) -> float:
        """Over the range of its noise."""
        levels = np.array([[1 - _NOISE_RANGE, 1 + _NOISE_RANGE]])
        return float(np.diff(self.apply(levels, strength)).item() / (2 * _NOISE_RANGE))

    def apply(self, volume: np.ndarray, strength: float = 1.0) -> np.ndarray:
        """A volume whose white matter is near 1, through the curve or `strength` of the way."""
        shifts = strength * (np.array(self.levels) - self.knots)
        result = volume.copy()
        for plane in result:  # one at a time, since np.interp works in double precision
            plane += np.interp(plane, self.knots, shifts)
        return result


def inner_quantiles(corrected: Corrected, *volumes: np.ndarray) -> list[np.ndarray]:
    """The PERCENTILES of each volume, within the scan's brain, and clear of lesions if the model marks them."""
    mask = corrected.mask[corrected.box]
    inner = mask & (smooth(mask, _RIM_BLUR_MM / corrected.scan.spacing) > _INNER_SHARE)
    if (anchors := corrected.anchors) and anchors.near_lesions.any():
        inner &= anchors.grid.back(anchors.near_lesions, linear)[corrected.box] < 0.5
    inner = inner if inner.any() else mask
    stride = np.count_nonzero(inner) // _MOST_VOXELS + 1
    return [np.percentile(volume[corrected.box][inner][::stride], PERCENTILES).astype(float) for volume in volumes]
