"""The subjects of two groups, and the effects of site, age and sex on a value of each."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import stats

from murd.dwi.scoring.metric import Metric, Metrics, Section, key_of
from murd.metrics.effects import cohens_d, correlation
from murd.tables.numbers import likeliest_mark, read_number
from murd.tables.scans import ScanRecord, Table
from murd.tables.usable import with_usable_covariates

FEWEST_AGES = 4  # three points nearly always lie close to a line
AGE_BALANCE = Metric("age.site_p", "Age: Mann–Whitney p between sites", Section.SITE)
SEX_BALANCE = Metric("sex.site_p", "Sex: Fisher's exact p between sites", Section.SITE)


@dataclass(frozen=True)
class Subjects:
    is_source: np.ndarray
    ages: np.ndarray  # NaN where unknown
    sexes: np.ndarray  # empty where unknown

    @classmethod
    def of(cls, sources: Sequence[ScanRecord], targets: Sequence[ScanRecord], table: Path) -> "Subjects":
        rows = with_usable_covariates(Table(table, (*sources, *targets)), only=("age", "sex"))
        ages = [row.covariates.get("age", "") for row in rows]
        mark = likeliest_mark(ages)
        return cls(
            is_source=np.arange(len(rows)) < len(sources),
            ages=np.array([read_number(age, mark) for age in ages], float),
            sexes=np.array([row.covariates.get("sex", "").upper() for row in rows]),
        )

    def only(self, chosen: np.ndarray) -> "Subjects":
        return Subjects(self.is_source[chosen], self.ages[chosen], self.sexes[chosen])

    @property
    def has_ages(self) -> bool:
        return int(np.isfinite(self.ages).sum()) >= FEWEST_AGES

    @property
    def two_sexes(self) -> list[str]:
        """In alphabetical order. Empty unless the table has exactly two."""
        found = sorted(set(self.sexes.tolist()) - {""})
        return found if len(found) == 2 else []

    @property
    def _sites(self) -> tuple[np.ndarray, np.ndarray]:
        return self.is_source, ~self.is_source

    def balance(self) -> Metrics:
        """Whether the sites' people differ, which a method would take for the scanner's doing."""
        metrics = {}
        ages = [self.ages[site & np.isfinite(self.ages)] for site in self._sites]
        if all(map(len, ages)):
            metrics[AGE_BALANCE] = _mann_whitney(*ages)
        if self.two_sexes:
            counts = [[np.count_nonzero(self.sexes[site] == sex) for sex in self.two_sexes] for site in self._sites]
            metrics[SEX_BALANCE] = float(stats.fisher_exact(counts).pvalue)
        return metrics

    def site_effects(self, name: str, means: np.ndarray) -> Metrics:
        """On each scan's white-matter mean of the map `name`."""
        source, target = (means[site] for site in self._sites)
        test = Metric(key_of(name, "site_p"), f"{name}: Mann–Whitney p between sites", Section.SITE)
        size = Metric(key_of(name, "site_d"), f"{name}: source − target, in SDs between subjects", Section.SITE)
        return {test: _mann_whitney(source, target), size: cohens_d(source, target)}

    def biology(self, name: str, means: np.ndarray, region: str | None = None) -> Metrics:
        """The effects of age and sex on each scan's mean of the map `name`, in a region or else in white matter."""
        metrics = {}
        if self.has_ages:
            known = np.isfinite(self.ages)
            metric = biology_metric(name, "age_r", "correlation with age", region)
            metrics[metric] = correlation(self.ages[known], means[known])
        if not self.two_sexes:
            return metrics
        first, second = (self.sexes == sex for sex in self.two_sexes)
        title = f"Cohen's d, {self.two_sexes[1]} − {self.two_sexes[0]}"
        metrics[biology_metric(name, "sex_d", title, region)] = cohens_d(means[second], means[first])
        # Pooled, d grows as the sites come together. Within a site, it shows what the method kept.
        for site, chosen in zip(("source", "target"), self._sites, strict=True):
            groups = means[second & chosen], means[first & chosen]
            if min(map(len, groups)) > 1:
                metric = biology_metric(name, f"sex_d_{site}", f"{title}, in the {site} site", region)
                metrics[metric] = cohens_d(*groups)
        return metrics

    def age_correlations(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Pearson's r and its p for each column of `values`, which has a row per scan. NaN where either is constant."""
        known = np.isfinite(self.ages)
        with warnings.catch_warnings(action="ignore", category=stats.DegenerateDataWarning):
            found = stats.pearsonr(self.ages[known, None], values[known].astype(float), axis=0)
        return found.statistic, found.pvalue


def biology_metric(name: str, statistic: str, title: str, region: str | None) -> Metric:
    if region is None:
        return Metric(key_of(name, statistic), f"{name}: {title}", Section.BIOLOGY)
    return Metric(key_of(name, statistic, region), f"{name} in {region}: {title}", Section.REGIONAL_BIOLOGY)


def _mann_whitney(first: np.ndarray, second: np.ndarray) -> float:
    return float(stats.mannwhitneyu(first, second).pvalue)
