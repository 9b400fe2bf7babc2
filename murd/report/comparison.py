"""A scan beside its harmonized versions and a reference, and what changed."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from murd.imaging.grid import Box, bounding_box
from murd.imaging.slices import three_planes
from murd.report.pictures import NotebookFigure

_COLUMN_INCHES = 2.6
_TITLES_INCHES = 0.4
# These two are shares of a column's width.
_GAP = 0.03
_BAR_ROW = 0.27
_MARGIN_MM = 6
# The enlarged square, in shares of the brain's picture: it holds a frontal horn, deep grey matter and cortex.
_CROP_CORNER = (0.47, 0.5)
_CROP_SIDE = 0.4  # of the width
_WINDOW_PERCENTILE = 99
_ABOVE_WINDOW = 1.12  # so that the brightest tissue is not drawn as white
_DIFFERENCE_STEP = 5  # % of white matter; the colour scale ends at a multiple of this


@dataclass(frozen=True)
class Panel:
    title: str
    volume: np.ndarray  # with white matter at 1, on axes towards right, anterior and superior
    brain: np.ndarray  # its mask
    spacing: np.ndarray

    @cached_property
    def box(self) -> Box:
        return bounding_box(self.brain, np.ceil(_MARGIN_MM / self.spacing).astype(int))

    @cached_property
    def picture(self) -> np.ndarray:
        return three_planes(self.volume[self.box])[0]

    @cached_property
    def in_brain(self) -> np.ndarray:
        """The picture's pixels there, or all of them if it misses the brain."""
        inside = three_planes(self.brain[self.box])[0]
        return self.picture[inside] if inside.any() else self.picture.ravel()


def comparison_figure(before: Panel, afters: Sequence[Panel], reference: Panel | None = None) -> Figure:
    """Slices on one grey scale, over enlarged crops. `afters` are on the grid of `before`.

    The difference of one output gets a column. Those of several get a row, each under its output.
    """
    scans = [before, *afters, *filter(None, [reference])]
    changes = [
        Panel("Difference", 100 * (after.volume - before.volume), before.brain, before.spacing) for after in afters
    ]
    single = len(afters) == 1
    width, height = _size_mm(before)
    heights = [height / width, 1, _BAR_ROW if single else height / width]
    columns = len(scans) + single
    size = _COLUMN_INCHES * columns, _COLUMN_INCHES * sum(heights) + _TITLES_INCHES
    figure = NotebookFigure(size, facecolor="black")
    margins = {"left": _GAP / columns, "right": 1 - _GAP / columns, "bottom": 0, "top": 1 - _TITLES_INCHES / size[1]}
    layout = margins | {"wspace": _GAP, "hspace": _GAP}
    grid = figure.subplots(len(heights), columns, height_ratios=heights, gridspec_kw=layout)
    for axes in grid.flat:
        axes.axis("off")

    white = _ABOVE_WINDOW * max(np.percentile(scan.in_brain, _WINDOW_PERCENTILE) for scan in scans)
    largest = max(np.percentile(np.abs(change.in_brain), _WINDOW_PERCENTILE) for change in changes)
    limit = _DIFFERENCE_STEP * max(np.ceil(largest / _DIFFERENCE_STEP), 1)
    colours = {"cmap": "berlin", "clim": (-limit, limit)}
    shown: list[tuple[Panel, dict[str, Any]]] = [(scan, {"cmap": "gray", "clim": (0, white)}) for scan in scans]
    if single:
        shown.insert(2, (changes[0], colours))
    for (panel, scale), whole, enlarged in zip(shown, grid[0], grid[1], strict=True):
        _draw_with_crop(panel, scale, whole, enlarged)
    grid[0, 0].text(0.02, 0.02, "L", color="white", transform=grid[0, 0].transAxes)

    if single:
        place = grid[2, 2].inset_axes((0.05, 0.8, 0.9, 0.16))
        bar = figure.colorbar(grid[1, 2].images[0], cax=place, orientation="horizontal")
    else:
        for change, axes in zip(changes, grid[2, 1:], strict=False):
            _draw(change, colours, axes)
        place = grid[2, 0].inset_axes((0.6, 0.15, 0.07, 0.7))
        bar = figure.colorbar(grid[2, 1].images[0], cax=place, ticklocation="left")
    bar.set_label("after − before, % of white matter", color="white")
    bar.ax.tick_params(colors="white")
    return figure


def _draw_with_crop(panel: Panel, scale: dict[str, Any], whole: Axes, enlarged: Axes) -> None:
    width, height = _size_mm(panel)
    left, bottom = _CROP_CORNER[0] * width, _CROP_CORNER[1] * height
    side = _CROP_SIDE * min(width, height)
    _draw(panel, scale, whole)
    whole.set_title(panel.title, color="white", parse_math=False)
    whole.add_patch(Rectangle((left, bottom), side, side, fill=False, color="#FF8C00", linewidth=0.8))
    _draw(panel, scale, enlarged)
    enlarged.set(xlim=(left, left + side), ylim=(bottom, bottom + side))


def _draw(panel: Panel, scale: dict[str, Any], axes: Axes) -> None:
    """Voxels are not smoothed, since their sharpness and noise are what is compared."""
    width, height = _size_mm(panel)
    picture = np.ma.masked_equal(panel.picture, 0)  # the colour for no difference is not quite black
    axes.imshow(picture, extent=(0, width, 0, height), interpolation="nearest", **scale)


def _size_mm(panel: Panel) -> np.ndarray:
    return panel.spacing[:2] * panel.picture.shape[::-1]
