"""report.html of an evaluation."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure

from murd.report import notebook
from murd.report.html import embed, render
from murd.scoring.answer import TISSUE_NAMES
from murd.scoring.results import METHOD_TITLES, SEGMENTERS, Estimate, Report
from murd.scoring.volumes import share_name

Examples = Mapping[str, tuple[str, Mapping[str, Sequence[np.ndarray]]]]  # by site: file name, planes by method
_MOST_EXAMPLES = 8
_UNLIMITED = (-math.inf, math.inf)


@dataclass(frozen=True)
class Metric:
    key: str
    title: str
    digits: int
    better: str = ""  # "higher", "lower", or neither
    limits: tuple[float, float] = (0, math.inf)

    def best(self, report: Report) -> list[str]:
        values = {m: round(f[self.key].value, self.digits) for m, f in report.figures.items() if self.key in f}
        # Figures from different scans cannot be ranked.
        most = max(report.figures[method][self.key].n for method in values)
        values = {method: value for method, value in values.items() if report.figures[method][self.key].n == most}
        if not self.better or (len(values) > 1 and len(set(values.values())) == 1):
            return []
        best = (max if self.better == "higher" else min)(values.values())
        return [method for method, value in values.items() if value == best]

    def number(self, value: float) -> str:
        return f"{value:z.{self.digits}f}" if not math.isnan(value) else "–"

    def interval(self, estimate: Estimate) -> str:
        if estimate.interval is None:
            return "no interval"
        return " to ".join(self.number(float(np.clip(end, *self.limits))) for end in estimate.interval)


SECTIONS = {
    # The least share is not marked as best, since a method can reach it by making everyone alike.
    "volumes": [
        metric
        for segmenter in SEGMENTERS
        for metric in (
            Metric(f"site_share_{segmenter}", f"Site's share, {segmenter} segmenter, %", 0, limits=(0, 100)),
            Metric(f"site_share_fall_{segmenter}", "Its fall, in points", 0, limits=(-100, 100)),
            Metric(f"sd_sites_{segmenter}", "SD between sites, % of the brain", 1),
            Metric(f"sd_people_{segmenter}", "SD between people, % of the brain", 1),
        )
    ],
    "retest": [
        metric
        for segmenter in SEGMENTERS
        for metric in (
            Metric(f"retest_{segmenter}", f"Test–retest difference, {segmenter} segmenter, % of the brain", 2),
            Metric(f"retest_change_{segmenter}", "Its change", 2, limits=_UNLIMITED),
        )
    ],
    "likeness": [
        Metric("auc", "Classifier's AUC", 2, "lower", (0, 1)),
        Metric("kid", "KID", 4, "lower", _UNLIMITED),
        Metric("kid_closed", "Way closed in KID, %", 0, "higher", _UNLIMITED),
        Metric("fid", "FID", 2, "lower"),
        Metric("fid_closed", "Way closed in FID, %", 0, "higher", _UNLIMITED),
        Metric("contrast_gap", "Contrast gap, %", 1, "lower"),
        Metric("sharpness_gap", "Sharpness gap, %", 1, "lower"),
        Metric("noise_gap", "Noise gap, %", 1, "lower"),
        Metric("contrast", "GM/WM contrast", 3),
        Metric("sharpness", "Sharpness", 3),
        Metric("noise", "Noise", 4),
    ],
    "site": [Metric("site_accuracy", "Site accuracy", 2, "lower", (0, 1))],
    "travel": [
        Metric("mae", "MAE", 4, "lower"),
        Metric("psnr", "PSNR, dB", 2, "higher"),
        Metric("ssim", "SSIM", 3, "higher", (0, 1)),
        Metric("ms_ssim", "MS-SSIM", 3, "higher", (0, 1)),
        Metric("dice", "Dice between visits", 3, "higher", (0, 1)),
    ],
    "anatomy": [
        Metric("dice_labels", "Dice against given labels", 3, "higher", (0, 1)),
        Metric("dice_identity", "Dice under identity translation", 3, "higher", (0, 1)),
    ],
}


def notebook_summary(report: Report) -> str:
    """The answer and the bare figures. Their intervals and the pictures are on the page."""
    titles = {method: METHOD_TITLES.get(method, method) for method in report.methods}
    parts = []
    for method, sentences in report.answer.items():
        parts += [notebook.title(titles[method]), notebook.sentences([*sentences, *report.flags.get(method, ())])]
    rows = []
    for metric in (metric for group in SECTIONS.values() for metric in group):
        values = [report.summary[method].get(metric.key, math.nan) for method in titles]
        if not np.isnan(values).all():
            rows.append([metric.title, *map(metric.number, values)])
    parts += [notebook.table(rows, [f"Sent to {report.target}", *titles.values()]), notebook.sentences(report.caveats)]
    return "".join(parts)


def evaluation_page(report: Report, examples: Examples) -> str:
    titles = {method: METHOD_TITLES.get(method, method) for method in report.methods}
    sections = {name: [m for m in group if m.key in report.figures["murd"]] for name, group in SECTIONS.items()}
    shown = list(examples.items())[:_MOST_EXAMPLES]
    return render(
        "scoring/page.html",
        report=report,
        titles=titles,
        sections=sections,
        scan_count=len(report.scans) // len(report.methods),
        volume=Metric("volume", "ml", 0),
        effect=Metric("effect", "", 2, limits=_UNLIMITED),
        slope=Metric("slope", "", 3, limits=_UNLIMITED),
        percent=Metric("percent", "", 0, limits=_UNLIMITED),
        tissue_names=TISSUE_NAMES,
        shares=embed(_by_site(report, titles, {share_name("wm", s): f"WM, % ({s})" for s in SEGMENTERS})),
        correlation=Metric("correlation", "", 2, limits=(-1, 1)),
        pictures=[(site, name, embed(_example(planes, titles))) for site, (name, planes) in shown],
        looks=embed(
            _by_site(report, titles, {"contrast": "GM/WM contrast", "sharpness": "Sharpness", "noise": "Noise"})
        ),
        volumes=embed(_by_site(report, titles, {"csf_ml": "CSF, ml", "gm_ml": "GM, ml", "wm_ml": "WM, ml"})),
    )


def _example(planes: Mapping[str, Sequence[np.ndarray]], titles: Mapping[str, str]) -> Figure:
    """Axial and coronal slices by each method, on one grey scale."""
    raw = planes["raw"][0].astype(np.float32)
    brightest = max(1.3, float(np.percentile(raw, 99.5)))
    figure = Figure((2.6 * len(planes), 5.8), facecolor="black", layout="constrained")
    for axes, (method, (axial, coronal, _)) in zip(figure.subplots(1, len(planes)), planes.items(), strict=True):
        axes.imshow(np.vstack([axial, coronal]).astype(np.float32), cmap="gray", vmin=0, vmax=brightest)
        axes.set_title(titles[method], color="white", fontsize=10, parse_math=False)
        axes.axis("off")
    return figure


def _by_site(report: Report, titles: Mapping[str, str], columns: Mapping[str, str]) -> Figure:
    """One dot per scan: a panel per method and figure, with sites side by side."""
    sites = sorted({row["site"] for row in report.scans})
    width = max(2.8, 0.3 * len(sites))
    figure = Figure((width * len(titles), 2 * len(columns) + 1.2), layout="constrained")
    grid = figure.subplots(len(columns), len(titles), sharex=True, sharey="row", squeeze=False)
    for line, (key, label) in zip(grid, columns.items(), strict=True):
        line[0].set_ylabel(label)
        for axes, method in zip(line, titles, strict=True):
            rows = [row for row in report.scans if row["method"] == method]
            places = np.array([sites.index(row["site"]) for row in rows]) + np.random.default_rng(0).uniform(
                -0.15, 0.15, len(rows)
            )
            colours = ["#d55e00" if row["site"] == report.target else "#0072b2" for row in rows]
            axes.scatter(places, [row[key] for row in rows], 16, colours, alpha=0.8)
            if key in report.reference:
                axes.axhline(report.reference[key].value, color="#d55e00", linewidth=1, linestyle="--")
            axes.set_xlim(-0.6, len(sites) - 0.4)
            axes.spines[["top", "right"]].set_visible(False)
    for top, bottom, title in zip(grid[0], grid[-1], titles.values(), strict=True):
        top.set_title(title, fontsize=10, parse_math=False)
        bottom.set_xticks(range(len(sites)), [site[:24] for site in sites], rotation=45, ha="right", parse_math=False)
    return figure
