"""The quality-control page of a diffusion cohort."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from nibabel.affines import voxel_sizes

from murd.dwi.acquisition.scans import MAP_NAMES
from murd.dwi.cohort.quality import draw_plane
from murd.dwi.pipeline import Pipeline
from murd.dwi.preparation.template import Arrays, Template
from murd.imaging.grid import bounding_box
from murd.report.html import embed, render
from murd.study.runner import Finished

_WIDEST_SCALE = 1.5  # drawn in the strongest colour, as is its inverse
_MAPS_IN_A_ROW = 5


def qc_page(pipeline: Pipeline, finished: Sequence[Finished], failures: Mapping[Path, str], folder: Path) -> str:
    names = sorted({one.scan.row.site for one in finished})
    sites = {site: [one for one in finished if one.scan.row.site == site] for site in names}
    scales = {
        site: embed(_scale_figure(method.template, method.scale_maps()))
        for site, method in pipeline.methods.items()
        if method.template is not None and method.scale_maps()
    }
    return render(
        "dwi/cohort/page.html",
        method=pipeline.name,
        target=pipeline.target,
        finished=finished,
        sites=sites,
        failures=failures,
        means=embed(_means_figure(sites)) if finished else None,
        scales=scales,
        link=lambda path: path.relative_to(folder).as_posix(),
    )


def _means_figure(sites: Mapping[str, Sequence[Finished]]) -> Figure:
    """Each scan's mean of each map, before and after, by site."""
    qualities = [[one.sidecar["Quality"] for one in scans] for scans in sites.values()]
    names = [name for name in MAP_NAMES if any(name in one["MeanAfter"] for site in qualities for one in site)]
    figure = Figure((10.2, 3.2), layout="constrained")
    for name, axes in zip(names, figure.subplots(1, len(names), squeeze=False)[0], strict=True):
        for place, site in enumerate(qualities):
            having = [one for one in site if name in one["MeanAfter"]]
            before, after = ([one[stage][name] for one in having] for stage in ("MeanBefore", "MeanAfter"))
            axes.plot([place - 0.2, place + 0.2], [before, after], color="#d5dae1", linewidth=0.8)
            (grey,) = axes.plot([place - 0.2] * len(having), before, "o", color="#9aa5b4", markersize=4)
            (blue,) = axes.plot([place + 0.2] * len(having), after, "o", color="#1d6fb8", markersize=4)
        labels = [site[:20] for site in sites]
        axes.set_xticks(range(len(sites)), labels, parse_math=False, rotation=0 if len(sites) < 4 else 60)
        axes.set_xlim(-0.6, len(sites) - 0.4)
        axes.set_ylabel("Mean FA" if name == "FA" else f"Mean {name}, 10⁻³ mm²/s")
    figure.legend([grey, blue], ["Before", "After"], loc="outside upper center", ncols=2, frameon=False)
    return figure


def _scale_figure(template: Template, scales: Arrays) -> Figure:
    brain = template.cover > 0.5
    box = bounding_box(brain)
    columns = min(len(scales), _MAPS_IN_A_ROW)
    rows = int(np.ceil(len(scales) / columns))
    figure = Figure((1.85 * columns + 1, 2.3 * rows), layout="constrained")
    panels = figure.subplots(rows, columns, squeeze=False).ravel()
    for axes in panels:
        axes.axis("off")
    norm = LogNorm(1 / _WIDEST_SCALE, _WIDEST_SCALE)
    for axes, (name, volume) in zip(panels, scales.items(), strict=False):
        shown = np.where(brain, volume, np.nan)[box]
        picture = draw_plane(axes, shown, voxel_sizes(template.affine), cmap="coolwarm", norm=norm)
        axes.set_title(name.removeprefix("scale_").replace("_", ", "), fontsize=9)
    bar = figure.colorbar(picture, ax=panels.tolist(), ticks=[0.7, 0.85, 1, 1.2, 1.4], format="%g", shrink=0.8)
    bar.minorticks_off()
    return figure
