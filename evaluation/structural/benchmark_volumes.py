"""The benchmark's tables of tissue volumes: do they lose the scanner, and keep real ageing?"""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import stats

from evaluation.structural.benchmark_shares import NONE, TARGET, after_combat
from murd import metrics
from murd.imaging.contrasts import T1W
from murd.scoring.results import SEGMENTERS
from murd.scoring.volumes import segmented
from murd.tables.scans import ScanRecord

COMBAT = "ComBat, age kept"
OASIS = "siemens-1.5t"
_FEWEST_IN_STUDY = 3  # people at a site; with fewer, its correction would mostly remove those people
_YOUNG = 45  # years; below this, scanners can be compared without a model of age
_MOST_PER_SCANNER = 3  # so that the scanners' means are of similar precision
_BEFORE_ATROPHY = 35  # years; such people teach the fixed segmenter of the ageing table
_DECADE = 10
_AGEING = (("CSF gained", 0, 1), ("Grey matter lost", 1, -1))  # each a title, its tissue's place, and its sign

Shares = Mapping[str, Mapping[str, np.ndarray]]  # by method and segmenter: CSF, grey and white % of each scan


@dataclass(frozen=True)
class Cohort:
    """The scans, and those that each figure uses."""

    rows: Sequence[ScanRecord]

    @property
    def people(self) -> list[ScanRecord]:
        return [row for row in self.rows if row.session != "2"]

    @property
    def study(self) -> list[ScanRecord]:
        sizes = Counter(row.site for row in self.people)
        return [row for row in self.people if sizes[row.site] >= _FEWEST_IN_STUDY]

    @property
    def oasis(self) -> list[ScanRecord]:
        return [row for row in self.people if row.site == OASIS]

    @property
    def young_by_scanner(self) -> list[list[ScanRecord]]:
        young = [row for row in self.people if "age" not in row.covariates or _age(row) < _YOUNG]
        return [[row for row in young if row.site == site] for site in {row.site for row in young}]

    @property
    def rescans(self) -> list[list[ScanRecord]]:
        return [[r for r in self.rows if r.subject == second.subject] for second in self.rows if second.session == "2"]

    def of(self, values: np.ndarray, rows: Sequence[ScanRecord]) -> np.ndarray:
        return values[[self.rows.index(row) for row in rows]]

    def shares(self, quantiles: Mapping[str, np.ndarray], teachers: Sequence[ScanRecord]) -> Shares:
        """Each method's tissue shares, with ComBat's after the classical methods'. A scan that one lacks has NaN."""
        found = {}
        for method, brains in quantiles.items():
            known = np.isfinite(brains).all(1)
            taught = np.array([row in teachers for row in self.rows])
            found[method] = {segmenter: np.full((len(brains), 3), np.nan) for segmenter in SEGMENTERS}
            for segmenter, values in segmented(list(brains[known]), taught[known].tolist(), T1W).items():
                found[method][segmenter][known] = values
        combat = {segmenter: after_combat(values, self.rows, self.study) for segmenter, values in found[NONE].items()}
        methods = list(found.items())
        methods.insert(list(found).index("MURD"), (COMBAT, combat))
        return dict(methods)


def volumes_table(cohort: Cohort, quantiles: Mapping[str, np.ndarray]) -> list[list[str]]:
    study, rescans = cohort.study, cohort.rescans
    scanners = [rows[:_MOST_PER_SCANNER] for rows in cohort.young_by_scanner]
    sites = {row.site for row in study}
    shares = cohort.shares(quantiles, [row for row in study if row.site == TARGET])

    def split(values: np.ndarray) -> metrics.variance.VarianceSplit:
        ages = np.array([[_age(row)] for row in study])
        return metrics.split_variance(cohort.of(values, study), [row.site for row in study], ages)

    def site_share(values: np.ndarray) -> str:
        found = split(values)
        low, high = found.interval()
        return f"{100 * max(found.share, 0):.0f} ({100 * low:.0f} to {100 * high:.0f})"

    def between_people(values: np.ndarray) -> str:
        return _with_interval(split(values).sd_people, len(study) - len(sites) - 1)  # age takes one

    def between_scanners(values: np.ndarray) -> str:
        spread = np.std([cohort.of(_white_share(values), rows).mean() for rows in scanners], ddof=1)
        return _with_interval(spread, len(scanners) - 1)

    def from_people_alone(values: np.ndarray) -> str:
        groups = [cohort.of(_white_share(values), rows) for rows in cohort.young_by_scanner]
        variance = sum(len(group) * group.var() for group in groups) / sum(len(group) - 1 for group in groups)
        spread = np.sqrt(variance * np.mean([1 / len(rows) for rows in scanners]))
        return "–" if np.isnan(spread) else f"{spread:.1f}"

    def between_rescans(values: np.ndarray) -> str:
        return f"{np.mean([np.abs(np.diff(cohort.of(values, pair), axis=0)) for pair in rescans]):.2f}"

    figures: dict[str, Callable[[np.ndarray], str]] = {
        f"Site's share of the variance, % ({len(study)} people at {len(sites)} sites)": site_share,
        "SD between people, % of the brain": between_people,
        f"SD of the white-matter share over {len(scanners)} scanners": between_scanners,
        "The same from people alone": from_people_alone,
        f"Difference between rescans, % of the brain ({len(rescans)} people)": between_rescans,
    }
    return [
        ["Method", "Segmenter", *figures],
        *(
            [method, segmenter, *(figure(found[segmenter]) for figure in figures.values())]
            for segmenter in SEGMENTERS
            for method, found in shares.items()
        ),
    ]


def ageing_table(cohort: Cohort, quantiles: Mapping[str, np.ndarray], labelled: np.ndarray) -> list[list[str]]:
    """`labelled` holds the shares of `cohort.oasis` by their own labels."""
    people = cohort.oasis
    shares = cohort.shares(quantiles, [row for row in people if _age(row) < _BEFORE_ATROPHY])

    def slope(values: np.ndarray) -> str:
        fit = stats.linregress([_age(row) / _DECADE for row in people], values)
        margin = stats.t.ppf(0.975, len(people) - 2) * fit.stderr
        return f"{fit.slope:z.2f} ({fit.slope - margin:z.2f} to {fit.slope + margin:z.2f})"

    columns = list(product(SEGMENTERS, _AGEING))
    methods = {
        method: {s: cohort.of(values, people) for s, values in found.items()} for method, found in shares.items()
    }
    methods["Neuromorphometrics' labels"] = dict.fromkeys(SEGMENTERS, labelled)
    return [
        ["% of the brain a decade", *(f"{title}, {segmenter}" for segmenter, (title, _, _) in columns)],
        *(
            [method, *(slope(sign * found[segmenter][:, tissue]) for segmenter, (_, tissue, sign) in columns)]
            for method, found in methods.items()
        ),
    ]


def _white_share(values: np.ndarray) -> np.ndarray:
    return 100 * values[:, 2] / values[:, 1:].sum(1)


def _with_interval(sd: float, freedom: int) -> str:
    """The 95 % interval of a standard deviation, by the chi-square distribution."""
    low, high = sd * np.sqrt(freedom / stats.chi2.ppf([0.975, 0.025], freedom))
    return "–" if np.isnan(sd) else f"{sd:.1f} ({low:.1f} to {high:.1f})"


def _age(row: ScanRecord) -> float:
    return float(row.covariates["age"])
