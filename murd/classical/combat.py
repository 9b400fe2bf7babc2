"""ComBat (Johnson, Li and Rabinovic, 2007): each site's shift and scale per feature, shrunk by empirical Bayes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from murd.errors import MurdError, warn

_ROUNDS = 200


@dataclass(frozen=True)
class Combat:
    """A fit. Data has a row per scan and a column per feature, with NaN where a value is missing."""

    sites: list[str]
    mean: np.ndarray  # per feature, at covariates of zero
    effects: np.ndarray  # (covariate, feature)
    spread: np.ndarray  # the pooled standard deviation; zero for a feature that is left alone
    shift: np.ndarray  # (site, feature), in units of `spread`
    scale: np.ndarray  # (site, feature)

    @classmethod
    def fit(
        cls, data: np.ndarray, sites: Sequence[str], covariates: np.ndarray, reference: str | None = None
    ) -> "Combat":
        """`covariates` has a column per effect to keep. With `reference`, the other sites move to that one."""
        names = sorted(set(sites))
        member = np.array([[site == name for name in names] for site in sites])
        design, seen = np.column_stack([member, covariates]).astype(float), np.isfinite(data)
        if len(data) <= design.shape[1]:
            raise MurdError(f"{len(data)} rows are too few to fit {len(names)} sites and their covariates.")
        solution = _least_squares(design, data, seen)
        counts = member.T.astype(float) @ seen
        pooled = member[:, names.index(reference)] if reference is not None else np.ones(len(data), bool)
        shares = counts * member[pooled].any(0)[:, None]
        mean = np.sum(shares * solution[: len(names)], 0) / np.maximum(shares.sum(0), 1)
        spread = np.sqrt(_mean((data - design @ solution)[pooled] ** 2))
        # A constant feature, or one that site and covariates explain fully, has no spread to standardise by.
        spread[~(spread > 1e-9 * np.sqrt(_mean(data**2)))] = 0
        effects, varying = solution[len(names) :], spread > 0
        standard = (data - mean - covariates @ effects)[:, varying] / spread[varying]
        shift, scale = np.zeros(counts.shape), np.ones(counts.shape)
        for index, name in enumerate(names):
            if name != reference:
                shift[index, varying], scale[index, varying] = _site_effects(standard[member[:, index]])
            if member[:, index].sum() == 1:
                warn(f"The site {name!r} has one row, so only a rough shift is removed there, and no scale.")
        return cls(names, mean, effects, spread, shift, scale)

    def apply(self, data: np.ndarray, sites: Sequence[str], covariates: np.ndarray) -> np.ndarray:
        if unseen := sorted(set(sites) - set(self.sites)):
            raise MurdError(
                f"The fit never saw the site {unseen[0]!r}; it knows {', '.join(self.sites)}. "
                "Fit again on rows that include it."
            )
        index = [self.sites.index(site) for site in sites]
        expected = self.mean + covariates @ self.effects
        adjusted = expected + (data - expected - self.shift[index] * self.spread) / self.scale[index]
        return np.where((self.shift[index] == 0) & (self.scale[index] == 1), data, adjusted)

    def as_line(self, site: str) -> np.ndarray:
        """What `apply` does to a site, as rows per feature: a gain on the value, an offset, and one per covariate."""
        index = self.sites.index(site)
        gain = 1 / self.scale[index]
        offset = (1 - gain) * self.mean - gain * self.shift[index] * self.spread
        return np.vstack([gain, offset, (1 - gain) * self.effects])


def _mean(values: np.ndarray) -> np.ndarray:
    """Over the rows that have a value; zero where none has."""
    return np.nansum(values, 0) / np.maximum(np.isfinite(values).sum(0), 1)


def _least_squares(design: np.ndarray, data: np.ndarray, seen: np.ndarray) -> np.ndarray:
    solution, complete = np.zeros((design.shape[1], data.shape[1])), seen.all(0)
    solution[:, complete] = np.linalg.pinv(design) @ data[:, complete]
    for feature in np.flatnonzero(~complete & seen.any(0)):
        rows = seen[:, feature]
        solution[:, feature] = np.linalg.pinv(design[rows]) @ data[rows, feature]
    return solution


def _site_effects(standard: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One site's shift and scale. The priors, normal and inverse gamma, are fitted over its features."""
    count, means = np.isfinite(standard).sum(0), _mean(standard)
    squares = np.nansum((standard - means) ** 2, 0)
    measured = (count > 1) & (squares > 1e-12)
    variances = np.where(measured, squares / np.maximum(count - 1, 1), 1)
    if (count > 0).sum() < 2:  # one feature gives no prior, and one value cannot tell a site from a person
        return means * (count > 1), np.sqrt(variances)
    centre, width = means[count > 0].mean(), means[count > 0].var(ddof=1)
    if count.max() == 1:
        width = max(width - 1, 0)  # the rest is that person
    typical, scatter = (
        (variances[count > 1].mean(), variances[count > 1].var(ddof=1)) if (count > 1).sum() > 1 else (1, 0)
    )
    shift = means
    for _ in range(_ROUNDS):
        before = shift
        shift = (width * count * means + variances * centre) / (width * count + variances)
        if scatter > 0:
            shape, rate = 2 + typical**2 / scatter, typical + typical**3 / scatter
            variances = (rate + 0.5 * (squares + count * (means - shift) ** 2)) / (count / 2 + shape - 1)
        if np.abs(shift - before).max() < 1e-10:
            break
    return shift, np.sqrt(variances)
