"""Every diffusion method, on two simulated scanner effects and on the real Canon head. For docs/diffusion-methods.md.

python -m evaluation.diffusion.methods [--tune] [RUN ...]

Finished runs are kept in runs/evaluation/dwi. Name some, such as physics/mica, to do only those: their rows are
published, and the others stay as they are. With --tune, the simulated people are others than the reported ones, and
nothing is published.
"""

import argparse
import csv
import json
import os
import time
import warnings
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

import murd
from evaluation.diffusion.cohort import AGE_EFFECT, REPORTED_SEED, SOURCES, TARGET, TUNING_SEED, write_cohort
from evaluation.shared import RUNS, publish_table, published_rows
from murd.dwi.acquisition.reading import read_diffusion, read_labels
from murd.dwi.catalogue import LEARNED, METHODS, find_method
from murd.dwi.preparation.registration import CACHE_VARIABLE
from murd.dwi.scoring.metric import ERROR
from murd.dwi.scoring.pairs import SHARPNESS, TURN
from murd.tables.scans import ScanRecord, read_table, write_table

FOLDER = RUNS / "dwi"
PAGE = "docs/diffusion-methods.md"
# Steps, unlike minutes, give the same networks on a busy machine.
STEPS = {"gain": 600, "physics": 600, "canon": 300}
PAIRED = "-paired"
BASELINE = "linear-rish"  # the one run that also measures scan–rescan, which is the same for all
ALSO_PAIRED = ("cyclic",)
UNUSED = ("noddi", "perceptual")  # slow measures that no table shows


@dataclass(frozen=True)
class Run:
    data: str  # one of SOURCES, or "canon"
    name: str  # a method; with PAIRED at its end, it is fitted on travellers although it need not be
    home: Path

    @property
    def method(self) -> str:
        return self.name.removesuffix(PAIRED)

    @property
    def folder(self) -> Path:
        return self.home / self.data / self.name

    @property
    def is_paired(self) -> bool:
        return self.name.endswith(PAIRED) or find_method(self.method).needs_pairs

    def rows(self) -> list[ScanRecord]:
        """Scans of the sites `source` and `target`, in the splits `train` and `test`."""
        if self.data == "canon":
            sites = {"canon-v6.0": "source", "canon-v6.1": "target"}
            rows = read_table(Path(os.environ["MURD_DATA"], "dwi.csv").resolve()).rows
            return [
                replace(row, site=sites[row.site], split="test" if row.session == "all20" else "train")
                for row in rows
                if row.site in sites
            ]
        fitted = {(self.data, "traveller"), ("target", "traveller" if self.is_paired else "control")}
        tested = {(self.data, "test"), ("target", "test")}
        return [
            replace(row, site=row.site.replace(self.data, "source"), split="test" if row.split == "test" else "train")
            for row in read_table(self.home / "cohort" / "cohort.csv").rows
            if (row.site, row.split) in fitted | tested and (row.session == "1" or self.name == BASELINE)
        ]

    def metrics(self) -> dict[str, Any]:
        """Fit and evaluate, unless an earlier call has."""
        if not (self.folder / "metrics.json").exists():
            started = time.process_time()
            table = write_table(self.folder.with_suffix(".csv"), self.rows())
            if not (self.folder / "model").exists():
                keep = "age,sex" if self.method == "combat" and self.data != "canon" else ()
                options: dict[str, Any] = {"keep": keep, "steps": STEPS[self.data], "workers": 1}
                murd.dwi.fit(table, method=self.method, target="target", folder=self.folder, **options)
            murd.dwi.evaluate(
                self.folder, table, folder=self.folder, split="test", permutations=0, skip=UNUSED, workers=1
            )
            print(f"{self.data}/{self.name} took {time.process_time() - started:.0f} s of CPU", flush=True)
        return json.loads((self.folder / "metrics.json").read_text())["pairs"]

    def errors(self, stage: str) -> list[str]:
        """The error of FA and of MD, with the share above scan–rescan that was removed; and the sharpness."""
        metrics = self.metrics()
        cells = []
        for name in ("FA", "MD"):
            error = metrics[f"{name} {ERROR}"]
            cells.append(f"{error[stage]:.1f}")
            if stage == "after" and self.data != "canon":
                floor = replace(self, name=BASELINE).metrics()[f"{name} {ERROR}"]["rescan"]
                share = (error["before"] - error["after"]) / (error["before"] - floor)
                cells[-1] += f" ({round(100 * share)})"
        return [*cells, f"{metrics[SHARPNESS][stage]:.2f}"]

    def worst_effect(self, stage: str) -> str:
        """The worst of the four planted effects, against its size in the same people's target scans."""
        rows = [row for row in self.rows() if (row.split, row.site, row.session) == ("test", "target", "1")]
        design = [[1, float(row.covariates["age"]), row.covariates["sex"] == "M"] for row in rows]
        with open(self.folder / "per_pair.csv", encoding="utf-8-sig") as file:
            pairs = {pair["subject"]: pair for pair in csv.DictReader(file) if pair["stage"] == stage}
        true, found = np.zeros((2, len(rows), len(AGE_EFFECT)))
        for index, row in enumerate(rows):
            true[index] = white_matter_means(row.path, row.tissues)
            found[index] = true[index] * [
                float(pairs[row.subject][f"{name} in WM over the target's"]) for name in AGE_EFFECT
            ]
        found_effects, true_effects = (np.linalg.lstsq(np.array(design), means)[0][1:] for means in (found, true))
        errors = (found_effects / true_effects - 1).ravel()
        return f"{100 * errors[np.abs(errors).argmax()]:+z.0f}"


