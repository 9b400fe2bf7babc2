"""Rough tissue shares before and after, by site and against a covariate. Shares are (scan, stage, tissue), in %."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from murd.tables.covariates import find_coding, is_missing
from murd.tables.numbers import likeliest_mark, read_number
from murd.tables.spellings import spelled_alike

TISSUE_NAMES = {"csf": "Fluid", "gm": "Grey matter", "wm": "White matter"}
_STAGES = {"Before": "#c2410c", "After": "#1d4ed8"}
WIDTH = 10.4  # inches
_MOST_IN_LEGEND = 30  # sites; more would crowd out the plot
_LEGEND_COLUMNS = 4
_LEGEND_ROW = 0.22  # inches
_LONGEST_LABEL = 34  # characters; four such fit side by side
_GOLDEN = 0.618  # its multiples scatter the dots of a row evenly, and the same way in every run
_Below = Literal["lower center", "outside lower center"]  # the second needs a constrained layout


def site_colour(number: int, sites: int) -> Any:
    return colormaps["tab10" if sites <= 10 else "tab20"](number % 20)


def legend_height(sites: int) -> float:
    """The inches that a legend of sites needs beyond its first row."""
    return _LEGEND_ROW * (min(sites, _MOST_IN_LEGEND) // _LEGEND_COLUMNS)


def add_site_legend(figure: Figure, marks: Mapping[str, Any], place: _Below) -> None:
    """The names are set afterwards, since Matplotlib would skip one with a leading _ and read $ as mathematics."""
    names = list(marks)[:_MOST_IN_LEGEND]
    handles = [marks[name] for name in names]
    legend = figure.legend(handles, ["-"] * len(names), loc=place, ncols=_LEGEND_COLUMNS, frameon=False)
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=name[:_LONGEST_LABEL], parse_math=False)


def plot_by_label(shares: np.ndarray, labels: Sequence[str]) -> Figure:
    """A row for each site or group, with a dot for each scan and a bar for the mean."""
    names, rows = np.unique(np.array(labels), return_inverse=True)
    figure = Figure((WIDTH, min(1.3 + 0.5 * len(names), 40)), layout="constrained")
    panels = figure.subplots(1, len(TISSUE_NAMES), sharey=True)
    scatter = 0.2 * (np.arange(len(rows)) * _GOLDEN % 1 - 0.5)
    for tissue, (axes, title) in enumerate(zip(panels, TISSUE_NAMES.values(), strict=True)):
        for stage, (name, colour) in enumerate(_STAGES.items()):
            values = shares[:, stage, tissue]
            offset = 0.4 * stage - 0.2
            axes.scatter(values, rows + offset + scatter, color=colour, label=name, **_dots(len(rows)))
            places = np.arange(len(names)) + offset
            axes.vlines(np.bincount(rows, values) / np.bincount(rows), places - 0.18, places + 0.18, color="black")
        axes.set_xlabel(f"{title}, %")
    panels[0].set_yticks(range(len(names)), [name[:_LONGEST_LABEL] for name in names], parse_math=False)
    panels[0].set_ylim(len(names) - 0.5, -0.5)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper right", ncols=2, frameon=False)
    return figure


def plot_covariate(shares: np.ndarray, sites: Sequence[str], name: str, cells: Sequence[str]) -> Figure | None:
    """Against a number, or by group. Scans that lack the covariate are left out, and None is for when all do."""
    cells = spelled_alike(cells)
    rows = [row for row, text in enumerate(cells) if not is_missing(text)]
    texts = [cells[row] for row in rows]
    if not rows:
        return None
    if len(set(texts)) <= 2 or find_coding({name: texts})[name] is not None:  # two numbers are codes for groups
        return plot_by_label(shares[rows], texts)
    mark = likeliest_mark(texts)
    return _plot_against(shares, sites, name, np.array([read_number(text, mark) for text in cells], float), rows)


def _plot_against(shares: np.ndarray, sites: Sequence[str], name: str, numbers: np.ndarray, rows: list[int]) -> Figure:
    names, member = np.unique(np.array(sites), return_inverse=True)
    rows = [row for row in rows if np.isfinite(numbers[row])]
    x = numbers[rows]
    colours = [site_colour(number, len(names)) for number in range(len(names))]
    figure = Figure((WIDTH, 4.8 + legend_height(len(names))), layout="constrained")
    panels = figure.subplots(len(_STAGES), len(TISSUE_NAMES), sharex=True, sharey="col")
    for stage, stage_name in enumerate(_STAGES):
        for tissue, title in enumerate(TISSUE_NAMES.values()):
            axes = panels[stage, tissue]
            y = shares[rows, stage, tissue]
            axes.scatter(x, y, color=[colours[number] for number in member[rows]], **_dots(len(rows)))
            if len(set(x)) > 1:
                ends = np.array([x.min(), x.max()])
                axes.plot(ends, np.polynomial.Polynomial.fit(x, y, 1)(ends), color="black", linewidth=1)
            axes.set_title(f"{title}, {stage_name.lower()}", fontsize=10)
        panels[stage, 0].set_ylabel("% of the brain")
    for axes in panels[-1]:
        axes.set_xlabel(name[:_LONGEST_LABEL], parse_math=False)
    dots = [panels[0, 0].scatter([], [], color=colour) for colour in colours]
    add_site_legend(figure, dict(zip(names, dots, strict=True)), "outside lower center")
    return figure


def _dots(count: int) -> dict[str, Any]:
    return {"s": 16 if count < 500 else 4, "alpha": 0.7, "linewidths": 0}
