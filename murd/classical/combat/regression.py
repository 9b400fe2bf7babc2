"""ComBat's regression of every feature on site and covariates, with smooth terms and subject effects if asked.

A feature's smoothness, and the variance between its subjects, are those of greatest restricted likelihood (REML).
They are searched on grids, so that all features share each matrix inverse.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

_BLOCK_CELLS = 2**20  # features are worked on in blocks, so that temporary arrays stay small
# The variance between subjects over that within them, in steps of 12 %.
_SUBJECT_RATIOS = np.append(0, np.logspace(-2, 4, 121))
# The weight of a curve's roughness, per row: from all but none to a straight line.
_SMOOTHNESS = np.logspace(-9, 1, 21)
_SINGULAR = 1e-12  # of the largest eigenvalue


@dataclass(frozen=True)
class Regression:
    levels: np.ndarray  # (site, feature), at covariates of zero
    effects: np.ndarray  # (covariate, feature)
    counts: np.ndarray  # (site, feature): the values that are not missing
    squares: np.ndarray  # (site, feature): the sum of their squared residuals
    subject_ratio: np.ndarray  # per feature: the variance between subjects over that within them


def regress(
    data: np.ndarray,
    member: np.ndarray,
    covariates: np.ndarray,
    *,
    penalty: np.ndarray | None = None,
    subjects: np.ndarray | None = None,
) -> Regression:
    """Fit each column of `data` on the rows where it is not NaN.

    Args:
        data: A row per scan and a column per feature.
        member: (scan, site), true where the scan is from the site.
        covariates: (scan, covariate).
        penalty: (covariate, covariate): the roughness of smooth terms, as a quadratic form in their effects.
        subjects: Each scan's subject, as a whole number.
    """
    sites = member.shape[1]
    centre = covariates.mean(0)
    design = np.column_stack([member, covariates - centre]).astype(float)
    roughness = np.zeros((design.shape[1],) * 2)
    if penalty is not None:
        roughness[sites:, sites:] = penalty
    solution = np.zeros((design.shape[1], data.shape[1]))
    counts = np.zeros((sites, data.shape[1]))
    squares = np.zeros_like(counts)
    ratio = np.zeros(data.shape[1])
    for rows, features in _alike_in_missing(data):
        values = data[np.ix_(rows, features)]
        mean = values.mean(0)
        values -= mean
        terms = design[rows]
        people = None if subjects is None else subjects[rows]
        fitted, ratio[features] = _solve(terms, values, roughness, people)
        residuals = values - terms @ fitted
        if people is not None:
            effect, visits = subject_effects(residuals, people, ratio[features])
            # A subject's effect takes up part of each residual, the more so the fewer the visits. Left at that, a site
            # whose subjects came once would seem less noisy than it is.
            residuals = (residuals - effect) / np.sqrt(1 - ratio[features] / (1 + ratio[features] * visits))
        fitted[:sites] += mean - centre @ fitted[sites:]
        solution[:, features] = fitted
        counts[:, features] = terms[:, :sites].sum(0)[:, None]
        squares[:, features] = terms[:, :sites].T @ residuals**2
    return Regression(solution[:sites], solution[sites:], counts, squares, ratio)


def subject_effects(
    residuals: np.ndarray, subjects: np.ndarray, ratio: np.ndarray, precision: np.ndarray | float = 1.0
) -> tuple[np.ndarray, np.ndarray]:
    """For each cell: the best linear prediction of its subject's effect, and the visits that this rests on.

    A visit counts by its `precision`, so that a noisy scanner says less about the person.
    """
    weights = np.where(np.isnan(residuals), 0.0, precision)
    people = np.unique(subjects, return_inverse=True)[1]
    visits = _sum_by(people, weights)
    effects = _sum_by(people, weights * np.nan_to_num(residuals)) * ratio / (1 + ratio * visits)
    return effects[people], visits[people]


def feature_blocks(data: np.ndarray) -> Iterator[slice]:
    step = max(_BLOCK_CELLS // max(len(data), 1), 1)
    return (slice(start, start + step) for start in range(0, data.shape[1], step))


def _alike_in_missing(data: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Groups of features that have values in the same rows, each as its rows and its features."""
    for block in feature_blocks(data):
        seen = np.isfinite(data[:, block])
        complete = seen.all(0)
        groups: dict[bytes, list[int]] = {}
        for feature in np.flatnonzero(~complete & seen.any(0)):
            groups.setdefault(seen[:, feature].tobytes(), []).append(int(feature))
        for features in (np.flatnonzero(complete), *map(np.array, groups.values())):
            if len(features):
                yield np.flatnonzero(seen[:, features[0]]), block.start + features


