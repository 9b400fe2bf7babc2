"""Speed and memory, beside N4 + histogram matching, the `paper` networks and plain reading and writing.

python -m evaluation.structural.speed [commands] [versions] [stages] [training] [bias]

Each table of docs/speed.md is timed in one run, on an otherwise idle machine. The default is all of them.
"""

import os
import platform
import shutil
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest.mock import patch

import nibabel as nib
import numpy as np
from nibabel.processing import resample_to_output
from scipy import ndimage

from evaluation.shared import SITES, process, publish_table, scans
from murd._utils.threads import core_count
from murd.harmonizer import pipeline_of
from murd.imaging.ants_tools import n4
from murd.imaging.levels import as_magnitude
from murd.imaging.read import read_scan
from murd.imaging.slices import slab_change
from murd.imaging.write import like_scan, write_image
from murd.inference.check import find_damage
from murd.inference.inspection.anatomy import find_anatomy
from murd.inference.pipeline import Pipeline
from murd.inference.preprocess import Corrected
from murd.learning.budget import Budget
from murd.learning.structural.cohort import TrainingScan
from murd.learning.structural.config import Config, default_config
from murd.learning.structural.training import Cohort

PAGE = "docs/speed.md"
SITE = "philips-3t"
VERSIONS = ("t1w@2", "t1w@3")
_TURNS = 31  # of each version, since two runs of one differ by more than the versions do
MURD = [sys.executable, "-m", "murd"]
CLASSICAL = """
import sys, ants, nibabel as nib, numpy as np
from skimage.exposure import match_histograms
image, mask, reference = (nib.load(path) for path in sys.argv[1:4])
data, brain, target = (np.asarray(one.dataobj, np.float32) for one in (image, mask, reference))
spacing = [float(size) for size in image.header.get_zooms()]
volumes = [ants.from_numpy(x, spacing=spacing) for x in (np.maximum(data, 1e-3 * data.max()), brain)]
steps = {"iters": [50, 50, 30], "tol": 1e-4}
data = ants.n4_bias_field_correction(*volumes, convergence=steps, spline_param=200).numpy()
data[brain > 0] = match_histograms(data[brain > 0], target[target > 0])
nib.Nifti1Image(data, image.affine).to_filename(sys.argv[4])
"""
FLOOR = """
import sys, nibabel as nib, numpy as np
image = nib.load(sys.argv[1])
nib.Nifti1Image(np.asarray(image.dataobj, np.float32) * np.float32(1.001), image.affine).to_filename(sys.argv[2])
"""
Rows = list[list[str]]


def timed(work: Callable[..., Any], *arguments: object) -> tuple[Any, float]:
    start = time.perf_counter()
    return work(*arguments), time.perf_counter() - start


def write_heads(folder: Path) -> tuple[Path, Path, Path]:
    """A real head at 1 mm with its mask, and at 0.5 mm (interpolated)."""
    row = scans(lambda row: row.path.name.startswith("IXI533"))[0]
    head, mask = (resample_to_output(nib.load(path), 1, order=1) for path in (row.path, row.mask or ""))
    data = np.asarray(head.dataobj, np.float32)
    fine = nib.Nifti1Image(
        ndimage.zoom(8 * data, 2, order=1).astype(np.int16), head.affine @ np.diag([0.5, 0.5, 0.5, 1])
    )
    paths = folder / "head.nii.gz", folder / "mask.nii.gz", folder / "fine.nii.gz"
    for image, path in zip((nib.Nifti1Image((8 * data).astype(np.int16), head.affine), mask, fine), paths, strict=True):
        image.to_filename(path)
    return paths


