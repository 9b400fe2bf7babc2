"""A scan beside its harmonized versions, and what changed."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from murd.imaging.slices import three_planes
from murd.inference.preprocess import WHITE_MATTER, Corrected

_DIFFERENCE_LIMIT = 40  # % of white matter


def comparison_figure(corrected: Corrected, outputs: Mapping[str, np.ndarray], title: str) -> Figure:
    """The bias-corrected input and each output (white matter at 1000) on one grey scale, over their differences."""
    before = corrected.data * WHITE_MATTER
    figure = Figure((2.5 * (len(outputs) + 1), 6.4), facecolor="black", layout="constrained")
    grid = figure.subplots(2, len(outputs) + 1)
    aspect = corrected.scan.spacing[1] / corrected.scan.spacing[0]
    brightest = np.percentile(before[corrected.mask], 99) * 1.12
    for column, (name, volume) in enumerate([("input", before), *outputs.items()]):
        picture = three_planes(volume[corrected.box])[0]
        grid[0, column].imshow(picture, cmap="gray", vmin=0, vmax=brightest, aspect=aspect)
        grid[0, column].set_title(name, color="white", parse_math=False)
        if column:
            change = 100 * (picture - three_planes(before[corrected.box])[0]) / WHITE_MATTER
            change = np.ma.masked_where(picture == 0, change)
            shown = grid[1, column].imshow(
                change, cmap="berlin", aspect=aspect, clim=(-_DIFFERENCE_LIMIT, _DIFFERENCE_LIMIT)
            )
    for axes in grid.flat:
        axes.axis("off")
    bar = figure.colorbar(shown, cax=grid[1, 0].inset_axes((0.55, 0.15, 0.07, 0.7)), ticklocation="left")
    bar.set_label("output − input,\n% of white matter", color="white")
    bar.ax.tick_params(colors="white")
    figure.suptitle(title, color="white", parse_math=False)
    return figure