def _sum_by(groups: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The sum of the rows of each group. Groups count from 0, with no gaps."""
    order = np.argsort(groups, kind="stable")
    return np.add.reduceat(values[order], np.flatnonzero(np.diff(groups[order], prepend=-1)))


def _solve(
    design: np.ndarray, values: np.ndarray, roughness: np.ndarray, subjects: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients and the subject ratio of each column of `values`."""
    basis = _well_posed_basis(design.T @ design, roughness)
    design = design @ basis
    features = np.arange(values.shape[1])
    best_ratio = np.zeros(len(features))
    if subjects is None and not roughness.any():
        return basis @ (design.T @ values), best_ratio  # the design is now orthonormal
    penalized = int(np.linalg.matrix_rank(roughness))
    weights = len(values) * _SMOOTHNESS if penalized else np.ones(1)
    penalties = weights[:, None, None] * (basis.T @ roughness @ basis)
    freedom = max(len(values) - design.shape[1] + penalized, 1)
    best = np.zeros((design.shape[1], len(features)))
    lowest = np.full(len(features), np.inf)
    for ratio, gram, moments, total, log_volume in _normal_equations(design, values, subjects):
        systems = gram + penalties
        solutions = np.linalg.inv(systems) @ moments
        unexplained = np.maximum(total - np.einsum("wcf,cf->wf", solutions, moments), np.finfo(float).tiny)
        complexity = log_volume + np.linalg.slogdet(systems)[1] - penalized * np.log(weights)
        deviance = freedom * np.log(unexplained) + complexity[:, None]
        choice = deviance.argmin(0)
        better = deviance[choice, features] < lowest
        lowest[better] = deviance[choice, features][better]
        best[:, better] = solutions[choice[better], :, features[better]].T
        best_ratio[better] = ratio
    return basis @ best, best_ratio


def _well_posed_basis(gram: np.ndarray, roughness: np.ndarray) -> np.ndarray:
    """The combinations of coefficients that the rows determine. A site that lacks a feature is not among them."""
    if roughness.any():
        gram = gram + roughness / np.abs(roughness).max()
    size = np.sqrt(np.diag(gram))
    size[size == 0] = 1
    strengths, directions = np.linalg.eigh(gram / np.outer(size, size))
    kept = strengths > _SINGULAR * strengths[-1]
    return directions[:, kept] / np.sqrt(strengths[kept]) / size[:, None]


def _normal_equations(
    design: np.ndarray, values: np.ndarray, subjects: np.ndarray | None
) -> Iterator[tuple[float, np.ndarray, np.ndarray, np.ndarray, float]]:
    """For each subject ratio, with V as the rows' covariance: the ratio, X'V⁻¹X, X'V⁻¹y, y'V⁻¹y and log |V|."""
    gram = design.T @ design
    moments = design.T @ values
    total = np.sum(values**2, 0)
    if subjects is None or len(set(subjects)) == len(subjects):
        yield 0, gram, moments, total, 0
        return
    _, people, visits = np.unique(subjects, return_inverse=True, return_counts=True)
    design_sums = _sum_by(people, design)
    value_sums = _sum_by(people, values)
    # V⁻¹ takes a share of each subject's sum away, which is the same for subjects with equally many visits.
    counts = np.unique(visits)
    alike = [visits == count for count in counts]
    grams = np.array([design_sums[who].T @ design_sums[who] for who in alike])
    products = np.array([design_sums[who].T @ value_sums[who] for who in alike])
    totals = np.array([np.sum(value_sums[who] ** 2, 0) for who in alike])
    for ratio in _SUBJECT_RATIOS:
        share = ratio / (1 + ratio * counts)
        yield (
            ratio,
            gram - np.tensordot(share, grams, 1),
            moments - np.tensordot(share, products, 1),
            total - share @ totals,
            np.log1p(ratio * visits).sum(),
        )
