"""FID and KID to the target site, and how much of the way to the same-site value each method closes."""

import functools
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass

import numpy as np

from murd import metrics
from murd.errors import MurdError, collect_warnings
from murd.scoring.results import Estimate
from murd.scoring.summary import estimate

FEWEST_FOR_HALVES = 4  # subjects at the target, since KID needs two in each half
_DRAWS = 12  # of equally large sets of scans, over which FID is averaged


@dataclass(frozen=True)
class Features:
    """Some scans' slices, as the extractor describes them."""

    values: np.ndarray  # scan, slice, feature
    subjects: Sequence[str]  # of each scan

    def halves(self, order: Sequence[str]) -> tuple["Features", "Features"]:
        """Every other subject of `order`, and the rest."""
        first = np.isin(self.subjects, order[::2])
        subjects = np.array(self.subjects)
        a, b = (Features(self.values[half], subjects[half].tolist()) for half in (first, ~first))
        return a, b


def compare_methods(sources: Mapping[str, Features], targets: Features, before: str) -> dict[str, dict[str, Estimate]]:
    """By method, `fid` and `kid` to the targets; and `fid_closed` and `kid_closed`, where there was a way to go.

    `sources` holds the same scans by each method, and `before` names the one that does not harmonize.
    """
    distances = {method: _Distances(features, targets) for method, features in sources.items()}
    figures = {method: found.estimates() for method, found in distances.items()}
    start = distances[before]
    excess = _excess_fid(sources, targets) if len(set(targets.subjects)) >= FEWEST_FOR_HALVES else {}
    for method in sources.keys() - {before}:
        # KID is unbiased, so its same-site value is 0.
        if figures[before]["kid"].value > 0:
            closed = functools.partial(_kid_closed, start, distances[method])
            figures[method]["kid_closed"] = estimate(closed, start.subjects)
        if excess.get(before, 0) > 0:
            share = 100 * (1 - excess[method] / excess[before])
            figures[method]["fid_closed"] = Estimate(share, len(start.subjects), len(set(start.subjects)), None)
    return figures


def same_site(targets: Features) -> dict[str, Estimate]:
    """FID and KID between two halves of the target site."""
    with collect_warnings():  # `compare_methods` has warned of few samples
        return _Distances(*targets.halves(sorted(set(targets.subjects)))).estimates()


class _Distances:
    """FID and KID between two sets of scans, or between the parts of them that the jackknife asks for."""

    def __init__(self, sources: Features, targets: Features) -> None:
        self.subjects = [*sources.subjects, *targets.subjects]
        self._values = np.concatenate([sources.values, targets.values])
        self._is_source = np.arange(len(self.subjects)) < len(sources.subjects)
        self._kids: dict[bytes, float] = {}

    def estimates(self) -> dict[str, Estimate]:
        return {"fid": estimate(self.fid, self.subjects), "kid": estimate(self.kid, self.subjects)}

    def fid(self, used: np.ndarray) -> float:
        try:
            with nullcontext() if used.all() else collect_warnings():  # one warning of few samples is enough
                return metrics.fid(*(_slices(self._values[side]) for side in self._sides(used)))
        except MurdError:  # too few are left for an interval
            return float("nan")

    def kid(self, used: np.ndarray) -> float:
        if (key := used.tobytes()) not in self._kids:
            people = np.unique(self.subjects, return_inverse=True)[1]
            a, b = (_slices(self._values[side]) for side in self._sides(used))
            of_a, of_b = (np.repeat(people[side], self._values.shape[1]) for side in self._sides(used))
            try:
                self._kids[key] = metrics.kid(a, b, groups=(of_a, of_b))
            except MurdError:
                self._kids[key] = float("nan")
        return self._kids[key]

    def _sides(self, used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return used & self._is_source, used & ~self._is_source


def _kid_closed(before: _Distances, after: _Distances, used: np.ndarray) -> float:
    return 100 * (1 - after.kid(used) / before.kid(used)) if before.kid(used) > 0 else float("nan")


def _excess_fid(sources: Mapping[str, Features], targets: Features) -> dict[str, float]:
    """Each method's FID above the same-site value. FID's bias depends on the counts, so both have the same."""
    random = np.random.default_rng(0)
    available = len(next(iter(sources.values())).values)
    excess = dict.fromkeys(sources, 0.0)
    with collect_warnings():
        for _ in range(_DRAWS):
            first, second = targets.halves(random.permutation(sorted(set(targets.subjects))).tolist())
            count = min(len(first.values), available)
            others = _slices(second.values)
            floor = metrics.fid(_slices(random.permutation(first.values)[:count]), others)
            drawn = random.permutation(available)[:count]
            for method, features in sources.items():
                excess[method] += (metrics.fid(_slices(features.values[drawn]), others) - floor) / _DRAWS
    return excess


def _slices(values: np.ndarray) -> np.ndarray:
    return values.reshape(-1, values.shape[-1])
