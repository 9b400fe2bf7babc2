"""The part of the style encoder that tells which of a scan's TONES are its scanner's, and which the person's.

A scanner moves them along some smooth curve. People differ as the training scans of one site do, and by atrophy. With
both spreads known, the likeliest share of the scanner is linear in the tones.
"""

from typing import Any

import numpy as np
from keras import layers, ops

from murd.imaging.contrasts import Standard
from murd.imaging.texture import ENOUGH_PEOPLE
from murd.networks.base import Tensor

_CURVE_SPREAD = 0.12  # of a scanner's curve, before the anchors pin it; all of these are with white matter at 1
_CURVE_REACH = 0.3  # tones that lie closer than this move together
_PIN_ERRORS = np.array([1e-4, 0.004, 1e-4])  # at zero, at the anchors' grey, and at white matter
_SITES_WEIGHT = 0.25  # of the differences between the training sites, which are few
# What atrophy does to each tone, as a share of the step from the cortex to fluid. It lies between two simulations, of
# wider sulci and of a thinner cortex. To set both apart would leave little by which to know a scanner.
_ATROPHY = np.array([0.026, 0.087, 0.067, 0.044, 0.013, 0.002, 0.002])
_ATROPHY_SPREAD = 5.0  # times that; so wide that next to none of this pattern is taken for the scanner's
# Patients and the old differ about three times as much as the healthy people of most training sets. With less weight,
# a person's own tones pass for the scanner's, and two scans of one person move apart.
_PEOPLE_WEIGHT = 10.0
_GUESSED_SPREADS = np.array([0.02, *[0.006] * 6])  # between people, where too few tell
_GUESS_WORTH = 4  # people


class ScannersTones(layers.Layer):
    """Its weights are solved for by `fit`, not found by gradients."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        count = len(_ATROPHY)
        self.usual = self.add_weight((count,), "zeros", trainable=False, name="usual")
        self.shares = self.add_weight((count, count), "zeros", trainable=False, name="shares")

    def call(self, tones: Tensor) -> Tensor:
        return self.usual + ops.matmul(tones - self.usual, self.shares)

    def fit(self, sites: list[np.ndarray], standard: Standard) -> None:
        """Each site has a row of tones for each of its scans."""
        sites = [scans for scans in sites if len(scans) >= ENOUGH_PEOPLE] or sites
        means = np.array([scans.mean(0) for scans in sites], float)
        usual = means.mean(0)
        of_scanners = _of_curves(usual, standard) + _SITES_WEIGHT * _scatter(means - usual) / max(len(means) - 1, 1)
        own = np.vstack([scans - mean for scans, mean in zip(sites, means, strict=True)])
        guessed = _GUESS_WORTH * np.diag(_GUESSED_SPREADS**2)
        of_people = (_scatter(own) + guessed) / (len(own) - len(sites) + _GUESS_WORTH)
        atrophy = _ATROPHY_SPREAD * _ATROPHY * (standard.fluid - standard.cortex)
        total = of_scanners + _PEOPLE_WEIGHT * of_people + np.outer(atrophy, atrophy)
        self.usual.assign(usual)
        self.shares.assign(np.linalg.solve(total, of_scanners))


def _scatter(rows: np.ndarray) -> np.ndarray:
    return rows.T @ rows


def _of_curves(tones: np.ndarray, standard: Standard) -> np.ndarray:
    """The covariance of random curves at these tones: a Matérn process, pinned where the standard tone pins them."""
    places = np.append(tones, [0, standard.grey, 1])
    apart = np.abs(places[:, None] - places) / _CURVE_REACH
    joint = _CURVE_SPREAD**2 * (1 + apart) * np.exp(-apart)
    free, pinned = slice(len(tones)), slice(len(tones), None)
    explained = np.linalg.solve(joint[pinned, pinned] + np.diag(_PIN_ERRORS**2), joint[pinned, free])
    return joint[free, free] - joint[free, pinned] @ explained
