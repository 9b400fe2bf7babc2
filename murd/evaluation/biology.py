"""Effect sizes of the table's covariates on tissue volumes."""

import math
from collections.abc import Collection, Sequence

import numpy as np

from murd import metrics
from murd.evaluation.summary import Measured, estimate
from murd.metrics.tissue import TISSUES
from murd.report.results import Estimate, Report

_MOST_GROUPS = 5


def add_effects(report: Report, scans: Sequence[Measured], ignored: Collection[str]) -> None:
    names = [name for name in dict.fromkeys(k for s in scans for k in s.row.covariates) if name not in ignored]
    if not names:
        report.left_out["Biology"] = "The table has no covariate, such as age, sex or group."
    for name in names:
        by_subject: dict[str, list[Measured]] = {}
        for scan in scans:
            if name in scan.row.covariates:
                by_subject.setdefault(scan.subject, []).append(scan)
        # One value per subject, or a person with many scans would count as many people.
        people = list(by_subject.values())
        effects = _effects(name, [visits[0].row.covariates[name] for visits in people])
        if not effects:
            report.left_out[f"The effect of {name}"] = (
                f"It needs numbers from four subjects, or 2 to {_MOST_GROUPS} groups of two subjects or more."
            )
        for label, values in effects.items():
            for method in report.methods:
                volumes = {
                    t: [np.mean([v.figure(method, f"{t}_ml") for v in visits]) for visits in people] for t in TISSUES
                }
                sizes = {tissue: _size(values, np.array(ml), list(by_subject)) for tissue, ml in volumes.items()}
                report.effects.setdefault(method, {})[label] = sizes


def _effects(name: str, texts: list[str]) -> dict[str, np.ndarray]:
    """Each effect's label and its variable: numbers, or 1 and 0 for two groups with NaN for anyone else."""
    numbers = np.array([_number(text) for text in texts])
    if np.isfinite(numbers).all() and len(set(numbers)) > 2:
        return {f"{name} (r)": numbers} if len(numbers) >= 4 else {}
    spelling = {text.lower(): text for text in reversed(texts)}
    groups = np.array([text.lower() for text in texts])
    levels = [level for level in sorted(spelling) if np.sum(groups == level) >= 2]
    if len(spelling) > _MOST_GROUPS:
        return {}
    return {
        f"{name}: {spelling[level]} − {spelling[levels[0]]} (d)": np.select(
            [groups == level, groups == levels[0]], [1, 0], np.nan
        )
        for level in levels[1:]
    }


def _number(text: str) -> float:
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return math.nan


def _size(values: np.ndarray, volumes: np.ndarray, subjects: list[str]) -> Estimate:
    known = np.isfinite(values)
    values, volumes, grouped = values[known], volumes[known], len(set(values[known])) == 2

    def statistic(used: np.ndarray) -> float:
        if grouped:
            return metrics.cohens_d(volumes[used & (values == 1)], volumes[used & (values == 0)])
        return metrics.correlation(values[used], volumes[used])

    return estimate(statistic, np.array(subjects)[known].tolist())