@cache
def white_matter_means(scan: Path, tissues: Path) -> np.ndarray:
    maps = read_diffusion(scan, tissues).maps
    return maps.rows(list(AGE_EFFECT))[read_labels(tissues, maps) == 3].mean(0)


def runs_on(data: str, home: Path) -> list[Run]:
    """Those without a network first, which are quick."""
    names = [*METHODS, *(method + PAIRED for method in ALSO_PAIRED if data != "canon")]
    return sorted((Run(data, name, home) for name in names), key=lambda run: run.method in LEARNED)


def lines_of(data: str, home: Path) -> list[tuple[str, Run, str]]:
    """Each row's title, run and stage."""
    baseline = Run(data, BASELINE, home)
    lines = [("No harmonization", baseline, "before"), ("Scan–rescan", baseline, "rescan")]
    if data == "canon":
        return lines + [(run.method, run, "after") for run in runs_on(data, home)]
    runs = sorted(runs_on(data, home), key=lambda run: run.is_paired)
    return lines + [(f"{run.method}, travellers" if run.is_paired else run.method, run, "after") for run in runs]


def cells_of(run: Run, stage: str) -> list[str]:
    if run.data == "canon":
        return run.errors(stage)
    turn = run.metrics().get(TURN, {}).get(stage)
    return [*run.errors(stage), "–" if turn is None else f"{turn:.1f}", run.worst_effect(stage)]


def table_of(data: str, home: Path, names: list[str], kept: dict[str, list[str]]) -> list[list[str]]:
    """The runs of these names are measured, or all if there are none. Other rows come from `kept`."""
    errors = ["FA error, %", "MD error, %"]
    rows = [["Method", *errors, "Sharpness"]]
    if data != "canon":
        rows = [["Method", *(f"{error} (% removed)" for error in errors), "Sharpness", "Turn, °", "Worst effect, %"]]
    for title, run, stage in lines_of(data, home):
        if not names or run.name in names:
            rows.append([title, *cells_of(run, stage)])
        elif title in kept:
            rows.append([title, *kept[title]])
    return rows


def prepare() -> None:
    warnings.filterwarnings("ignore", "This fit has")
    # Most methods register the same scans to the same template.
    os.environ.setdefault(CACHE_VARIABLE, str(FOLDER / "registrations"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tune", action="store_true")
    parser.add_argument("runs", nargs="*")
    given = parser.parse_args()
    home = FOLDER / ("tuning" if given.tune else "reported")
    runs = {f"{run.data}/{run.name}": run for data in STEPS for run in runs_on(data, home)}
    if strangers := [name for name in given.runs if name not in runs]:
        parser.error(f"{strangers[0]} is no run. Choose among: {', '.join(runs)}.")
    prepare()
    write_cohort(home / "cohort", TUNING_SEED if given.tune else REPORTED_SEED, SOURCES | {"target": TARGET})
    for data in STEPS:
        names = [runs[name].name for name in given.runs if runs[name].data == data]
        if given.runs and not names:
            continue
        table = f"diffusion-{data}"
        if given.tune:
            print(*table_of(data, home, names, {}), sep="\n")
        else:
            publish_table(PAGE, table, table_of(data, home, names, published_rows(PAGE, table)), [])


if __name__ == "__main__":
    main()
