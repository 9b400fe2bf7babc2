"""The quality-control page of a study."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from murd._utils.files import write_bytes
from murd.errors import MurdError
from murd.report.html import embed, render
from murd.sites.effects import SiteFit
from murd.sites.fit_file import SavedFit
from murd.study.contrasts import shown
from murd.study.folder.names import Sidecar, own_sidecar
from murd.study.folder.record import Entry, Part, Record
from murd.study.job import fallback_in
from murd.study.methods_text import methods_paragraph
from murd.study.quality import BIN_EDGES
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
    contrast: str = ""  # as it is shown, if the folder has several
    harmonized: bool = True


def write_study_page(path: Path, record: Record, leftovers: Sequence[Path], *, left_out: Mapping[Path, str]) -> None:
    """The page of every structural contrast in the folder, from its record and its sidecars."""
    folder = path.parent
    parts = {contrast: part for contrast, part in sorted(record.parts.items()) if part.recipe}
    titles, paragraphs, scans = [], [], []
    for contrast, part in parts.items():
        fit = _fit_of(folder, part)
        label = shown(contrast) if len(parts) > 1 else ""
        read = ((entry, own_sidecar(folder / f"{entry.name}.json")) for entry in part.entries)
        done = [(entry, sidecar) for entry, sidecar in read if sidecar and "Quality" in sidecar]
        own = [_checked(entry, sidecar, fit.options.columns() if fit else [], label) for entry, sidecar in done]
        scans += own
        titles.append(f"{part.model} to {done[0][1]['Style']['Label']}" if done else part.model)
        if sites := [scan.site for scan in own if scan.harmonized]:
            by_site = any(sidecar.get("SourceStyle") for _, sidecar in done)
            text = methods_paragraph(done[0][1], fit, by_site=by_site, scans=len(sites), sites=len(set(sites)))
            paragraphs.append(f"{label}: {text}" if label else text)
    failures = {Path(scan): cause for part in parts.values() for scan, cause in part.failures.items()}
    listed = {str(scan) for part in parts.values() for entry in part.entries for scan in entry.inputs.values()}
    write_qc_page(
        path,
        "; ".join(titles),
        scans,
        failures,
        BIN_EDGES,
        "\n".join(paragraphs),
        notes=[note for part in parts.values() for note in part.notes],
        leftovers=[leftover.relative_to(folder).as_posix() for leftover in leftovers],
        left_out={scan: reason for scan, reason in left_out.items() if str(scan) not in listed},
    )


def _fit_of(folder: Path, part: Part) -> SiteFit | None:
    if part.recipe and part.recipe.by_site and part.recipe.fit:
        with suppress(MurdError):  # that of another contrast may have been deleted
            return SavedFit.load(folder / part.recipe.fit).fit
    return None


def _checked(entry: Entry, sidecar: Sidecar, columns: Sequence[str], contrast: str) -> Checked:
    cells = entry.covariates | {"site": entry.site, "subject": entry.subject, "session": entry.session}
    return Checked(
        name=entry.outputs["path"],
        site=entry.site,
        thumbnail=entry.thumbnail,
        flags=entry.flags,
        quality=sidecar["Quality"],
        covariates={name: cells.get(name, "") for name in columns},
        contrast=contrast,
        harmonized=not fallback_in(sidecar.get("Warnings", ())),
    )


def write_qc_page(
    path: Path,
    title: str,
    scans: Sequence[Checked],
    failures: Mapping[Path, str],
    bin_edges: np.ndarray,
    methods: str = "",
    *,
    notes: Sequence[str] = (),
    leftovers: Sequence[str] = (),
    left_out: Mapping[Path, str] | None = None,
) -> None:
    by_reason = defaultdict(list)
    for passed_over, reason in (left_out or {}).items():
        by_reason[reason].append(passed_over)
    contrasts = {name: [scan for scan in scans if scan.contrast == name] for name in {scan.contrast for scan in scans}}
    page = render(
        "study/page.html",
        title=title,
        n=len(scans),
        not_harmonized=sum(not scan.harmonized for scan in scans),
        sections=[_section(name, own, bin_edges) for name, own in sorted(contrasts.items())],
        doubtful=sorted((scan for scan in scans if scan.flags), key=lambda scan: -len(scan.flags)),
        failures=failures,
        methods=methods.splitlines(),
        notes=notes,
        leftovers=leftovers,
        left_out=by_reason,
    )
    write_bytes(path, page.encode(errors="replace"))


def _section(contrast: str, scans: Sequence[Checked], bin_edges: np.ndarray) -> dict[str, Any]:
    sites = {site: [scan for scan in scans if scan.site == site] for site in sorted({scan.site for scan in scans})}
    return {
        "of": f", {contrast}" if contrast else "",
        "sites": sites,
        "shares": _describe_shares([scan for scan in scans if _SHARES[0] in scan.quality]),
        "plot": embed(_intensity_figure(sites, bin_edges)),
    }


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
