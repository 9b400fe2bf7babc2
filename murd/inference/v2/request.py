"""What the networks of pipeline 2 are asked for, where that is less than the whole of a target's texture."""

from collections.abc import Mapping, Sequence

import numpy as np

from murd.imaging.appearance import FEATURES


def _places(*names: str) -> list[int]:
    return [FEATURES.index(name) for name in names]


_ACROSS_SLICES = _places("sharpness_across_slices", "noise_across_slices")
_SHARPNESS = _places("sharpness", "coarse_sharpness")
_NOISE = _places("noise", "coarse_noise")
_NOISE_AND_GRAIN = slice(_NOISE[0], None)  # how much noise, along which axes, and the learned numbers
_NEUTRAL = 0.02  # thick slices measure zero across slices, to within this
_ANOTHER_SCANNER = 1.5  # the distance between two styles from which the whole margin applies
_SHARPNESS_OF_NOISE = 0.1  # what a unit of noise adds to the measured sharpness of edges


def within_reach(own: np.ndarray, start: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Slice thickness is no style. A thin scan would be blurred to a thick target's edges, and its lesions grow.

    Nor does the step in sharpness from `start`, a site's style, suit a scan whose `own` slices are unlike that site's.
    """
    if is_thick(own) == is_thick(start) == is_thick(target):
        return target
    kept = [*_SHARPNESS, *_ACROSS_SLICES]
    reachable = target.copy()
    reachable[kept] = start[kept]
    return reachable


def without_added_noise(own: np.ndarray, style: np.ndarray, margin: float) -> np.ndarray:
    """The style with no more noise than the scan has, and `margin` less where it is another scanner's.

    Its edges stay as steep, so they measure less sharp.
    """
    calm = style.copy()
    calm[_NOISE] = np.minimum(style, own)[_NOISE] - margin * share_of_margin(own, style)
    calm[_SHARPNESS] -= _SHARPNESS_OF_NOISE * (style - calm)[_NOISE[0]]
    return calm


def share_of_margin(own: np.ndarray, style: np.ndarray) -> float:
    """From 0 in a scan's own style to 1 in that of another scanner."""
    return min(np.linalg.norm((style - own)[: len(FEATURES)]) / _ANOTHER_SCANNER, 1)


def without_ripples(
    own: np.ndarray, request: np.ndarray, limits: Mapping[str, Sequence[float]]
) -> tuple[np.ndarray, np.ndarray]:
    """What the generator is told of a scan and asked for, if the scan has less noise than training saw.

    Such a scan was filtered or normalised, and only a model with a site like it gets this far. The generator would
    amplify it into ripples along every edge. So the scan is passed off as the calmest known one, and keeps its grain.
    """
    least = np.array([limits[FEATURES[place]][0] for place in _NOISE], np.float32)
    lacking = np.maximum(least - own[_NOISE], 0)
    known, wanted = own.copy(), request.copy()
    wanted[_NOISE_AND_GRAIN] += min(lacking[0], 1) * (own - request)[_NOISE_AND_GRAIN]
    known[_NOISE] += lacking
    wanted[_NOISE] += lacking
    return known, wanted


def is_thick(style: np.ndarray) -> bool:
    return bool(np.abs(style[_ACROSS_SLICES]).max() < _NEUTRAL)
