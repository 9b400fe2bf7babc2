"""The styles that the networks of pipeline 2 can be trusted with."""

from dataclasses import dataclass

import numpy as np

from murd.imaging.appearance import FEATURES, IN_WORDS, LEVELS
from murd.inference.inspection.findings import furthest_beyond
from murd.inference.v2.tone import level_limits
from murd.store.blueprint import Blueprint

_TEXTURES = FEATURES[len(LEVELS) :]


@dataclass(frozen=True)
class Limits:
    """Of the FEATURES with which a style starts."""

    lowest: np.ndarray
    highest: np.ndarray
    tolerances: np.ndarray  # a style this far beyond a limit is taken as if it lay on it

    @classmethod
    def around(cls, site_styles: np.ndarray, blueprint: Blueprint) -> "Limits":
        """A model's own limits, widened to take in its sites."""
        margins = blueprint.pipeline["margins"]
        textures = np.transpose([blueprint.pipeline["limits"][name] for name in _TEXTURES])
        lowest, highest = np.hstack([level_limits(blueprint.contrast), textures])
        sites = site_styles[:, : len(FEATURES)]
        return cls(
            lowest=np.minimum(lowest, sites.min(0) - margins["around_a_site"]),
            highest=np.maximum(highest, sites.max(0) + margins["around_a_site"]),
            # No level of fluid rules a scan out.
            tolerances=np.array(
                [margins["clipped_grey_depth"], np.inf, *[margins["clipped_texture"]] * len(_TEXTURES)]
            ),
        )

    def clip(self, style: np.ndarray) -> np.ndarray:
        features, learned = np.split(style, [len(FEATURES)])
        return np.concatenate([np.clip(features, self.lowest, self.highest), np.clip(learned, -1, 1)])

    def beyond(self, style: np.ndarray) -> str | None:
        """In words, the features of a style that lie too far outside to be clipped."""
        lowest, highest = self.lowest - self.tolerances, self.highest + self.tolerances
        return furthest_beyond(style[: len(FEATURES)], lowest, highest, [IN_WORDS[name] for name in FEATURES])
