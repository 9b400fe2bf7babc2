"""The plots of ComBat's report."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from murd.tables.covariates import site_membership

_MOST_IN_LEGEND = 20
_STAGES = ("Before", "After")


def plot_shares(before: np.ndarray, after: np.ndarray, chance: float) -> Figure:
    figure = Figure((10, 3.2), layout="constrained")
    axes = figure.subplots()
    ranks = np.arange(1, len(before) + 1)
    size = 6 if len(ranks) < 200 else 2
    axes.plot(ranks, 100 * before, "o", markersize=size, color="#c2410c", label="Before")
    axes.plot(ranks, 100 * after, "s", markersize=size, color="#1d4ed8", label="After")
    axes.axhline(100 * chance, color="grey", linestyle="--", label="By chance")
    axes.set(xlabel="Measures, from the most affected to the least", ylabel="Site's share of the variance, %")
    axes.locator_params(axis="x", integer=True)
    axes.legend()
    return figure


def _before_and_after(height: float) -> tuple[Figure, Any]:
    figure = Figure((10, height), layout="constrained")
    panels = figure.subplots(1, 2, sharex=True, sharey=True)
    for axes, stage in zip(panels, _STAGES, strict=True):
        axes.set_title(stage)
    return figure, panels


def plot_sites(stages: list[np.ndarray], sites: list[str], label: str) -> Figure:
    """One measure by site, before and after."""
    names = sorted(set(sites))
    member = site_membership(sites, names)
    figure, panels = _before_and_after(min(1.6 + 0.28 * len(names), 30))
    for axes, values in zip(panels, stages, strict=True):
        groups = [values[rows & np.isfinite(values)] for rows in member.T]
        axes.boxplot(groups, orientation="horizontal", manage_ticks=False, widths=0.6, flierprops={"markersize": 3})
        axes.set_xlabel(_literal(label))
    panels[0].set_yticks(range(1, len(names) + 1), [_literal(name) for name in names])
    panels[0].invert_yaxis()
    return figure


def plot_scans(points: list[np.ndarray], sites: list[str], labels: tuple[str, str]) -> Figure:
    """Each scan as a point in the colour of its site, before and after."""
    names = sorted(set(sites))
    palette = colormaps["tab10" if len(names) <= 10 else "tab20"]
    figure, panels = _before_and_after(4.2)
    for axes, places in zip(panels, points, strict=True):
        dots = [
            axes.scatter(*places[rows].T, s=14 if len(sites) < 1000 else 3, color=palette(index % palette.N), alpha=0.8)
            for index, rows in enumerate(site_membership(sites, names).T)
        ]
        axes.set_xlabel(_literal(labels[0]))
    panels[0].set_ylabel(_literal(labels[1]))
    if len(names) <= _MOST_IN_LEGEND:
        figure.legend(dots, [_literal(name) for name in names], loc="outside right upper", fontsize=8)
    return figure


def _literal(text: str) -> str:
    """A user's text as a label: short enough to leave room for the plot, and not read as Matplotlib's formulas."""
    shown = text if len(text) <= 48 else f"{text[:16]}…{text[-31:]}"
    return shown.replace("$", r"\$")
