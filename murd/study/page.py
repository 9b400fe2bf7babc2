"""The quality-control page of a study."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from murd._utils.files import write_bytes
from murd.report.html import embed, render
from murd.study.share_plots import (
    TISSUE_NAMES,
    WIDTH,
    add_site_legend,
    legend_height,
    plot_by_label,
    plot_covariate,
    site_colour,
)

_SHARES = ("RoughTissuePercentBefore", "RoughTissuePercentAfter")
_NARROWEST_AXIS = 1.3  # times white matter: all of a T1w brain


@dataclass(frozen=True)
class Checked:
    name: str
    site: str
    thumbnail: str  # relative to the page, which stays small by not embedding it
    flags: list[str]
    quality: dict[str, Any]
    covariates: dict[str, str] = field(default_factory=dict)  # those that are kept, as text


def write_qc_page(
    path: Path,
    title: str,
    scans: Sequence[Checked],
    failures: Mapping[Path, str],
    bin_edges: np.ndarray,
    methods: str = "",
) -> None:
    sites = {site: [scan for scan in scans if scan.site == site] for site in sorted({scan.site for scan in scans})}
    page = render(
        "study/page.html",
        title=title,
        n=len(scans),
        sites=sites,
        doubtful=sorted((scan for scan in scans if scan.flags), key=lambda scan: -len(scan.flags)),
        failures=failures,
        shares=_describe_shares([scan for scan in scans if _SHARES[0] in scan.quality]),
        plot=embed(_intensity_figure(sites, bin_edges)) if scans else None,
        methods=methods,
    )
    write_bytes(path, page.encode(errors="replace"))


def _describe_shares(scans: Sequence[Checked]) -> dict[str, Any] | None:
    """The plots and the table of tissue shares."""
    if not scans:
        return None
    shares = np.array([[[scan.quality[key][tissue] for tissue in TISSUE_NAMES] for key in _SHARES] for scan in scans])
    sites = [scan.site for scan in scans]
    by_site = {site: shares[np.array(sites) == site] for site in sorted(set(sites))}
    figures = {
        name: plot_covariate(shares, sites, name, [scan.covariates[name] for scan in scans])
        for name in scans[0].covariates
    }
    return {
        "tissues": list(TISSUE_NAMES.values()),
        "by_site": embed(plot_by_label(shares, sites)),
        "means": [(site, len(own), own.mean(0).T) for site, own in by_site.items()],
        "spread": np.std([own.mean(0) for own in by_site.values()], 0, ddof=1).T.tolist() if len(by_site) > 1 else None,
        "by_covariate": {name: embed(figure) for name, figure in figures.items() if figure is not None},
    }


def _intensity_figure(sites: Mapping[str, Sequence[Checked]], bin_edges: np.ndarray) -> Figure:
    figure = Figure((WIDTH, 3.4 + legend_height(len(sites))))
    plots = figure.subplots(1, 2, sharex=True, sharey=True)
    centres = (bin_edges[1:] + bin_edges[:-1]) / 2
    widest = _NARROWEST_AXIS
    lines = []
    for number, scans in enumerate(sites.values()):
        colour = site_colour(number, len(sites))
        for axes, key in zip(plots, ("HistogramBefore", "HistogramAfter"), strict=True):
            low, middle, high = np.percentile([scan.quality[key] for scan in scans], [10, 50, 90], axis=0) * 100
            axes.fill_between(centres, low, high, color=colour, alpha=0.6 / (3 + len(sites)), linewidth=0)
            (line,) = axes.plot(centres, middle, color=colour, linewidth=1.3)
            widest = max(widest, centres[middle > 0.2].max(initial=0))
        lines.append(line)
    for axes, name in zip(plots, ("Before (bias and scale corrected)", "After"), strict=True):
        axes.set(title=name, xlabel="Intensity, with white matter at 1", xlim=(0, widest))
    plots[0].set_ylabel("% of brain voxels")
    add_site_legend(figure, dict(zip(sites, lines, strict=True)), "lower center")
    height = figure.get_figheight()
    figure.subplots_adjust(0.06, (height - 2.45) / height, 0.99, 1 - 0.3 / height, wspace=0.06)
    return figure
