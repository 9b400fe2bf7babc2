"""A signature: what one scanner does that another does not, as learned from people who were scanned on both.

A style holds only what single scans show. Pairs also show the exact tone curve, and filters such as edge enhancement.
"""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from murd.inference.curve import Curve
from murd.inference.preprocess import Corrected, compose, prepare
from murd.store.folder import SITE_STYLES, SITE_TENSORS, Weights
from murd.style import Style

REACH = 8  # of the filter along each axis, in voxels; a scanner's filters work on one axis at a time
_NEIGHBOURS = [offset for offset in product((-1, 0, 1), repeat=3) if offset > (0, 0, 0)]
# The filter is symmetric, so each offset also stands for its opposite.
OFFSETS = np.array([*_NEIGHBOURS, *(step * axis for axis in np.eye(3, dtype=int) for step in range(2, REACH + 1))])
_PREFIX = f"{SITE_TENSORS}signatures/"


@dataclass(frozen=True)
class Signature:
    """A filter that keeps the mean, then a rising tone curve."""

    taps: np.ndarray  # the weight of the second difference across each of OFFSETS
    knots: np.ndarray  # two rows: intensities, and what becomes of them

    @property
    def curve(self) -> Curve:
        return Curve(*map(tuple, self.knots))

    def apply(self, corrected: Corrected, voxel_mm: float, strength: float) -> Corrected:
        """The scan as the other scanner would show it. The filter means nothing for thick slices."""
        prepared = prepare(corrected, voxel_mm)
        brain = prepared.before
        if not prepared.stack.thick:
            brain = prepared.changed(self._filter_change(prepared.stack.voxels), detail=1.0)
        data = corrected.data + strength * (compose(corrected, self.curve.apply(brain)) - corrected.data)
        if anchors := corrected.anchors:
            grey, fluid = (self._moved_level(level, strength) for level in (anchors.grey, anchors.fluid))
            anchors = replace(anchors, grey=grey, fluid=fluid)
        return replace(corrected, data=data, anchors=anchors)

    def _moved_level(self, level: float | None, strength: float) -> float | None:
        return None if level is None else self.curve.apply(np.array([[level]]), strength).item()

    def _filter_change(self, voxels: np.ndarray) -> np.ndarray:
        padded = np.pad(voxels, REACH, "edge")
        change = voxels * np.float32(-2 * self.taps.sum())
        for tap, offset in zip(self.taps, OFFSETS, strict=True):
            for start in (REACH + offset, REACH - offset):
                change += tap * padded[tuple(map(slice, start, start + voxels.shape))]
        return change


def signature_tensors(signature: Signature, start: int, end: int) -> Weights:
    """How a model stores the signature from one of its sites to another, given by their places."""
    return {f"{_PREFIX}{start}/{end}/{name}": np.asarray(x, np.float32) for name, x in vars(signature).items()}


def stored_signatures(weights: Weights) -> dict[tuple[int, int], Signature]:
    pairs = {tuple(name.removeprefix(_PREFIX).split("/")[:2]) for name in weights if name.startswith(_PREFIX)}
    return {
        (int(start), int(end)): Signature(*(weights[f"{_PREFIX}{start}/{end}/{name}"] for name in ("taps", "knots")))
        for start, end in sorted(pairs)
    }


def signature_towards(weights: Weights, source: Style, target: Style) -> tuple[Signature, int] | None:
    """If `source` is a site's own style: its signature that leads nearest to `target`, and the site where it ends."""
    styles = weights[SITE_STYLES]
    gaps = np.linalg.norm(styles - target.vector, axis=1)
    ways = [
        (signature, end)
        for (start, end), signature in stored_signatures(weights).items()
        if np.array_equal(styles[start], source.vector) and gaps[end] < gaps[start]
    ]
    return min(ways, key=lambda way: gaps[way[1]], default=None)
