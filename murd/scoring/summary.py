"""From measured scans to the report's metrics. Each part adds its own, or says why it cannot."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from murd import metrics
from murd.metrics.site import balanced_accuracy, predict_sites
from murd.metrics.tissue import TISSUES
from murd.scoring.results import Estimate, Report
from murd.scoring.scans import REAL, Measurements
from murd.tables.scans import ScanRecord

LOOKS = ("contrast", "sharpness", "noise")
BLUR_LIMIT = 0.05
_PAIR_METRICS = ("mae", "psnr", "ssim", "ms_ssim", "dice")


@dataclass(frozen=True)
class ScoredScan:
    row: ScanRecord
    versions: dict[str, Measurements]

    @property
    def subject(self) -> str:
        return self.row.subject or f"line {self.row.line}"

    def score(self, method: str, name: str) -> float:
        return self.versions[method].scores[name]


def estimate(statistic: Callable[[np.ndarray], float], subjects: Sequence[str]) -> Estimate:
    value = statistic(np.ones(len(subjects), bool))
    return Estimate(float(value), len(subjects), len(set(subjects)), metrics.jackknife(statistic, subjects))


def mean_of(values: Sequence[float], subjects: Sequence[str]) -> Estimate:
    return estimate(lambda used: np.mean(np.array(values)[used]), subjects)


def _mean_score(scans: Sequence[ScoredScan], method: str, name: str) -> Estimate:
    return mean_of([scan.score(method, name) for scan in scans], [scan.subject for scan in scans])


def split_by_target(scans: Sequence[ScoredScan], target: str) -> tuple[list[ScoredScan], list[ScoredScan]]:
    return [s for s in scans if s.row.site != target], [s for s in scans if s.row.site == target]


def add_looks(report: Report, scans: Sequence[ScoredScan]) -> None:
    """Contrast, sharpness and noise of the other sites' scans, against the target's; and the blur flag."""
    sources, targets = split_by_target(scans, report.target)
    shown = sources or targets
    subjects = [scan.subject for scan in shown]
    if targets:
        report.reference |= {name: _mean_score(targets, REAL, name) for name in LOOKS}
    else:
        report.left_out["Likeness to the target site"] = f"The table has no scan from {report.target}."
    for method in report.methods:
        for name in LOOKS:
            report.figures[method][name] = _mean_score(shown, method, name)
            if targets:
                gaps = [100 * abs(scan.score(method, name) / report.reference[name].value - 1) for scan in shown]
                report.figures[method][f"{name}_gap"] = mean_of(gaps, subjects)
        # Softening a scan down to a softer target is the job. Going below both input and target is blur.
        ceiling = report.reference["sharpness"].value if targets else np.inf
        kept = [scan.score(method, "sharpness") / min(scan.score(REAL, "sharpness"), ceiling) for scan in shown]
        loss = float(np.mean(np.maximum(1 - np.array(kept), 0)))
        if loss > BLUR_LIMIT and method != "raw":
            than = "both their inputs and the target site" if targets else "their inputs (no target scan to compare)"
            report.flags.setdefault(method, []).append(
                f"Blur: outputs are {loss:.0%} less sharp than {than}. Blur flatters PSNR and SSIM, and hides the site."
            )


def add_pairs(report: Report, pairs: Sequence[tuple[str, Mapping[str, Mapping[str, float]]]]) -> None:
    """`pairs` holds each travelling pair's subject, and its scores by method."""
    report.notes += [f"The scans of subject {s} do not align, so they are not compared." for s, f in pairs if not f]
    if not (aligned := [(subject, scores) for subject, scores in pairs if scores]):
        report.left_out["Travelling subjects"] = "No subject has scans from two sites, in one session, that align."
        return
    for method in report.methods:
        for name in _PAIR_METRICS:
            report.figures[method][name] = mean_of([f[method][name] for _, f in aligned], [s for s, _ in aligned])


def add_tissues(report: Report, scans: Sequence[ScoredScan]) -> None:
    if not any(scan.row.tissues for scan in scans):
        report.left_out["Dice against given labels"] = "The table has no `tissues` column, or it is empty."
    sites = sorted({scan.row.site for scan in scans})
    for method in report.methods:
        for name in ("dice_labels", "dice_identity"):
            if having := [scan for scan in scans if name in scan.versions[method].scores]:
                report.figures[method][name] = _mean_score(having, method, name)
        report.volumes[method] = {
            site: {t: _mean_score([s for s in scans if s.row.site == site], method, f"{t}_ml") for t in TISSUES}
            for site in sites
        }


def add_site_classifier(report: Report, scans: Sequence[ScoredScan]) -> None:
    people = {site: {s.subject for s in scans if s.row.site == site} for site in {s.row.site for s in scans}}
    scans = [scan for scan in scans if len(people[scan.row.site]) >= 2]
    sites, subjects = [scan.row.site for scan in scans], [scan.subject for scan in scans]
    if len(set(sites)) < 2 or len(set(subjects)) < 4:
        report.left_out["Site classifier"] = "It needs two sites with two subjects each, and four subjects in all."
        return
    if small := sorted(people.keys() - set(sites)):
        report.notes.append(f"The site classifier leaves out sites with one subject: {', '.join(small)}.")
    report.chance = 1 / len(set(sites))
    for method in report.methods:
        predicted = predict_sites(np.array([scan.versions[method].site_cues for scan in scans]), sites, subjects)
        report.figures[method]["site_accuracy"] = _accuracy(np.array(sites), predicted, subjects)


def _accuracy(sites: np.ndarray, predicted: np.ndarray, subjects: Sequence[str]) -> Estimate:
    """With Wilson's interval, since the jackknife's has no width when every guess is right."""
    value = balanced_accuracy(sites, predicted)
    count = len(set(subjects))
    z = 1.96
    centre, margin = value + z**2 / (2 * count), z * np.sqrt(value * (1 - value) / count + z**2 / (4 * count**2))
    low, high = (float((centre + sign * margin) / (1 + z**2 / count)) for sign in (-1, 1))
    return Estimate(value, len(sites), count, (low, high))
