"""What harmonizing does to FreeSurfer's volumes and to CAT's thickness. Tables of docs/results.md.

python -m venv samseg-env && samseg-env/bin/pip install samseg "numpy<2" && pip install cat-surf
python -m evaluation.structural.downstream samseg-env/bin/run_samseg

A scan takes about 15 minutes of one core. Each result is kept in downstream.csv as it arrives, so a run can be stopped
and resumed, and a table is published once all its scans are there.
"""

import argparse
import csv
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import numpy as np

import murd
from evaluation.shared import RUNS, first_of_each_site, publish_table, scans, weights_stamp
from evaluation.structural.benchmark_volumes import Cohort
from evaluation.structural.samseg import STRUCTURES, THICKNESS, measure
from evaluation.structural.traveller import BLURRED, MURD, SPECTRUM, Traveller
from murd._utils.files import file_safe
from murd.imaging.read import read_scan
from murd.imaging.write import like_scan, write_image
from murd.tables.scans import ScanRecord, write_table
from murd.tables.write import write_csv

RESULTS = Path(__file__).with_suffix(".csv")
WORK = RUNS / "downstream"
RAW = "Not harmonized"
MEASURES = (*STRUCTURES, THICKNESS)
_SITES = ("siemens-1.5t", "philips-3t", "siemens-3t")  # their test scans include young adults
_PEOPLE_A_SITE = 3
_BRIGHTEST = 1000  # SAMSEG takes logarithms, and expects intensities well above 1
Job = tuple[str, str]  # a scan's file name, and the method
Results = Mapping[Job, np.ndarray]  # the MEASURES


def study_scans() -> list[ScanRecord]:
    """A few people of each site, among them all who have a rescan, and then those rescans."""
    tests = scans(lambda row: row.split == "test" and row.site in _SITES)
    rescans = [row for row in tests if row.session == "2"]
    firsts = sorted((row for row in tests if row not in rescans), key=lambda row: not row.session)
    return [*first_of_each_site(firsts, _PEOPLE_A_SITE), *rescans]


def _stripped(row: ScanRecord) -> Path:
    """Most scans come stripped, so the heads are made like them."""
    if row.mask is None:
        return row.path
    if not (path := WORK / "stripped" / row.path.name).exists():
        scan = read_scan(row.path)
        write_image(like_scan(scan, scan.data * (read_scan(row.mask).data > 0)), path)
    return path


@cache
def _study(stamp: str) -> dict[str, Path]:
    rows = [replace(row, path=_stripped(row), mask=None) for row in study_scans()]
    result = murd.harmonize_study(write_table(WORK / "study.csv", rows), WORK / stamp, source="site", workers=1)
    return {scan.name: output for scan, output in result.outputs.items()}


def _of_study(row: ScanRecord) -> Path:
    return _study(_stamp(MURD))[row.path.name]


def _of_traveller(method: str) -> Path:
    traveller = Traveller()
    version = traveller.ways()[method]()
    path = WORK / f"traveller-{file_safe(method)}.nii.gz"
    write_image(like_scan(traveller.first.scan, version * _BRIGHTEST / version.max()), path)
    return path


def _stamp(method: str) -> str:
    return "" if method == RAW else weights_stamp("t1w")


def jobs() -> Mapping[Job, Callable[[], Path]]:
    """What makes each image, in the order in which the tables need them."""
    visits = scans(lambda row: row.split == "travel")
    found = {(row.path.name, RAW): partial(_stripped, row) for row in visits}
    found |= {(visits[0].path.name, method): partial(_of_traveller, method) for method in (MURD, SPECTRUM, BLURRED)}
    for row in sorted(study_scans(), key=lambda row: not row.session):
        found |= {(row.path.name, RAW): partial(_stripped, row), (row.path.name, MURD): partial(_of_study, row)}
    return found


def read_results() -> dict[Job, np.ndarray]:
    """Without those of other weights than the shipped ones."""
    rows = csv.DictReader(RESULTS.read_text().splitlines()) if RESULTS.exists() else []
    current = (row for row in rows if row["weights"] == _stamp(row["method"]))
    return {(row["scan"], row["method"]): np.array([float(row[name]) for name in MEASURES]) for row in current}


def _keep(job: Job, found: Mapping[str, float]) -> None:
    results = read_results() | {job: np.array([found[name] for name in MEASURES])}
    rows = [
        {"scan": scan, "method": method, "weights": _stamp(method), **dict(zip(MEASURES, values.round(3), strict=True))}
        for (scan, method), values in sorted(results.items())
    ]
    write_csv(RESULTS, rows)


def _percent(found: np.ndarray, reference: np.ndarray) -> np.ndarray:
    return 100 * (found / reference - 1)


def traveller_table(results: Results) -> list[list[str]]:
    first, second = (row.path.name for row in scans(lambda row: row.split == "travel"))
    gaps = {method: _percent(results[first, method], results[second, RAW]) for method in (RAW, BLURRED, SPECTRUM, MURD)}
    rows = [[method, *(f"{value:+.1f}" for value in gap)] for method, gap in gaps.items()]
    return [["First scan against the second, %", *MEASURES], *rows]


def study_table(results: Results) -> list[list[str]]:
    cohort = Cohort(study_scans())
    people, pairs = cohort.people, cohort.rescans

    def of(chosen: Sequence[ScanRecord], method: str) -> np.ndarray:
        return np.array([results[row.path.name, method] for row in chosen])

    figures = {}
    for method, when in ((RAW, "before"), (MURD, "after")):
        by_site = np.array([of([row for row in people if row.site == site], method) for site in _SITES])
        by_site = _percent(by_site, of(people, method).mean(0))
        figures[f"Difference between rescans, {when}"] = np.mean([abs(_percent(*of(p, method))) for p in pairs], 0)
        figures[f"SD of the sites' means, {when}"] = by_site.mean(1).std(0, ddof=1)
        figures[f"The same from people alone, {when}"] = np.sqrt(by_site.var(1, ddof=1).mean(0) / _PEOPLE_A_SITE)
    moved = abs(_percent(of(people, MURD), of(people, RAW)))
    figures |= {"A scan's change, mean": moved.mean(0), "A scan's change, largest": moved.max(0)}
    return [["%", *MEASURES], *([title, *(f"{v:.1f}" for v in values)] for title, values in figures.items())]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("samseg", type=Path, help="the program run_samseg")
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--most", type=int, help="stop after this many scans")
    args = parser.parse_args()
    done = read_results()
    waiting = [(job, make) for job, make in jobs().items() if job not in done]
    with ThreadPoolExecutor(args.workers) as pool:
        running = {}
        for (scan, method), make in waiting[: args.most]:
            folder = WORK / file_safe(f"{scan}-{method}-{_stamp(method)}")
            running[pool.submit(measure, make(), folder, args.samseg)] = (scan, method)
        for future in as_completed(running):
            _keep(running[future], future.result())
    for name, table in {"samseg-traveller": traveller_table, "samseg-study": study_table}.items():
        try:
            publish_table("docs/results.md", name, table(read_results()), ["t1w"])
        except KeyError as missing:
            print(f"The table {name} still lacks {missing}.")


if __name__ == "__main__":
    main()
