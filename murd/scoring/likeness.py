"""FID, KID and the classifier's AUC in the report: which scans and which part of them are compared."""

import itertools
import math
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from murd._utils.checksums import sha256
from murd._utils.files import PathLike
from murd._utils.progress import track
from murd.errors import collect_warnings
from murd.imaging.listing import some_of
from murd.metrics.features import WeightsUnavailable, feature_extractor
from murd.scoring.alignment import common_mask, masked_alike
from murd.scoring.distances import FEWEST_FOR_HALVES, Features, compare_methods, same_site
from murd.scoring.results import Estimate, Report
from murd.scoring.scans import REAL, Plan
from murd.scoring.summary import ScoredScan, estimate, split_by_target
from murd.sites.likeness import linear_auc_of_people

_PART = "FID and KID"
_MOST_SCANS = 150  # per side; KID's time grows with the square of this


def add_auc(report: Report, scans: Sequence[ScoredScan]) -> None:
    """How well a classifier tells the other sites' outputs from the target's own scans, by their texture."""
    if reason := _why_not(scans, report.target):
        report.left_out["The classifier's AUC"] = reason
        return
    sources, targets = map(_thinned, split_by_target(scans, report.target))
    for method in report.methods:
        report.figures[method]["auc"] = _auc(_textures(sources, method), _textures(targets, REAL))


def _textures(scans: Sequence[ScoredScan], method: str) -> dict[str, np.ndarray]:
    """By subject, of the first scan of each."""
    return {scan.subject: _stored(scan, method, "textures") for scan in reversed(scans)}


def _auc(outputs: dict[str, np.ndarray], real: dict[str, np.ndarray]) -> Estimate:
    subjects = [*outputs, *real]

    def of_some(used: np.ndarray) -> float:
        kept = set(itertools.compress(subjects, used))
        return linear_auc_of_people(*({name: side[name] for name in kept & side.keys()} for side in (outputs, real)))

    return estimate(of_some, subjects)


def add_distances(
    report: Report, scans: Sequence[ScoredScan], plan: Plan, *, features: str, weights: PathLike | None, progress: bool
) -> None:
    if reason := _why_not(scans, report.target):
        report.left_out[_PART] = reason
        return
    scans = [scan for group in split_by_target(scans, report.target) for scan in _thinned(group)]
    mask, whole = common_mask([_stored(scan, REAL, "slices") > 0 for scan in scans])
    if cropped := [str(scan.row.path) for scan, used in zip(scans, whole, strict=True) if not used]:
        report.notes.append(f"FID and KID leave out scans that cover too little of the brain: {some_of(cropped)}.")
    scans = list(itertools.compress(scans, whole))
    if (reason := _why_not(scans, report.target)) or not mask.any():
        report.left_out[_PART] = reason or "The scans have no part of the brain in common."
        return
    try:
        report.extractor, extract = _cached_extractor(features, weights, plan)
    except WeightsUnavailable as error:
        report.left_out[_PART] = f"{error} Go online once, or give a file of them."
        return

    def features_of(group: Sequence[ScoredScan], method: str) -> Features:
        values = [
            extract(masked_alike(_stored(scan, method, "slices"), mask, plan.contrast.window))
            for scan in track(group, f"Extracting features: {method}", progress)
        ]
        return Features(np.array(values), [scan.subject for scan in group])

    sources, targets = split_by_target(scans, report.target)
    _add_figures(
        report, {method: features_of(sources, method) for method in report.methods}, features_of(targets, REAL)
    )


def _add_figures(report: Report, sources: dict[str, Features], targets: Features) -> None:
    with collect_warnings() as caught:
        found = compare_methods(sources, targets, "raw")
    report.notes += caught[:1]
    for method, figures in found.items():
        report.figures[method] |= figures
    if (people := len(set(targets.subjects))) >= FEWEST_FOR_HALVES:
        report.reference |= same_site(targets)
    else:
        reason = f"It needs {FEWEST_FOR_HALVES} subjects from {report.target}; the table has {people}."
        report.left_out["The same-site reference for FID and KID"] = reason
    for name in ("kid", "fid") if people >= FEWEST_FOR_HALVES else ("kid",):
        if f"{name}_closed" not in found["murd"]:
            reason = "Without harmonization, it is already at the same-site value."
            report.left_out[f"The way closed in {name.upper()}"] = reason


def _cached_extractor(
    name: str, weights: PathLike | None, plan: Plan
) -> tuple[str, Callable[[np.ndarray], np.ndarray]]:
    extractor = feature_extractor(name, weights=weights)
    identity = name if weights is None else sha256(Path(weights).read_bytes())

    def features(slices: np.ndarray, **_: str) -> np.ndarray:
        return extractor(slices)

    return extractor.name, lambda slices: plan.cache(features, slices, weights=identity)


def _why_not(scans: Sequence[ScoredScan], target: str) -> str | None:
    sources, targets = (len({scan.subject for scan in group}) for group in split_by_target(scans, target))
    if min(sources, targets) < 2:
        return f"Two subjects from {target} and two from elsewhere are needed; the table has {targets} and {sources}."
    return None


def _thinned(scans: Sequence[ScoredScan]) -> Sequence[ScoredScan]:
    return scans[:: math.ceil(len(scans) / _MOST_SCANS)]


def _stored(scan: ScoredScan, method: str, name: str) -> np.ndarray:
    with np.load(scan.versions[method].file) as stored:
        return stored[name].astype(np.float32)
