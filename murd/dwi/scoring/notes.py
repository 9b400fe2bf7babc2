"""What a report says beside its figures: what was left out, and what flatters a fit."""

from collections.abc import Collection, Iterator, Sequence

from murd.dwi.acquisition.shells import ENOUGH_WEIGHTING
from murd.dwi.fitting import scan_mark
from murd.dwi.scoring.fits import Fits
from murd.dwi.scoring.metric import AFTER, BEFORE, Stage
from murd.dwi.scoring.report import Report, value_of
from murd.tables.scans import ScanRecord

NODDI = "noddi"
PERCEPTUAL = "perceptual"
_BLURRED = 0.9  # of the sharpness of both input and target
_FEWEST_FOR_WILCOXON = 6  # with five subjects, the lowest two-sided p is 0.0625


def notes_on_pairs(report: Report, skipped: Collection[str]) -> Iterator[str]:
    stages = [Stage(AFTER, model) for model in report.models]
    maps_only = [stage for stage in stages if value_of(report.metrics.get("signal.mse", {}), stage) is None]
    for stage in maps_only:
        yield _about(report, stage.model, "Metrics on the signal are left out: the method gives only maps.")
    if maps_only != stages:
        if "mk.error" not in report.metrics:
            yield "MK and RTOP are left out: they need two shells, one with 15 directions."
        if "odi.error" not in report.metrics and NODDI not in skipped:
            yield f"NODDI is left out: it needs two shells with b of {ENOUGH_WEIGHTING:.0f} or more."
    sharpness = report.metrics["sharpness"]
    for stage in stages:
        after = value_of(sharpness, stage)
        if after is not None and after < _BLURRED * min(sharpness.get(BEFORE, 1), 1):
            note = "The output is smoother than both its input and the target, which alone lowers errors."
            yield _about(report, stage.model, note)
    if len(stages) > 1 and report.subjects < _FEWEST_FOR_WILCOXON:
        yield f"No test between the fits can reach p < 0.05: that needs {_FEWEST_FOR_WILCOXON} travelling subjects."


def notes_on_seen_scans(report: Report, fits: Fits, sources: Sequence[ScanRecord]) -> Iterator[str]:
    for name, model in fits.models.items():
        seen = set(model.pipeline.stored.manifest["fitted_on"])
        if count := sum(scan_mark(row) in seen for row in sources):
            note = f"{count} of the source scans were fitted on, which flatters the fit. Use --split or --folds."
            yield _about(report, name, note)


def _about(report: Report, model: str | None, note: str) -> str:
    return f"{model}: {note}" if len(report.models) > 1 else note
