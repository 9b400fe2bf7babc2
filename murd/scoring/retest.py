"""How far the tissue volumes of one person's scans at one site lie apart. A method should not make that worse."""

import itertools
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from murd.metrics.tissue import TISSUES
from murd.scoring.results import SEGMENTERS, Report
from murd.scoring.summary import ScoredScan, mean_of
from murd.scoring.volumes import share_name


def add_retest(report: Report, scans: Sequence[ScoredScan]) -> None:
    """Each scan is compared with the person's next at that site."""
    visits = defaultdict(list)
    for scan in scans:
        visits[scan.subject, scan.row.site].append(scan)
    if not (pairs := [pair for own in visits.values() for pair in itertools.pairwise(own)]):
        return
    subjects = [first.subject for first, _ in pairs]
    for segmenter in SEGMENTERS:
        before = [_difference(*pair, "raw", segmenter) for pair in pairs]
        for method in report.methods:
            after = [_difference(*pair, method, segmenter) for pair in pairs]
            report.figures[method][f"retest_{segmenter}"] = mean_of(after, subjects)
            if method != "raw":
                changes = np.subtract(after, before).tolist()
                report.figures[method][f"retest_change_{segmenter}"] = mean_of(changes, subjects)


def _difference(first: ScoredScan, second: ScoredScan, method: str, segmenter: str) -> float:
    """In % of the brain, as the mean over the tissues."""
    names = [share_name(tissue, segmenter) for tissue in TISSUES]
    return float(np.mean([abs(first.score(method, name) - second.score(method, name)) for name in names]))
