"""ComBat (Johnson, Li and Rabinovic, 2007): each site's shift and scale per feature, shrunk by empirical Bayes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from murd.classical.combat.regression import feature_blocks, regress, subject_effects
from murd.errors import MurdError, warn
from murd.tables.covariates import site_membership

_ROUNDS = 200
_CONVERGED = 1e-10  # the change in a shift, in standard deviations
_ROUNDING = 1e-9  # a spread below this share of the values is no more than rounding


@dataclass(frozen=True)
class Combat:
    """ComBat's estimates. The last axis of each array runs over the features, which are the columns of the data.

    Attributes:
        sites: The names of the sites, in the order of the rows of `shift` and `scale`.
        mean: Each feature's mean where all covariates are zero.
        effects: The covariates' effects, with a row for each slope, group or part of a curve.
        spread: Each feature's pooled standard deviation. It is zero for a feature that is left alone.
        shift: Each site's shift, in units of `spread`.
        scale: Each site's standard deviation, in units of `spread`.
        subject_ratio: The variance between subjects over that within them, or None without a subject effect.
    """

    sites: list[str]
    mean: np.ndarray
    effects: np.ndarray
    spread: np.ndarray
    shift: np.ndarray
    scale: np.ndarray
    subject_ratio: np.ndarray | None = None

    @classmethod
    def fit(
        cls,
        data: np.ndarray,
        sites: Sequence[str],
        covariates: np.ndarray,
        reference: str | None = None,
        *,
        penalty: np.ndarray | None = None,
        subjects: Sequence[str] | None = None,
        mean_only: bool = False,
    ) -> "Combat":
        """Estimate the sites' effects.

        Args:
            data: The features.
            sites: Each row's site.
            covariates: A column per effect to keep.
            reference: A site that stays as it is, and that the others move to.
            penalty: The roughness of the covariates that form a spline, as in ComBat-GAM (Pomponio et al., 2020).
            subjects: Each row's subject, who gets a random effect, as in longitudinal ComBat (Beer et al., 2020).
            mean_only: Leave each site's variance as it is.
        """
        names = sorted(set(sites))
        member = site_membership(sites, names)
        if len(data) <= len(names) + covariates.shape[1]:
            raise MurdError(f"{len(data)} rows are too few to fit {len(names)} sites and their covariates.")
        people = None if subjects is None else np.unique(np.array(subjects), return_inverse=True)[1]
        found = regress(np.asarray(data, float), member, covariates, penalty=penalty, subjects=people)
        pooled = np.array([reference in (None, name) for name in names])
        rows = np.maximum(found.counts[pooled].sum(0), 1)
        mean = np.sum((found.counts * found.levels)[pooled], 0) / rows
        spread = np.sqrt(found.squares[pooled].sum(0) / rows)
        # A constant feature, or one that site and covariates explain fully, has no spread to standardise by.
        spread[spread <= _ROUNDING * np.fmax(np.fmax.reduce(data, 0), -np.fmin.reduce(data, 0))] = 0
        varying = spread > 0
        shift = np.zeros(found.counts.shape)
        scale = np.ones(found.counts.shape)
        for index, name in enumerate(names):
            if name != reference:
                shift[index, varying], scale[index, varying] = shrunk_site_effects(
                    count=found.counts[index, varying],
                    means=(found.levels[index] - mean)[varying] / spread[varying],
                    squares=found.squares[index, varying] / spread[varying] ** 2,
                    mean_only=mean_only,
                )
            if member[:, index].sum() == 1:
                warn(f"The site {name!r} has one row, so only a rough shift is removed there, and no scale.")
        ratio = None if subjects is None else found.subject_ratio
        return cls(names, mean, found.effects, spread, shift=shift, scale=scale, subject_ratio=ratio)

    def apply(
        self, data: np.ndarray, sites: Sequence[str], covariates: np.ndarray, subjects: Sequence[str] | None = None
    ) -> np.ndarray:
        """The data without its site effects. A subject's own effect is estimated from these rows, and kept."""
        if unseen := sorted(set(sites) - set(self.sites)):
            raise MurdError(
                f"The fit never saw the site {unseen[0]!r}; it knows {', '.join(self.sites)}. "
                "Fit again on rows that include it."
            )
        index = [self.sites.index(site) for site in sites]
        adjusted = np.empty(data.shape)
        for block in feature_blocks(data):
            shift = self.shift[index, block]
            scale = self.scale[index, block]
            expected = self.mean[block] + covariates @ self.effects[:, block]
            residuals = data[:, block] - expected - shift * self.spread[block]
            if self.subject_ratio is not None and subjects is not None:
                own = subject_effects(residuals, np.array(subjects), self.subject_ratio[block], 1 / scale**2)[0]
                expected += own
                residuals -= own
            adjusted[:, block] = np.where((shift == 0) & (scale == 1), data[:, block], expected + residuals / scale)
        return adjusted

    def expect(self, sites: Sequence[int], covariates: np.ndarray, features: slice) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the standard deviation of some features, for new people at the sites with these indices."""
        spread = self.spread[features]
        mean = self.mean[features] + covariates @ self.effects[:, features] + self.shift[sites, features] * spread
        between = 0 if self.subject_ratio is None else self.subject_ratio[features]
        return mean, spread * np.sqrt(self.scale[sites, features] ** 2 + between)

    def as_line(self, site: str) -> np.ndarray:
        """What `apply` does to a site, as rows per feature: a gain on the value, an offset, and one per covariate."""
        index = self.sites.index(site)
        gain = 1 / self.scale[index]
        offset = (1 - gain) * self.mean - gain * self.shift[index] * self.spread
        return np.vstack([gain, offset, (1 - gain) * self.effects])


def shrunk_site_effects(
    count: np.ndarray, means: np.ndarray, squares: np.ndarray, *, mean_only: bool, around_zero: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """One site's shift and scale, from the count, mean and sum of squares of each standardised feature.

    The priors, normal and inverse gamma, are fitted over the features. `around_zero` fixes the centre of the shifts'
    prior at no effect, for features whose signs are arbitrary or that all move together.
    """
    present = count > 0
    repeated = count > 1
    means = np.where(present, means, 0)
    variances = np.where(repeated & (squares > 1e-12) & (not mean_only), squares / np.maximum(count - 1, 1), 1)
    if present.sum() < 2:  # one feature gives no prior, and one value cannot tell a site from a person
        return np.where(repeated, means, 0), np.sqrt(variances)
    centre = 0 if around_zero else means[present].mean()
    width = np.mean(means[present] ** 2) if around_zero else means[present].var(ddof=1)
    if count.max() == 1:
        width = max(width - 1, 0)  # the rest is that person
    scatter = variances[repeated].var(ddof=1) if repeated.sum() > 1 else 0
    typical = variances[repeated].mean() if scatter > 0 else 1
    shift = means
    for _ in range(_ROUNDS):
        before = shift
        shift = (width * count * means + variances * centre) / (width * count + variances)
        if scatter > 0:
            shape = 2 + typical**2 / scatter
            rate = typical + typical**3 / scatter
            variances = (rate + 0.5 * (squares + count * (means - shift) ** 2)) / (count / 2 + shape - 1)
        if np.abs(shift - before).max() < _CONVERGED:
            break
    return shift, np.sqrt(variances)
