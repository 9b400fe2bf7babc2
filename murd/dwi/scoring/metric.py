"""What is measured, and on which version of a scan."""

from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

BEFORE = "before"
AFTER = "after"
RESCAN = "rescan"
ERROR = "error, %"
ALPHA = 0.05  # the papers' level of significance


class Stage(NamedTuple):
    name: str  # BEFORE, AFTER or RESCAN
    model: str | None = None  # after: the name of the fit


class Section(StrEnum):
    """The table of the page that shows a metric."""

    ERRORS = "errors"
    PERCENTILES = "percentiles"
    SQUARED_ERRORS = "squared_errors"
    DISTANCES = "distances"
    REGIONAL_ERRORS = "regional_errors"
    SIDE_EFFECTS = "side_effects"
    SITE = "site"
    BIOLOGY = "biology"
    REGIONAL_BIOLOGY = "regional_biology"


LOWER_IS_BETTER = (
    Section.ERRORS,
    Section.PERCENTILES,
    Section.SQUARED_ERRORS,
    Section.DISTANCES,
    Section.REGIONAL_ERRORS,
)


@dataclass(frozen=True)
class Metric:
    """Users' scripts look metrics up by key and by title, so neither may change."""

    key: str
    title: str
    section: Section


Metrics = dict[Metric, float]


def key_of(measure: str, statistic: str, region: str | None = None) -> str:
    """For example, r0_b1200.error.region_3 for the error of "R0 (b = 1200)" in "region 3"."""
    parts = [measure.replace(" (b = ", "_b").removesuffix(")"), statistic, region]
    return ".".join(filter(None, parts)).lower().replace(" ", "_")


def region_name(label: int) -> str:
    return f"region {label}"
