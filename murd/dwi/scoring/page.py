"""The page of a diffusion evaluation."""

import math
from collections.abc import Mapping
from typing import Any

from murd.dwi.scoring.figures import MOST_PROFILES, error_figure, histogram_figure, profile_figure
from murd.dwi.scoring.metric import AFTER, BEFORE, LOWER_IS_BETTER, RESCAN, Section, Stage
from murd.dwi.scoring.report import Report, value_of
from murd.report.html import embed, render

_OVERALL = (Section.ERRORS, Section.SQUARED_ERRORS, Section.DISTANCES)  # the tests of the others would fill pages


def diffusion_page(report: Report) -> str:
    several = len(report.models) > 1
    grouped = {Stage(BEFORE): "Before"} | {Stage(AFTER, name): _label(name, several) for name in report.models}
    has_rescan = any(RESCAN in entry for entry in report.metrics.values())
    paired = grouped | {Stage(RESCAN): "Scan–rescan"} if has_rescan else grouped
    sections: dict[str, list[dict[str, Any]]] = {section: [] for section in Section}
    for entry in report.metrics.values():
        sections[entry["section"]].append(entry)
    sections[Section.DISTANCES].sort(key=lambda entry: "perceptual" in entry["title"])
    maps = dict.fromkeys(profile["map"] for profile in report.profiles)
    profiles = {name: [profile for profile in report.profiles if profile["map"] == name] for name in maps}
    return render(
        "dwi/scoring/page.html",
        report=report,
        several=several,
        sections=sections,
        paired=paired,
        grouped=grouped,
        comparisons=_overall_comparisons(report),
        errors=embed(error_figure(report, paired)) if report.pairs else None,
        histograms=embed(histogram_figure(report, grouped)) if report.histograms else None,
        profiles={name: embed(profile_figure(own, grouped)) for name, own in profiles.items()},
        regions=len({profile["region"] for profile in report.profiles}),
        most_profiles=MOST_PROFILES,
        value_of=value_of,
        ranking=_ranking,
        number=_number,
    )


def _overall_comparisons(report: Report) -> list[dict[str, Any]]:
    sections = [report.metrics[one["metric"]]["section"] for one in report.comparisons]
    return [one for wanted in _OVERALL for one, own in zip(report.comparisons, sections, strict=True) if own == wanted]


def _label(name: str, several: bool) -> str:
    """It differs from Before and Scan–rescan, whatever a fit is named."""
    return f"After {name}" if several else "After"


def _ranking(entry: Mapping[str, Any]) -> list[str]:
    """The fits from the best down, for a metric that ranks them."""
    models = entry.get("models", {})
    if entry["section"] not in LOWER_IS_BETTER or len(models) < 2:
        return []
    return sorted(models, key=lambda name: models[name][AFTER])


def _number(value: float | None) -> str:
    return "–" if value is None or not math.isfinite(value) else f"{value:.3g}"
