"""The styles that the networks of pipeline 1 can be trusted with."""

import numpy as np

from murd.imaging.appearance import MEASURES
from murd.inference.inspection.findings import furthest_beyond

# Each measure's limits, in typical differences between scanners, and what it is called in a message. The project's real
# scans lie about 1 or more inside them. Well beyond them, the networks draw bands and speckle.
_LIMITS = {
    "contrast": (-3.2, 2.8, "contrast of grey and white matter"),
    "white_level": (-4.0, 4.0, "level of deep white matter"),
    "grey": (-3.0, 2.5, "level of grey matter"),
    "midtone": (-4.5, 4.5, "level of tissue borders"),
    "fluid": (-4.0, 5.0, "contrast of fluid"),
    "sharpness": (-4.5, 4.5, "sharpness"),
    "coarse_sharpness": (-3.5, 4.7, "sharpness"),
    "sharpness_across_slices": (-5.0, 5.0, "sharpness across slices"),
    "sharpness_along_rows": (-6.0, 6.0, "sharpness in one direction"),
    "noise": (-3.6, 4.0, "noise in white matter"),
    "coarse_noise": (-4.5, 3.6, "noise in white matter"),
    "noise_across_slices": (-5.0, 5.0, "noise across slices"),
    "noise_along_rows": (-6.0, 6.0, "noise in one direction"),
}
_LOWEST, _HIGHEST = np.array([_LIMITS[name][:2] for name in MEASURES]).T
_AROUND_A_SITE = 1.5  # a model also knows what lies this close to one of its own sites


def beyond_limits(style: np.ndarray, site_styles: np.ndarray) -> str | None:
    """In words, the measures of a style that lie furthest outside the limits."""
    sites = site_styles[:, : len(MEASURES)]
    lowest = np.minimum(_LOWEST, sites.min(0) - _AROUND_A_SITE)
    highest = np.maximum(_HIGHEST, sites.max(0) + _AROUND_A_SITE)
    return furthest_beyond(style[: len(MEASURES)], lowest, highest, [_LIMITS[name][2] for name in MEASURES])
