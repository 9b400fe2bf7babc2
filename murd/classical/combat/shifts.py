"""ComBat's shifts alone, in a form that takes in further sites without moving the earlier ones."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from murd.classical.combat.model import shrunk_site_effects
from murd.classical.combat.regression import Regression, regress
from murd.tables.covariates import site_membership

_FULL_WEIGHT = 5  # people. In the middle, all sites count equally, except that those with fewer count less
_ROUNDING = 1e-9  # a spread below this is no spread


@dataclass(frozen=True)
class Sample:
    """The scans of a fit, row by row."""

    sites: Sequence[str]
    subjects: Sequence[str]  # the same for a person's visits, and different otherwise
    covariates: np.ndarray  # (scan, effect)

    def freedom(self) -> int:
        """How many rows are left to tell how people differ, once sites and covariates are fitted."""
        return len(self.sites) - len(set(self.sites)) - self.covariates.shape[1]

    def people(self) -> dict[str, set[str]]:
        found: dict[str, set[str]] = {site: set() for site in sorted(set(self.sites))}
        for site, subject in zip(self.sites, self.subjects, strict=True):
            found[site].add(subject)
        return found


@dataclass(frozen=True)
class Baseline:
    """What some features would be without site effects. Once it is fitted, it stays."""

    middle: np.ndarray  # per feature: the mean of the sites, for a person with the covariates `typical`
    typical: np.ndarray  # per effect
    effects: np.ndarray  # (effect, feature)
    spread: np.ndarray  # per feature: the standard deviation between people; zero where it is not known

    @classmethod
    def fit(cls, data: np.ndarray, sample: Sample) -> tuple["Baseline", dict[str, np.ndarray]]:
        """The baseline of `data`, which has a row per scan, and each site's features for the typical person."""
        typical = sample.covariates.mean(0)
        covariates = sample.covariates - typical
        people = sample.people()
        member = site_membership(sample.sites, list(people))
        found = regress(data, member, covariates, subjects=_numbered(sample.subjects))
        residuals = data - member @ found.levels - covariates @ found.effects
        spread = np.sqrt(np.sum(residuals**2, 0) / max(sample.freedom(), 1))
        weights = [min(len(own), _FULL_WEIGHT) for own in people.values()]
        middle = np.average(found.levels, 0, weights)
        baseline = cls(middle, typical, found.effects, np.where(spread > _ROUNDING, spread, 0))
        return baseline, _shrunk_levels(baseline, found, sample)

    def levels(self, data: np.ndarray, sample: Sample) -> dict[str, np.ndarray]:
        """As from `fit`, for further sites."""
        adjusted = data - (sample.covariates - self.typical) @ self.effects
        member = site_membership(sample.sites, list(sample.people()))
        found = regress(adjusted, member, np.empty((len(data), 0)), subjects=_numbered(sample.subjects))
        return _shrunk_levels(self, found, sample)


def _numbered(subjects: Sequence[str]) -> np.ndarray:
    return np.unique(np.array(subjects), return_inverse=True)[1]


def _shrunk_levels(baseline: Baseline, found: Regression, sample: Sample) -> dict[str, np.ndarray]:
    """Each site's level, drawn towards the middle as far as its few people could account for the difference."""
    people = sample.people()
    known = baseline.spread > 0
    levels = {}
    for level, (site, own) in zip(found.levels, people.items(), strict=True):
        travellers = own & set().union(*(others for name, others in people.items() if name != site))
        # Whoever was also scanned elsewhere shows the scanner with the precision of a rescan.
        count = len(own) + len(travellers) * found.subject_ratio[known]
        gaps = (level - baseline.middle)[known] / baseline.spread[known]
        shift, _ = shrunk_site_effects(count, gaps, np.zeros(len(gaps)), mean_only=True, around_zero=True)
        levels[site] = level.copy()
        levels[site][known] = baseline.middle[known] + shift * baseline.spread[known]
    return levels
