"""What fine-tuning `t1w` gains on two simulated scanners: the tables of docs/finetune.md.

python -m evaluation.structural.finetuning pairs
python -m evaluation.structural.finetuning range

It learns from four `finetune` scans of `siemens-1.5t`, and is scored on three `test` scans of other people.
"""

import argparse
from collections.abc import Callable
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage

import murd
from evaluation.shared import RUNS, publish_table, scans
from murd.errors import collect_warnings
from murd.harmonizer import pipeline_of
from murd.imaging.appearance import FEATURES
from murd.imaging.read import read_scan
from murd.inference.check import edges_kept
from murd.inference.preprocess import WHITE_MATTER
from murd.learning.structural.gain import psnr_without_bias
from murd.tables.scans import ScanRecord, write_table

PAGE = "docs/finetune.md"
SITE = "siemens-1.5t"
Scanner = Callable[[np.ndarray], np.ndarray]


def as_scanned(data: np.ndarray) -> np.ndarray:
    return data


def edge_enhancing(data: np.ndarray) -> np.ndarray:
    """Low contrast, overshoot two voxels from each edge along one axis, and noise."""
    enhanced = ndimage.convolve1d(data**0.7, [-0.25, 0, 1.5, 0, -0.25], 2)
    return enhanced + np.random.default_rng(0).normal(0, 0.02, data.shape)


def flattened(data: np.ndarray) -> np.ndarray:
    """White matter at one level, much as FreeSurfer's normalisation leaves it."""
    return np.minimum(data, 0.93)


def through(scanner: Scanner, row: ScanRecord) -> nib.Nifti1Image:
    scan = read_scan(row.path)
    data = scanner(scan.data / np.percentile(scan.data[scan.data > 0], 85))
    return nib.Nifti1Image(np.float32(WHITE_MATTER * np.maximum(data, 0.01) * (scan.data > 0)), scan.affine)


def people(split: str, count: int) -> list[ScanRecord]:
    return scans(lambda row: row.site == SITE and row.split == split and row.session != "2")[:count]


def tuned_on(
    parent: murd.Harmonizer, scanners: dict[str, Scanner], folder: Path, steps: int
) -> tuple[murd.Harmonizer, dict]:
    """The fine-tuned model, and the parent's style of each site by the same scans."""
    folder.mkdir(parents=True, exist_ok=True)
    rows = []
    for site, scanner in scanners.items():
        for row in people("finetune", 4):
            through(scanner, row).to_filename(path := folder / f"{site}-{row.subject}.nii")
            rows.append(ScanRecord(line=0, path=path, site=site, subject=row.subject))
    with collect_warnings():  # that the parent does not know the protocol
        tuned = parent.finetune(write_table(folder / "scans.csv", rows), folder=folder / "run", steps=steps)
        return tuned, {site: parent.style(reference=[r.path for r in rows if r.site == site]) for site in scanners}


def psnr(result: nib.Nifti1Image, truth: nib.Nifti1Image) -> float:
    a, b = (read_scan(image).data / WHITE_MATTER for image in (result, truth))
    return psnr_without_bias(a, b, ndimage.binary_erosion(b > 0, iterations=5))


def pairs(parent: murd.Harmonizer) -> list[list[str]]:
    tuned, guides = tuned_on(parent, {"old": edge_enhancing, "new": as_scanned}, RUNS / "pairs", steps=20)
    scores = []
    for row in people("test", 3):
        scan = through(edge_enhancing, row)
        guided = parent.harmonize(scan, source=guides["old"], to=guides["new"])
        results = scan, guided, tuned.harmonize(scan, source="old", to="new")
        scores.append([psnr(result, through(as_scanned, row)) for result in results])
    return [["", "Unharmonized", "Guided", "Fine-tuned"], ["PSNR, dB", *(f"{x:.1f}" for x in np.mean(scores, 0))]]


def out_of_range(parent: murd.Harmonizer) -> list[list[str]]:
    tuned, guides = tuned_on(parent, {"flattened": flattened}, RUNS / "range", steps=200)
    as_target = ["As a target: style gap", "As a target: PSNR, dB"]
    rows = [["Model", "Scans with a warning", "Lowest edge agreement", *as_target, "Old sites move, %"]]
    for name, model, target in (
        ("Guided", parent, guides["flattened"]),
        ("Fine-tuned", tuned, tuned.style("flattened")),
    ):
        warned = 0
        edges, gaps, likeness, moved = [], [], [], []
        for row, site in zip(people("test", 3), parent.sites, strict=True):
            scan, plain = through(flattened, row), through(as_scanned, row)
            with collect_warnings() as notes:
                result = read_scan(model.harmonize(scan, to=site))
            warned += bool(notes)
            before = pipeline_of(model).inspect(scan)
            edges += edges_kept(before.data, result.data / WHITE_MATTER, before.mask, result.spacing, [0.5])
            with collect_warnings():
                sent = model.harmonize(plain, to=target)
                found = pipeline_of(parent).scan_style(sent)[0]
            gaps.append(np.sqrt(np.mean(np.subtract(found.vector, guides["flattened"].vector)[: len(FEATURES)] ** 2)))
            likeness.append(psnr(sent, scan))
            now, then = (read_scan(one.harmonize(plain, to=site)).data for one in (model, parent))
            moved.append(100 * np.abs(now - then)[then > 0].mean() / WHITE_MATTER)
        figures = f"{min(edges):.2f}", f"{np.mean(gaps):.2f}", f"{np.mean(likeness):.1f}", f"{max(moved):.2f}"
        rows.append([name, f"{warned} of 3", *figures])
    return rows


if __name__ == "__main__":
    experiments = {"pairs": pairs, "range": out_of_range}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("experiment", choices=experiments)
    name = parser.parse_args().experiment
    publish_table(PAGE, name, experiments[name](murd.load("t1w")), ["t1w"])