def commands(head: Path, mask: Path, fine: Path, folder: Path) -> Rows:
    out = folder / "out.nii.gz"
    reference = scans(lambda row: row.site == SITE)[0].path
    process([*MURD, "harmonize", head, out, "--to", SITE])  # fills the file cache
    # They take turns, so that a spell in which the machine is slow falls on both.
    rival = [sys.executable, "-c", CLASSICAL, head, mask, reference, out]
    turns = [(process(rival), process([*MURD, "harmonize", head, out, "--to", SITE], 3)) for _ in range(5)]
    classical, ours = np.median(turns, 0)
    floor = process([sys.executable, "-c", FLOOR, head, out], 5)
    large = process([*MURD, "harmonize", fine, folder / "fine-out.nii.gz", "--to", SITE], 2)
    studies = {}
    for count in (20, 100):
        (folder / "study").mkdir(exist_ok=True)
        for number in range(count):
            shutil.copy(head, folder / "study" / f"{number}.nii.gz")
        seconds, memory = process([*MURD, "study", folder / "study", folder / f"out{count}", "--to", SITE])
        studies[count] = seconds / count, memory
        shutil.rmtree(folder / f"out{count}")
    nibabel = process([sys.executable, "-c", "import nibabel"], 9)
    starts = {
        "murd --help": [*MURD, "--help"],
        "murd zoo list": [*MURD, "zoo", "list"],
        "import murd": [sys.executable, "-c", "import murd"],
    }
    few, many = studies.values()
    lines = [
        ("Reading and writing with nibabel", floor, "The floor"),
        ("ANTs N4 + histogram matching, mask given", classical, "The rival"),
        ("`murd harmonize`, no mask", ours, f"{classical[0] / ours[0]:.1f}× faster than the rival"),
        ("The same at 0.5 mm", large, f"{large[0] / ours[0]:.1f}× the time at 1 mm"),
        ("`murd study`, per scan of 20", few, f"{classical[0] / few[0]:.1f}× the rival's rate"),
        (
            "`murd study`, per scan of 100",
            many,
            f"{classical[0] / many[0]:.1f}× the rival's rate; {many[0] / floor[0]:.1f}× the floor's time",
        ),
        ("`import nibabel`", nibabel, ""),
        *(
            (f"`{name}`", (cost := process(words, 9)), f"{cost[0] / nibabel[0]:.1f}× nibabel's time")
            for name, words in starts.items()
        ),
    ]
    return [
        ["Whole process", "Seconds", "Peak GiB", "Ratio"],
        *([n, f"{s:.2f}", f"{m:.2f}", r] for n, (s, m), r in lines),
    ]


def versions(head: Path, mask: Path, folder: Path) -> Rows:
    """They take turns, as in `commands`."""
    scan = read_scan(head)
    stripped = folder / "stripped.nii.gz"
    nib.Nifti1Image(np.int16(scan.data * (read_scan(mask).data > 0.5)), scan.affine).to_filename(stripped)
    rows = [["Seconds, and peak GiB", *(f"`{version}`" for version in VERSIONS)]]
    for name, path in (("A whole head", head), ("Its stripped brain", stripped)):
        command = [*MURD, "harmonize", path, folder / "out.nii.gz", "--to", SITE, "--model"]
        turns = [[process([*command, version]) for version in VERSIONS] for _ in range(_TURNS)]
        rows.append([name, *(f"{seconds:.2f}, {memory:.2f}" for seconds, memory in np.median(turns, 0))])
    return rows


def stages(model: Pipeline, head: Path, out: Path) -> tuple[dict[str, float], Corrected]:
    seconds = {}
    style = np.array(model.style(SITE).vector)
    scan, seconds["Read"] = timed(lambda: as_magnitude(read_scan(head)))
    anatomy, seconds["Tissues and bias field"] = timed(find_anatomy, scan, model.engine.blueprint.tissue_model)
    corrected, seconds["Mask, anchors, correction"] = timed(model.engine.preparer.correct, scan, None, anatomy)
    own, seconds["Resample, measure"] = timed(model.engine.measure, corrected)
    seconds["Filter, tone curves"] = timed(model.engine.redraw_by_filter, corrected, own, style)[1]
    result, redrawing = timed(model.engine.redraw, corrected, own, style)
    seconds["Network"] = redrawing - seconds["Filter, tone curves"]
    seconds["Check"] = timed(find_damage, corrected, result)[1]
    seconds["Write"] = timed(lambda: write_image(like_scan(scan, result), out))[1]
    return seconds, corrected


