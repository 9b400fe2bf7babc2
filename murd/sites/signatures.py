"""Learning the signature between two sites from their travelling subjects, by least squares."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice

import numpy as np

from murd.imaging.grid import smooth
from murd.inference.curve import Curve
from murd.inference.signature import OFFSETS, REACH, Signature

_MOST_PAIRS = 12  # a few dozen numbers need no more
_SAMPLES = 40_000  # voxels of each pair
_RIM = 2.5  # voxels; nearer the brain's surface, the two masks differ
_GAIN_BLUR = 15.0  # voxels; a difference smoother than this is left-over bias, and each scan's own
_ROUNDS = 3
_QUANTILES = np.array([0.2, 1, 2.5, 5, 10, 17, 25, 35, 45, 55, 65, 75, 85, 92, 97, 99.5])
_SLOPES = (1 / 3, 3.0)  # of the tone curve
_LEAST_COHERENCE = 0.5  # where two scans share less than this, the rest is noise that is not worth restoring


@dataclass(frozen=True)
class TravellingPair:
    """One person at two sites, as registered stacks. Each is in its scanner's own tone, with white matter at 1."""

    start: np.ndarray
    end: np.ndarray
    core: np.ndarray


def smooth_gain(start: np.ndarray, end: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """The smooth field that brings one volume closest to another, at the voxels `inside`."""
    before, after = (smooth(volume * inside, [_GAIN_BLUR] * 3)[inside] for volume in (start, end))
    return after / np.maximum(before, 1e-6)


def inner_brain(core: np.ndarray) -> np.ndarray:
    """The part of a stack's core in which two scans of a person can be compared."""
    core = core > 0
    inner = smooth(core, [_RIM] * 3) > 0.9
    return inner if inner.any() else core


def fit_signature(pairs: Iterable[TravellingPair]) -> Signature:
    """The pairs are taken one at a time, and only as many as are needed."""
    sampled = map(_neighbourhoods, islice(pairs, _MOST_PAIRS))
    start, end = (np.concatenate(side) for side in zip(*sampled, strict=True))
    middle = start[:, 0]
    differences = _second_differences(start)
    taps = np.zeros(len(OFFSETS))
    for _ in range(_ROUNDS):
        knots = _matching_knots(middle + differences @ taps, end[:, 0])
        untoned = Curve(*map(tuple, knots[::-1])).apply(end.T).T
        forward = _least_squares(differences, untoned[:, 0] - middle)
        backward = _least_squares(_second_differences(untoned), middle - untoned[:, 0])
        taps = _unsoftened(forward, backward)
    return Signature(taps, _matching_knots(middle + differences @ taps, end[:, 0]))


def _neighbourhoods(pair: TravellingPair) -> tuple[np.ndarray, np.ndarray]:
    """The same voxels of both scans. Columns are the voxel, those at OFFSETS, and those opposite."""
    start, end = pair.start, pair.end
    inside = inner_brain(pair.core)
    knots = _matching_knots(start[inside], end[inside])
    gain = smooth_gain(end, np.interp(start, *knots), inside)
    chosen = np.random.default_rng(0).integers(len(gain), size=_SAMPLES)
    places = np.argwhere(inside)[chosen, None] + REACH + np.vstack([[0, 0, 0], OFFSETS, -OFFSETS])
    start, end = (np.pad(volume, REACH, "edge")[tuple(np.moveaxis(places, -1, 0))] for volume in (start, end))
    return start, end * (gain / np.median(gain))[chosen, None]


def _second_differences(neighbourhoods: np.ndarray) -> np.ndarray:
    ahead, behind = np.split(neighbourhoods[:, 1:], 2, 1)
    return ahead + behind - 2 * neighbourhoods[:, :1]


def _least_squares(columns: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    columns = columns.astype(float)
    return np.linalg.lstsq(columns.T @ columns, columns.T @ wanted, rcond=1e-8)[0]


def _matching_knots(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """Matching quantiles, unlike a regression, is not flattened by noise or by an imperfect registration."""
    before, first = np.unique(np.maximum(np.percentile(start, _QUANTILES), 1e-3), return_index=True)
    after = np.percentile(end, _QUANTILES)[first]
    rises = np.diff(before) * np.clip(np.diff(after) / np.diff(before), *_SLOPES)
    limited = np.append(0, np.cumsum(rises))
    limited += max(np.median(after - limited), _SLOPES[0] * before[0])
    return np.array([[0, *before], [0, *limited]])


def _unsoftened(forward: np.ndarray, backward: np.ndarray) -> np.ndarray:
    """Least squares blurs away what two scans do not share. The fit in the other direction tells how much that is."""
    side = np.linspace(-np.pi, np.pi, 2 * REACH + 1)
    frequencies = np.stack(np.meshgrid(side, side, side), -1).reshape(-1, 3)
    responses = 2 * np.cos(frequencies @ OFFSETS.T) - 2
    there, back = (1 + responses @ taps for taps in (forward, backward))
    wanted = there / np.sqrt(np.clip(there * back, _LEAST_COHERENCE, 1))
    weights = 1 / (0.3 + np.linalg.norm(frequencies, axis=1))  # as the amplitudes of a brain's detail fall
    return _least_squares(responses * weights[:, None], (wanted - 1) * weights)
