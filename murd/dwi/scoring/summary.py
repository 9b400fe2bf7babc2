"""From each pair's metrics to means over subjects, and Wilcoxon tests before against after and fit against fit."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np
from scipy import stats

from murd.dwi.scoring.metric import Metric, Metrics, Stage

BySubject = dict[Stage, np.ndarray]  # one metric's value for each subject; NaN for one who lacks it


def by_subject(subjects: Sequence[str], results: Sequence[Mapping[Stage, Metrics]]) -> dict[Metric, BySubject]:
    """A subject's sessions are averaged, so that each person counts once. Stages without a value are left out."""
    people = np.unique(subjects, return_inverse=True)[1]
    stages = dict.fromkeys(stage for result in results for stage in result)
    table: dict[Metric, BySubject] = {}
    for metric in dict.fromkeys(metric for result in results for metrics in result.values() for metric in metrics):
        table[metric] = {}
        for stage in stages:
            values = np.array([result.get(stage, {}).get(metric, np.nan) for result in results])
            if (known := np.isfinite(values)).any():
                sessions = np.bincount(people, known)
                totals = np.bincount(people, np.where(known, values, 0))
                table[metric][stage] = totals / np.where(sessions > 0, sessions, np.nan)
    return table


def wilcoxon(changes: np.ndarray) -> float | None:
    """The two-sided p. None unless two subjects changed."""
    changes = changes[np.isfinite(changes) & (changes != 0)]
    return float(stats.wilcoxon(changes).pvalue) if len(changes) > 1 else None


def compare_models(metric: Metric, values: BySubject) -> list[dict[str, Any]]:
    """A test for every two fits that have this metric."""
    comparisons = []
    for first, second in combinations([stage for stage in values if stage.model is not None], 2):
        differences = values[first] - values[second]
        if len(differences := differences[np.isfinite(differences)]):
            names = {"metric": metric.key, "first": first.model, "second": second.model}
            test = {"difference": float(differences.mean()), "p": wilcoxon(differences), "q": None}
            comparisons.append({**names, "subjects": len(differences), **test})
    tested: list[dict[str, Any]] = [one for one in comparisons if one["p"] is not None]
    for one, q in zip(tested, stats.false_discovery_control([one["p"] for one in tested]), strict=True):
        one["q"] = float(q)
    return comparisons