def paper_seconds(model: Pipeline, corrected: Corrected) -> float:
    """The published architecture on the same brain, with random weights."""
    from murd.networks.build import build_networks
    from murd.networks.export import as_function

    networks = build_networks(default_config("paper").blueprint(), sites=3)
    stack = replace(model.engine.prepare(corrected).stack, tissues=None)
    function, shapes = networks.entry_points()["translate"]
    translate = as_function(function, shapes)
    style = np.zeros((1, shapes[1][1] or 0))
    translate(stack.slabs(np.array([0]), networks.depth), style, style)
    return timed(slab_change, stack, lambda slab: translate(slab, style, style), networks.slabbing)[1]


def training(folder: Path) -> Rows:
    """The design of the present model beside that of version 2."""
    rows = [[f"`{name}`", *training_step(default_config(name), folder / name)] for name in ("anchored", "spectral")]
    return [["Configuration", "Step, ms", "Waiting for input, %", "Voxels a step", "Voxels a millisecond"], *rows]


def training_step(config: Config, folder: Path) -> list[str]:
    from murd.learning.loop import fit
    from murd.learning.structural.murd_task import new_task

    folder.mkdir()
    chosen = [row for site in SITES for row in scans(lambda row: row.split == "train") if row.site == site][::4]
    entries = [TrainingScan(row.path, row.site, row.mask) for row in chosen]
    cohort = Cohort.prepare(entries, config.blueprint(), config, 0, folder, False)
    task = new_task(cohort.blueprint, cohort.sites, cohort.training, cohort.validation, config, seed=0)
    with patch.object(task, "validate", lambda: {"score": 0.0}), patch.object(task, "draw"):
        log = fit(task, Budget(steps=160), folder / "run", "", show_progress=False).log[2:]
    step = (log[-1]["seconds"] - log[0]["seconds"]) / (log[-1]["step"] - log[0]["step"])
    wait = np.mean([row["input_wait"] for row in log[1:]]) / step
    voxels = sum(crops.size for name, crops in task.replica_batch(0, 0).items() if name in ("input", "site_input"))
    return [f"{1000 * step:.0f}", f"{100 * wait:.1f}", f"{voxels:,}", f"{voxels / step / 1000:.0f}"]


def bias(model: Pipeline) -> Rows:
    """Variation in the labelled white matter, and that of both tissues against their contrast."""
    found: dict[str, list] = {"None": [], "ANTs N4": [], "murd": []}
    for row in scans(lambda row: row.tissues and row.split == "test"):
        corrected = model.inspect(row.path)
        labels = read_scan(row.tissues or "").data
        versions = corrected.scan.data, n4(corrected.scan.data, corrected.mask, corrected.scan.spacing), corrected.data
        for results, volume in zip(found.values(), versions, strict=True):
            white, grey = (volume[(labels == tissue) & corrected.mask] for tissue in (3, 2))
            results.append([white.std() / white.mean(), (white.std() + grey.std()) / (white.mean() - grey.mean())])
    rows = [[name, *(f"{100 * value:.1f}" for value in np.mean(results, 0))] for name, results in found.items()]
    return [["Bias correction", "White-matter variation, %", "Joint variation of grey and white, %"], *rows]


def stage_rows(model: Pipeline, head: Path, out: Path) -> Rows:
    runs = [stages(model, head, out) for _ in range(5)]
    seconds = {name: float(np.median([run[name] for run, _ in runs])) for name in runs[0][0]}
    paper = paper_seconds(model, runs[0][1])
    return [
        ["Stage", "Seconds"],
        *([name, f"{value:.2f}"] for name, value in seconds.items()),
        ["The `paper` network instead", f"{paper:.1f} ({paper / seconds['Network']:.0f}× as long)"],
    ]


def main() -> None:
    print(f"{core_count()} cores, {platform.processor() or platform.machine()}")
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        model = pipeline_of("t1w")
        head, mask, fine = write_heads(folder)
        tables: dict[str, Callable[[], Rows]] = {
            "commands": lambda: commands(head, mask, fine, folder),
            "versions": lambda: versions(head, mask, folder),
            "stages": lambda: stage_rows(model, head, folder / "out.nii.gz"),
            "training": lambda: training(folder),
            "bias": lambda: bias(model),
        }
        for name in sys.argv[1:] or tables:
            publish_table(PAGE, name, tables[name](), [] if name == "training" else ["t1w"])


if __name__ == "__main__":
    main()
