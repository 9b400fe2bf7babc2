"""MURD beside other methods, on T1w scans that it was not trained on: three tables of docs/results.md.

python -m evaluation.structural.benchmark
python -m evaluation.structural.benchmark --ablation "Without discriminators=runs/ablated"

Run it again whenever the shipped t1w changes. What does not depend on the model is kept in the work folder.
"""

import argparse
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import murd
from evaluation.shared import RUNS, first_of_each_site, publish_table, scans
from evaluation.structural.benchmark_shares import TARGET, Measurer
from evaluation.structural.benchmark_volumes import Cohort, ageing_table, volumes_table
from murd._utils.workers import Pool
from murd.scoring.cache import Cache
from murd.scoring.page import SECTIONS, Metric
from murd.scoring.results import METHOD_TITLES, Estimate, Report
from murd.tables.scans import ScanRecord, write_table

SHIPPED = "t1w"
_THICK_SLICES = "ms-clinic"  # its voxels mix tissues too much for volumes
_MOST_PER_SITE = 4  # in the table of images, so that no site outweighs the target
Tables = dict[str, list[list[str]]]
Models = Mapping[str, murd.Harmonizer]


def volume_tables(model: murd.Harmonizer, ablations: Models, work: Path, workers: int | None) -> Tables:
    # The `finetune` scans train t1w-oasis alone.
    cohort = Cohort(scans(lambda row: row.split in ("test", "unseen", "finetune") and row.site != _THICK_SLICES))
    with Pool(workers) as pool:
        measurer = Measurer(cohort.rows, Cache(work / "volumes"), pool)
        quantiles = measurer.classical()
        quantiles["MURD"], quantiles["MURD, age kept"] = measurer.model(model, cohort.study)
        quantiles |= {title: measurer.model(ablated)[0] for title, ablated in ablations.items()}
    for note in pool.notes:
        print(note)
    labelled = measurer.labelled_shares(cohort.oasis)
    return {"volumes": volumes_table(cohort, quantiles), "ageing": ageing_table(cohort, quantiles, labelled)}


def image_tables(model: murd.Harmonizer, ablations: Models, work: Path, workers: int | None) -> Tables:
    table = write_table(work / "benchmark.csv", [replace(row, split="") for row in _image_scans()])
    report = murd.evaluate(model, table, folder=work / "report", to=TARGET, outputs=ablations, workers=workers)
    return {"benchmark": _image_rows(report)}


def _image_scans() -> list[ScanRecord]:
    """Without the scanners that have one healthy brain each, which N4 alone would take minutes over."""
    rows = scans(lambda row: row.split in ("test", "unseen") and row.path.parent.name != "single")
    return first_of_each_site(rows, _MOST_PER_SITE)


def _image_rows(report: Report) -> list[list[str]]:
    """The best of the three main methods is in bold, so that it shows where MURD is behind."""
    titles = [METHOD_TITLES.get(m, m) + (" (flagged: blur)" if m in report.flags else "") for m in report.methods]
    rows = [["Metric (n)", *titles, "Same site"]]
    for metric in (metric for group in SECTIONS.values() for metric in group if metric.better):
        found = {method: figures[metric.key] for method, figures in report.figures.items() if metric.key in figures}
        if "murd" not in found:
            continue
        sign = 1 if metric.better == "higher" else -1
        scores = {m: sign * round(found[m].value, metric.digits) for m in ("raw", "histogram", "murd") if m in found}
        best = [method for method, score in scores.items() if score == max(scores.values())]
        cells = {method: _cell(metric, found.get(method)) for method in report.methods}
        same = metric.number(report.reference[metric.key].value) if metric.key in report.reference else ""
        rows.append(
            [
                f"{metric.title} {'↑' if sign > 0 else '↓'} ({found['murd'].n})",
                *(f"**{cell}**" if method in best else cell for method, cell in cells.items()),
                f"chance: {report.chance:.2f}" if metric.key == "site_accuracy" else same,
            ]
        )
    return rows


def _cell(metric: Metric, estimate: Estimate | None) -> str:
    if estimate is None:
        return "–"
    return metric.number(estimate.value) + (f" ({metric.interval(estimate)})" if estimate.interval else "")


def _ablations(given: Sequence[str]) -> Models:
    pairs = (text.partition("=")[::2] if "=" in text else (Path(text).name, text) for text in given)
    return {title: murd.load(folder) for title, folder in pairs}


def main() -> None:
    parts = {"volumes": volume_tables, "images": image_tables}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--model", default=SHIPPED, help="another model's tables are printed, and not published")
    parser.add_argument("--ablation", action="append", default=[], metavar="TITLE=FOLDER", help="one more method")
    parser.add_argument("--only", choices=parts, help="the tables of volumes and ageing, or that of images")
    parser.add_argument("--work", type=Path, default=RUNS, help="receives the caches and report/report.html")
    parser.add_argument("--workers", type=int, help="the default is one per core")
    args = parser.parse_args()
    model, ablations = murd.load(args.model), _ablations(args.ablation)
    for part in [args.only] if args.only else parts:
        for name, rows in parts[part](model, ablations, args.work, args.workers).items():
            if args.model == SHIPPED:
                publish_table("docs/results.md", name, rows, [SHIPPED])
            else:
                print(*(" | ".join(row) for row in rows), "", sep="\n")


if __name__ == "__main__":
    main()
