"""The paper's comparison at a small scale: MURD's own network, DRIT++ and StarGAN v2, beside `t1w`.

python -m evaluation.structural.paper_table

The three are trained alike: on crops of the `train` scans, with the same layers, for the same steps. DRIT++ learns
only between siemens-3t and philips-3t. That pair's `test` scans and the travelling subject are then sent to
philips-3t, for a table of docs/results.md. The same command resumes.
"""

import argparse
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

import murd
from evaluation.shared import RUNS, SITES, publish_table, scans
from evaluation.structural.rivals.base import Rival
from evaluation.structural.rivals.drit import Drit
from evaluation.structural.rivals.stargan import StarGan
from murd.harmonizer import pipeline_of
from murd.imaging.slices import slab_change
from murd.imaging.write import like_scan, write_image
from murd.inference.pipeline import Pipeline
from murd.inference.preprocess import WHITE_MATTER, Corrected, compose
from murd.learning.budget import Budget
from murd.learning.loop import fit
from murd.learning.scratch import scratch_space
from murd.learning.structural.config import read_config
from murd.learning.structural.training import Cohort, list_training_scans
from murd.networks.backend import keras
from murd.networks.export import as_function
from murd.networks.weights import set_weights
from murd.scoring.page import SECTIONS
from murd.scoring.results import Report
from murd.store.architectures import CONTENT_CELL
from murd.tables.scans import ScanRecord, write_table

SOURCE, TARGET = "siemens-3t", "philips-3t"
OURS, DRIT, STARGAN = "paper-small", "DRIT++", "StarGAN-v2"
STEPS = 3000
_METRICS = ("fid", "kid", "mae", "ms_ssim", "psnr", "dice")
_COLUMNS = {"raw": "No harmonization", DRIT: DRIT, STARGAN: STARGAN, OURS: f"`{OURS}`", "murd": "`t1w`"}


def in_whole_cells(translate: Callable[[np.ndarray], np.ndarray], slab: np.ndarray) -> np.ndarray:
    rows, columns = slab.shape[1:3]
    padded = np.pad(slab, [(0, 0), (0, -rows % CONTENT_CELL), (0, -columns % CONTENT_CELL), (0, 0)])
    return translate(padded)[:, :rows, :columns]


def write_outputs(rival: Rival, ours: Pipeline, tests: Sequence[tuple[ScanRecord, Corrected]], folder: Path) -> None:
    """Each scan takes MURD's way to the network and back."""
    translate = partial(in_whole_cells, as_function(rival.to_target, [(1, None, None, ours.engine.slabbing.depth)]))
    for row, corrected in tests:
        prepared = ours.engine.prepare(corrected)
        change = slab_change(prepared.stack, translate, ours.engine.slabbing)
        result = WHITE_MATTER * compose(corrected, prepared.changed(change, detail=1.0))
        write_image(like_scan(corrected.scan, result), folder / row.path.name)


def train_rivals(table: Path, ours: Pipeline, tests: Sequence[ScanRecord], steps: int, work: Path) -> dict[str, Path]:
    """The folder of each rival's outputs."""
    config = read_config(OURS)
    entries = list_training_scans(table, None, None, "train")[0]
    inspected = [(row, ours.inspect(row.path, row.mask)) for row in tests]
    with scratch_space() as (scratch, _):
        cohort = Cohort.prepare(entries, config.blueprint(), config, 0, scratch, progress=True)
        makers: dict[str, Callable[[], Rival]] = {
            DRIT: lambda: Drit(cohort, config, SOURCE, TARGET),
            STARGAN: lambda: StarGan(cohort, config, TARGET, steps),
        }
        for name, make in makers.items():
            keras.utils.set_random_seed(0)
            rival = make()
            run = fit(rival, Budget(steps=steps), work / name, cohort.digest(config, 0))
            set_weights(rival.variables, run.best, name)
            write_outputs(rival, ours, inspected, work / name / "outputs")
    return {name: work / name / "outputs" for name in makers}


def table_rows(report: Report) -> list[list[str]]:
    """The paper finds MURD ahead of both rivals on FID, KID, MAE, MS-SSIM and PSNR, and its Dice above the input's."""
    metrics = {metric.key: metric for group in SECTIONS.values() for metric in group}
    rows = [["Metric (n)", *_COLUMNS.values(), "The paper's order holds"]]
    for metric in (metrics[key] for key in _METRICS):
        found = {method: report.figures[method][metric.key] for method in _COLUMNS}
        sign = 1 if metric.better == "higher" else -1
        behind = ["raw"] if metric.key == "dice" else [DRIT, STARGAN]
        holds = all(sign * found[OURS].value > sign * found[method].value for method in behind)
        title = f"{metric.title} {'↑' if sign > 0 else '↓'} ({found[OURS].n})"
        rows.append([title, *(metric.number(one.value) for one in found.values()), "yes" if holds else "no"])
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--steps", type=int, default=STEPS)
    parser.add_argument("--work", type=Path, default=RUNS / "paper-table")
    arguments = parser.parse_args()
    work = arguments.work.resolve()
    training = write_table(work / "train.csv", scans(lambda row: row.split == "train" and row.site in SITES))
    tests = scans(lambda row: row.split == "travel" or (row.split == "test" and row.site in (SOURCE, TARGET)))
    ours = murd.train(training, folder=work / OURS, config=OURS, steps=arguments.steps, name=OURS)
    outputs = train_rivals(training, pipeline_of(ours), tests, arguments.steps, work)
    table = write_table(work / "test.csv", [replace(row, split="") for row in tests])
    report = murd.evaluate("t1w", table, folder=work / "report", to=TARGET, outputs={OURS: ours, **outputs})
    publish_table("docs/results.md", "rivals", table_rows(report), ["t1w"])


if __name__ == "__main__":
    main()
