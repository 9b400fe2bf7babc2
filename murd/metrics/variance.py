"""How much of the variance in some measures lies between sites."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import optimize, stats

from murd.errors import MurdError
from murd.tables.covariates import site_membership

_LARGEST_F = 1e6  # the noncentral F distribution cannot be computed far beyond this


@dataclass(frozen=True)
class VarianceSplit:
    """An analysis of variance by site. With several measures, the sums of squares are their means.

    Attributes:
        site_squares: The sum of squares that the site explains beyond the covariates.
        residual_squares: The sum of squares that neither explains.
        site_dof: The degrees of freedom of the site.
        residual_dof: The degrees of freedom that remain.
    """

    site_squares: float
    residual_squares: float
    site_dof: int
    residual_dof: int

    @property
    def sd_people(self) -> float:
        """The standard deviation between the people of one site."""
        return float(np.sqrt(self.residual_squares / self.residual_dof))

    @property
    def sd_sites(self) -> float:
        """The standard deviation between sites, beyond what their people explain."""
        return float(np.sqrt(max(self._excess, 0) / (self.site_dof + self.residual_dof)))

    @property
    def share(self) -> float:
        """The site's share of the variance, up to 1, as Kelley's partial ε².

        Unlike R², it lies near 0, on either side, if the sites do not differ.
        """
        total = self.site_squares + self.residual_squares
        return self._excess / total if total else 0.0

    @property
    def _excess(self) -> float:
        """The site's sum of squares, less what chance alone would give."""
        return self.site_squares - self.site_dof * self.sd_people**2

    def interval(self) -> tuple[float, float]:
        """Find a 95 % interval for `share`, from the noncentral F distribution (Steiger, 2004).

        It is made for one measure, and errs on the wide side for several.

        Returns:
            The two ends of the interval, from 0 to 1.

        Example:
            >>> split = murd.metrics.split_variance([600, 610, 620, 630, 640, 650], ["a"] * 3 + ["b"] * 3)
            >>> low, high = split.interval()
            >>> low < split.share < high
            True
        """
        if not self.residual_squares:
            return self.share, self.share
        # Sites that agree better than chance would get an interval of no width. They get that of a usual draw.
        usual = stats.f.median(self.site_dof, self.residual_dof)
        ratio = np.clip(self.site_squares / self.site_dof / self.sd_people**2, usual, _LARGEST_F)
        count = self.site_dof + self.residual_dof + 1

        def end(probability: float) -> float:
            def miss(noncentrality: float) -> float:
                return stats.ncf.cdf(ratio, self.site_dof, self.residual_dof, noncentrality) - probability

            found = optimize.brentq(miss, 0, 10 * self.site_dof * ratio + 100) if miss(0) > 0 else 0
            return found / (found + count)

        return end(0.975), end(0.025)


def split_variance(values: np.ndarray, sites: Sequence[str], covariates: np.ndarray | None = None) -> VarianceSplit:
    """Split the variance that the covariates leave into the part between sites and the part between people.

    Args:
        values: An array with a row for each person and a column for each measure, all in one unit.
        sites: The site of each row.
        covariates: An array of numbers with a row for each person and a column for each covariate.

    Returns:
        A `VarianceSplit`, whose `share` is the site's share.

    Raises:
        MurdError: If the rows do not match, a number is not finite, there is only one site, or there are too few
            people to tell a site from its people.

    Example:
        >>> split = murd.metrics.split_variance([600, 610, 620, 630, 640, 650], ["a"] * 3 + ["b"] * 3)
        >>> round(split.share, 2), round(split.sd_people, 1)
        (0.71, 10.0)
    """
    values = np.asarray(values, float)
    given = np.empty((len(sites), 0)) if covariates is None else np.asarray(covariates, float)
    if not len(values) == len(given) == len(sites) or not (np.isfinite(values).all() and np.isfinite(given).all()):
        raise MurdError("Give finite values and covariates, with one row for each entry of sites.")
    values = values.reshape(len(sites), -1)
    without = np.column_stack([np.ones(len(sites)), given])
    left, dof_left = residuals(values, without)
    within, dof_within = residuals(values, np.column_stack([without, site_membership(sites)]))
    if not 0 < dof_within < dof_left:
        raise MurdError("The site's share needs two or more sites, and more people than sites and covariates.")
    total, residual = (float(np.sum(part**2, 0).mean()) for part in (left, within))
    return VarianceSplit(max(total - residual, 0), residual, dof_left - dof_within, dof_within)


def residuals(values: np.ndarray, design: np.ndarray) -> tuple[np.ndarray, int]:
    """What least squares on a design with an intercept leaves of the values, and its degrees of freedom."""
    # Taking one row away keeps equal values exactly equal, where rounding would leave a variance to split.
    values = values - values[0]
    design = design / np.maximum(np.abs(design).max(0), 1e-12)  # so that the rank does not depend on units
    fit, _, rank, _ = np.linalg.lstsq(design, values)
    return values - design @ fit, len(values) - int(rank)
