"""The pictures on the page of a diffusion evaluation."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from murd.dwi.scoring.measures import PERCENTILES
from murd.dwi.scoring.metric import AFTER, ALPHA, BEFORE, ERROR, RESCAN, Section, Stage, region_name
from murd.dwi.scoring.report import Report, value_of

Labels = Mapping[Stage, str]
MOST_PROFILES = 60  # room for the usual atlases of tracts; each panel takes time to draw
# Mostly Okabe and Ito's colours, which colour-blind readers can tell apart.
_COLOURS = {BEFORE: "#9aa5b4", RESCAN: "#009E73"}
_MODEL_COLOURS = ("#0072B2", "#E69F00", "#CC79A7", "#56B4E9", "#D55E00", "#6A3D9A", "#8C564B", "#BCBD22")
_INK = "#1c2430"
_PAGE_INCHES = 10.4
_LEGEND_COLUMNS = 5


def error_figure(report: Report, labels: Labels) -> Figure:
    """A panel for each measure: its error as a bar, and its percentiles as a line with a dot."""
    keys = [key for key, entry in report.metrics.items() if entry["section"] == Section.ERRORS]
    figure, panels = _panels(len(keys), columns=5, height=1.7)
    colours = _colours(labels)
    for key, axes in zip(keys, panels, strict=True):
        for place, stage in enumerate(labels):
            if (error := value_of(report.metrics[key], stage)) is not None:
                low, median, high = np.array(
                    [value_of(report.metrics[f"{key}_p{rank}"], stage) for rank in PERCENTILES], float
                )
                axes.bar(place, error, color=colours[stage])
                axes.plot([place] * 3, [low, median, high], "-o", color=_INK, markevery=[1], markersize=3, linewidth=1)
        axes.set_title(report.metrics[key]["title"].removesuffix(ERROR), fontsize=10)
        axes.set(xticks=[], xlim=(-0.6, len(labels) - 0.4))
    figure.supylabel("Error, %", fontsize=10)
    _legend(figure, {label: colours[stage] for stage, label in labels.items()})
    return figure


def histogram_figure(report: Report, labels: Labels) -> Figure:
    """A panel for each stage, with both sites."""
    figure, panels = _panels(len(labels), columns=min(len(labels), 4), height=2.4)
    colours = {"source": _MODEL_COLOURS[1], "target": _INK}
    highest = max(max(histogram["percent"]) for histogram in report.histograms)
    for (stage, label), axes in zip(labels.items(), panels, strict=True):
        for histogram in _of_stage(report.histograms, stage):
            site = histogram["site"]
            axes.stairs(histogram["percent"], histogram["edges"], color=colours[site], fill=site == "source")
        axes.set_title(label, fontsize=10, parse_math=False)
        axes.set(xlim=(0, 1), ylim=(0, 1.05 * highest), xlabel="FA")
    figure.supylabel("White matter, %", fontsize=10)
    _legend(figure, {f"Source: {report.source}": colours["source"], f"Target: {report.target}": colours["target"]})
    return figure


def profile_figure(profiles: Sequence[Mapping[str, Any]], labels: Labels) -> Figure:
    """A panel for each region, from the profiles of one map. Dots mark the locations that correlate with age."""
    regions = list(dict.fromkeys(profile["region"] for profile in profiles))[:MOST_PROFILES]
    figure, panels = _panels(len(regions), columns=4, height=2)
    colours = _colours(labels)
    for region, axes in zip(regions, panels, strict=True):
        own = [profile for profile in profiles if profile["region"] == region]
        axes.axhline(0, color="#d5dae1", linewidth=1)
        for stage in labels:
            for profile in _of_stage(own, stage):
                marked = (np.array(profile["p"]) < ALPHA).tolist()
                axes.plot(profile["mm"], profile["r"], "-o", color=colours[stage], markevery=marked, markersize=3)
        axes.set_title(region_name(region).capitalize(), fontsize=10)
        axes.set_xlabel(f"mm, {own[0]['way']}", fontsize=9)
        axes.set_ylim(-1.05, 1.05)
    figure.supylabel(f"{profiles[0]['map']} against age, r", fontsize=10)
    _legend(figure, {label: colours[stage] for stage, label in labels.items()})
    return figure


def _of_stage(records: Sequence[Mapping[str, Any]], stage: Stage) -> list[Mapping[str, Any]]:
    return [record for record in records if (record["stage"], record["model"]) == stage]


def _colours(labels: Labels) -> dict[Stage, str]:
    fits = [stage for stage in labels if stage.name == AFTER]
    colours = {stage: _MODEL_COLOURS[number % len(_MODEL_COLOURS)] for number, stage in enumerate(fits)}
    return colours | {Stage(name): colour for name, colour in _COLOURS.items()}


def _panels(count: int, columns: int, height: float) -> tuple[Figure, list[Axes]]:
    """`height` is that of a row, in inches. Half an inch more is for the legend."""
    rows = math.ceil(count / columns)
    figure = Figure((_PAGE_INCHES, rows * height + 0.5), layout="constrained")
    grid = figure.add_gridspec(rows, columns)
    panels = [figure.add_subplot(grid[number]) for number in range(count)]
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=9)
    return figure, panels


def _legend(figure: Figure, colours: Mapping[str, str]) -> None:
    handles = [Patch(color=colour) for colour in colours.values()]
    legend = figure.legend(handles, list(colours), loc="outside upper left", ncols=_LEGEND_COLUMNS, frameon=False)
    for text in legend.get_texts():
        text.set_parse_math(False)  # a user's name may hold dollar signs
