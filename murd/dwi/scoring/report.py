"""What an evaluation returns and writes."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from murd._utils.files import write_bytes, write_json
from murd.dwi.scoring.groups import GroupResults
from murd.dwi.scoring.metric import AFTER, BEFORE, LOWER_IS_BETTER, Metric, Metrics, Stage
from murd.dwi.scoring.summary import by_subject, compare_models, wilcoxon
from murd.report import notebook
from murd.tables.scans import ScanRecord
from murd.tables.write import write_csv

FORMAT_VERSION = 2  # since 2, there are stable keys, several models, histograms and profiles
OUTPUTS = ("report.html", "metrics.json", "per_pair.csv")


@dataclass
class Report:
    """The scores of one or more diffusion fits. docs/diffusion-evaluate.md explains each metric and lists the keys.

    A metric's values are named `before`, `after`, `rescan` and `p`, the Wilcoxon test of after against before. Those
    that could not be had are absent. With several fits, `after` and `p` are the first's.

    Attributes:
        method: The method of the first fit.
        source: The site that was harmonized.
        target: The site that it was harmonized to.
        subjects: The number of travelling subjects.
        pairs: The values of each metric for travelling subjects, by its title.
        groups: The values of each metric for groups, by its title.
        notes: What was left out, and what to bear in mind.
        per_pair: A row for each travelling pair and stage, with its metrics by title.
        metrics: All metrics by their stable key, each with its `title`, `section` and values. With several fits,
            its `models` has the `after` and `p` of each.
        models: The method of each fit, by its name.
        comparisons: For each error and every two fits, `first` and `second`: the `metric`'s key, the number of
            `subjects`, the mean `difference`, the Wilcoxon `p`, and `q`, which allows for the number of such tests.
        histograms: For each `site`, `stage` and `model`, the `percent` of white matter between the `edges` of FA.
        profiles: For each `map`, `region`, `stage` and `model`, the correlation `r` with age and its `p`, at
            locations that lie `mm` along the region in the direction `way`.
        extractor: The network behind the perceptual distance, if that was measured.

    Example:
        >>> report = murd.dwi.evaluate("dwi-fit", "dwi.csv", split="test", skip="perceptual")
        >>> report.metrics["fa.error"]["title"]
        'FA error, %'
        >>> report.metrics["fa.error"]["after"] == report.pairs["FA error, %"]["after"]
        True
    """

    method: str
    source: str
    target: str
    subjects: int = 0
    pairs: dict[str, dict[str, float]] = field(default_factory=dict)
    groups: dict[str, dict[str, float]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    per_pair: list[dict[str, Any]] = field(default_factory=list)
    metrics: dict[str, dict[str, Any]] = field(default_factory=dict)
    models: dict[str, str] = field(default_factory=dict)
    comparisons: list[dict[str, Any]] = field(default_factory=list)
    histograms: list[dict[str, Any]] = field(default_factory=list)
    profiles: list[dict[str, Any]] = field(default_factory=list)
    extractor: str | None = None

    def _repr_html_(self) -> str:
        parts = [notebook.title(f"{self.method}, from {self.source} to {self.target}")]
        for heading, metrics in (("Travelling subjects", self.pairs), ("Groups", self.groups)):
            stages = list(dict.fromkeys(stage for values in metrics.values() for stage in values))
            rows = [
                [title, *(f"{values[stage]:.4g}" if stage in values else "–" for stage in stages)]
                for title, values in metrics.items()
            ]
            parts.append(notebook.table(rows, [heading, *stages]))
        return "".join(parts) + notebook.sentences(self.notes)


def add_pairs(report: Report, sources: Sequence[ScanRecord], results: Sequence[Mapping[Stage, Metrics]]) -> None:
    """`results` has the metrics of each source scan."""
    report.subjects = len({source.subject for source in sources})
    for source, result in zip(sources, results, strict=True):
        for stage, metrics in result.items():
            row: dict[str, Any] = {"subject": source.subject, "session": source.session, "stage": stage.name}
            if len(report.models) > 1:
                row["model"] = stage.model
            report.per_pair.append(row | {metric.title: value for metric, value in metrics.items()})
    for metric, values in by_subject([source.subject for source in sources], results).items():
        means = {stage: float(np.nanmean(one)) for stage, one in values.items()}
        before = values.get(Stage(BEFORE), np.nan)
        tests = {stage: wilcoxon(one - before) for stage, one in values.items() if stage.name == AFTER}
        report.pairs[metric.title] = _add_metric(report, metric, means, tests)
        if metric.section in LOWER_IS_BETTER:
            report.comparisons += compare_models(metric, values)


def add_groups(report: Report, found: GroupResults) -> None:
    for metric in found.metrics[Stage(BEFORE)]:
        values = {stage: metrics[metric] for stage, metrics in found.metrics.items()}
        report.groups[metric.title] = _add_metric(report, metric, values, {})
    report.histograms = found.histograms
    report.profiles = found.profiles


def _add_metric(
    report: Report, metric: Metric, values: Mapping[Stage, float], tests: Mapping[Stage, float | None]
) -> dict[str, float]:
    """Enter a metric under its key, and return its values for the first fit."""
    first = next(iter(report.models))
    own = {stage.name: value for stage, value in values.items() if stage.model in (None, first)}
    by_model = {}
    for stage, value in values.items():
        if stage.model is not None:
            p = tests.get(stage)
            by_model[stage.model] = {AFTER: value} if p is None else {AFTER: value, "p": p}
    own |= by_model.get(first, {})
    report.metrics[metric.key] = {"title": metric.title, "section": metric.section.value, **own}
    if len(report.models) > 1:
        report.metrics[metric.key]["models"] = by_model
    return own


def value_of(entry: Mapping[str, Any], stage: Stage, part: str | None = None) -> float | None:
    """From an entry of `Report.metrics`, a stage's value, or another `part` of it such as p."""
    if stage.model is not None and "models" in entry:
        entry = entry["models"].get(stage.model, {})
    return entry.get(part or stage.name)


def write_report(report: Report, page: str, folder: Path) -> None:
    content = asdict(report)
    write_csv(folder / "per_pair.csv", content.pop("per_pair"), ["subject", "session", "stage"])
    write_json(folder / "metrics.json", {"format_version": FORMAT_VERSION, "kind": "dwi-evaluation", **content})
    write_bytes(folder / "report.html", page.encode(errors="replace"))
