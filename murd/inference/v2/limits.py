"""The styles that the networks of pipeline 2 can be trusted with."""

from dataclasses import dataclass

import numpy as np

from murd.imaging.appearance import FEATURES, LEVELS
from murd.imaging.contrasts import Contrast
from murd.inference.inspection.findings import furthest_beyond
from murd.inference.v2.tone import level_limits

# What training saw of each measure, in typical differences between scanners, and what it is called in a message.
_TEXTURE_LIMITS = {
    "sharpness": (-4.0, 4.0, "sharpness"),
    "coarse_sharpness": (-3.5, 4.0, "sharpness"),
    "sharpness_across_slices": (-4.0, 4.0, "sharpness across slices"),
    "sharpness_along_rows": (-4.0, 4.0, "sharpness in one direction"),
    "noise": (-3.0, 3.5, "noise in white matter"),
    "coarse_noise": (-3.5, 3.2, "noise in white matter"),
    "noise_across_slices": (-4.0, 4.0, "noise across slices"),
    "noise_along_rows": (-4.0, 4.0, "noise in one direction"),
}
LOWEST_TRAINED = {name: lowest for name, (lowest, *_) in _TEXTURE_LIMITS.items()}
_NAMES = ["contrast of grey and white matter", "level of fluid", *(name for *_, name in _TEXTURE_LIMITS.values())]
_AROUND_A_SITE = 1.0  # a model also knows what lies this close to one of its own sites
# A style this far beyond a limit is taken as if it lay on it. The curves are harmless at any level, so only
# a scan with almost no contrast is ruled out by its levels.
_TOLERANCES = np.array([3.5, np.inf, *[0.6] * len(_TEXTURE_LIMITS)])


@dataclass(frozen=True)
class Limits:
    """Of the FEATURES with which a style starts."""

    lowest: np.ndarray
    highest: np.ndarray

    @classmethod
    def around(cls, site_styles: np.ndarray, contrast: Contrast) -> "Limits":
        textures = np.transpose([_TEXTURE_LIMITS[name][:2] for name in FEATURES[len(LEVELS) :]])
        lowest, highest = np.hstack([level_limits(contrast), textures])
        sites = site_styles[:, : len(FEATURES)]
        return cls(
            np.minimum(lowest, sites.min(0) - _AROUND_A_SITE), np.maximum(highest, sites.max(0) + _AROUND_A_SITE)
        )

    def clip(self, style: np.ndarray) -> np.ndarray:
        features, learned = np.split(style, [len(FEATURES)])
        return np.concatenate([np.clip(features, self.lowest, self.highest), np.clip(learned, -1, 1)])

    def beyond(self, style: np.ndarray) -> str | None:
        """In words, the features of a style that lie too far outside to be clipped."""
        return furthest_beyond(style[: len(FEATURES)], self.lowest - _TOLERANCES, self.highest + _TOLERANCES, _NAMES)
