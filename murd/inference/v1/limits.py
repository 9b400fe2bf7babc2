"""The styles that the networks of pipeline 1 can be trusted with."""

import numpy as np

from murd.imaging.appearance import IN_WORDS, MEASURES
from murd.inference.inspection.findings import furthest_beyond
from murd.store.blueprint import Blueprint


def beyond_limits(style: np.ndarray, site_styles: np.ndarray, blueprint: Blueprint) -> str | None:
    """In words, the measures of a style that lie furthest outside the model's limits."""
    lowest, highest = np.transpose([blueprint.pipeline["limits"][name] for name in MEASURES])
    margin = blueprint.pipeline["margins"]["around_a_site"]
    sites = site_styles[:, : len(MEASURES)]
    lowest = np.minimum(lowest, sites.min(0) - margin)
    highest = np.maximum(highest, sites.max(0) + margin)
    return furthest_beyond(style[: len(MEASURES)], lowest, highest, [IN_WORDS[name] for name in MEASURES])
