"""`t1w-oasis` against reference guidance of its parent: the tables of model_cards/t1w-oasis.md.

python -m evaluation.structural.oasis
"""

from collections.abc import Mapping, Sequence

import numpy as np

import murd
from evaluation.shared import RUNS, SITES, publish_table, scans
from murd import metrics
from murd.harmonizer import pipeline_of
from murd.imaging.contrasts import T1W
from murd.inference.preprocess import WHITE_MATTER, Corrected
from murd.inference.v1.correction import read_corrected
from murd.scoring.alignment import common_mask, masked_alike
from murd.scoring.scans import describe
from murd.scoring.summary import LOOKS
from murd.tables.scans import ScanRecord

Way = tuple[murd.Harmonizer, murd.Style]


def measured(brain: np.ndarray, corrected: Corrected) -> tuple[dict[str, float], np.ndarray]:
    """A brain's scores and its aligned slices."""
    brain = brain[corrected.box]
    mask = corrected.mask[corrected.box]
    spacing = corrected.scan.spacing
    version = describe(brain, metrics.segment(brain, mask, spacing), spacing, RUNS / "scratch.npz")
    with np.load(version.file) as stored:
        return version.scores, stored["slices"]


def likeness(ways: Mapping[str, Way], sources: Sequence[ScanRecord], site: str) -> list[list[str]]:
    """How close each way brings `sources` to the bias-corrected test scans of `site`."""
    real = [measured(c.data, c) for c in opened(scans(lambda row: row.site == site and row.split == "test"))]
    results = {"Bias correction only": [measured(c.data, c) for c in opened(sources)]}
    mask, _ = common_mask([slices > 0 for _, slices in real + results["Bias correction only"]])
    for name, (model, style) in ways.items():
        pipeline = pipeline_of(model)
        inspected = (pipeline.inspect(row.path, row.mask) for row in sources)
        results[name] = [measured(pipeline.translate(c, style), c) for c in inspected]

    extractor = metrics.feature_extractor()

    def features(group: Sequence[tuple[dict[str, float], np.ndarray]]) -> np.ndarray:
        return np.concatenate([extractor(masked_alike(slices, mask, T1W.window)) for _, slices in group])

    means = {look: np.mean([scores[look] for scores, _ in real]) for look in LOOKS}
    of_site = features(real)
    people = np.repeat(np.arange(len(real) + len(sources)), len(of_site) // len(real))
    rows = [[f"Towards {site}", "Contrast gap, %", "Sharpness gap, %", "Noise gap, %", f"KID ({extractor.name})"]]
    for name, group in results.items():
        gaps = [100 * np.mean([abs(scores[look] / means[look] - 1) for scores, _ in group]) for look in LOOKS]
        kid = metrics.kid(of_site, features(group), groups=(people[: len(of_site)], people[len(of_site) :]))
        rows.append([name, *(f"{gap:.1f}" for gap in gaps), f"{kid:.4f}"])
    return rows


def opened(rows: Sequence[ScanRecord]) -> list[Corrected]:
    return [read_corrected(row.path, row.mask) for row in rows]


def every_other_test_scan(sites: Sequence[str]) -> list[ScanRecord]:
    return [row for site in sites for row in scans(lambda r: r.split == "test") if row.site == site][::2]


def main() -> None:
    parent = murd.load("t1w@1")
    tuned = murd.load("t1w-oasis")
    newest = murd.load("t1w@2")
    sources = every_other_test_scan(SITES)
    guides = [row.path for row in scans(lambda row: row.split == "finetune")]
    ways = {
        "t1w@1, guided by one scan": (parent, parent.style(reference=guides[0])),
        "t1w@1, guided by all five": (parent, parent.style(reference=guides)),
        "t1w-oasis": (tuned, tuned.style("siemens-1.5t")),
        "t1w@2, guided by all five": (newest, newest.style(reference=guides)),
    }
    card = "model_cards/t1w-oasis.md"
    models = ["t1w@1", "t1w-oasis"]
    publish_table(card, "likeness", likeness(ways, sources, "siemens-1.5t"), [*models, "t1w@2"])
    corrected = opened(sources)
    rows = [["Old site", "Mean change, % of white matter", "Worst scan"]]
    for site in SITES:
        moved = [
            np.abs(np.subtract(*(pipeline_of(m).translate(c, m.style(site)) for m in (tuned, parent))))[c.mask].mean()
            for c in corrected
        ]
        rows.append([site, *(f"{100 * value / WHITE_MATTER:.2f}" for value in (np.mean(moved), max(moved)))])
    publish_table(card, "drift", rows, models)


if __name__ == "__main__":
    RUNS.mkdir(parents=True, exist_ok=True)
    main()
