"""MUSHAC's enhancement task on simulated people: finer voxels and more directions. For docs/diffusion-methods.md.

python -m evaluation.diffusion.enhancement

Finished runs are kept in runs/evaluation/dwi/enhancement.
"""

import json
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

import murd
from evaluation.diffusion.cohort import ENHANCEMENT, REPORTED_SEED, write_cohort
from evaluation.diffusion.methods import FOLDER, PAGE, STEPS, prepare
from evaluation.shared import publish_table
from murd._utils.files import write_json
from murd.dwi.acquisition.reading import read_diffusion, read_row
from murd.dwi.acquisition.scans import Diffusion, as_signal
from murd.dwi.catalogue import METHODS, find_method
from murd.dwi.scoring.measures import angle, sharpness, truncated_error
from murd.dwi.scoring.target import FIBRE_FA
from murd.imaging.read import ImageLike
from murd.tables.scans import ScanRecord, read_table

HOME = FOLDER / "enhancement"
RESCAN = "Scan–rescan"
INTERPOLATION = "sh-interp"
RISH = ("linear-rish", "adaptive-rish")  # they keep a scan's directions, so INTERPOLATION follows them
COLUMNS = {"FA error, %": ".1f", "MD error, %": ".1f", "Signal error, %": ".1f", "Sharpness": ".2f", "Angle, °": ".1f"}


def fit(table: Path, method: str) -> murd.dwi.Harmonizer:
    """On the travellers, whose source scans every method sees at the target's voxel size."""
    return murd.dwi.fit(
        table, method=method, target="target", split="traveller", grid="target", steps=STEPS["gain"], workers=1
    )


def enhance(steps: list[murd.dwi.Harmonizer], row: ScanRecord) -> Diffusion:
    """The scan through each fit in turn. The last predicts the target's directions."""
    scan = row.path
    mask: ImageLike | None = row.mask
    for harmonizer in steps:
        directions = "target" if harmonizer is steps[-1] else None
        result = harmonizer.apply(scan, mask=mask, tissues=row.tissues, directions=directions)
        scan = HOME / f"latest-{harmonizer.method}.nii"
        mask = result.mask
        result.save(scan, overwrite=True)
    return as_signal(read_diffusion(scan, mask))


def compare(scan: Diffusion, truth: Diffusion, mask: np.ndarray) -> list[float]:
    """The values of COLUMNS. Nothing is resampled: the scan must have the target's voxels and gradients already."""
    assert np.allclose(scan.scan.affine, truth.scan.affine, atol=1e-3) and scan.gradients.is_like(truth.gradients)
    ours, theirs = (replace(one, mask=mask) for one in (scan, truth))
    fibres = theirs.tensors[0] > FIBRE_FA
    return [
        *(truncated_error(ours.maps.values[name], theirs.maps.values[name]) for name in ("FA", "MD")),
        truncated_error(np.hstack(ours.attenuation), np.hstack(theirs.attenuation)),
        sharpness(ours.maps) / sharpness(theirs.maps),
        angle(ours.tensors[2][fibres], theirs.tensors[2][fibres]),
    ]


def measure(table: Path, name: str) -> list[float]:
    """The mean over the test people, for a method or RESCAN."""
    rows = {(row.subject, row.site, row.session): row for row in read_table(table).rows if row.split == "test"}
    methods = [] if name == RESCAN else [name, INTERPOLATION] if name in RISH else [name]
    steps = [fit(table, method) for method in methods]
    plain = [fit(table, INTERPOLATION)]
    values = []
    for person in dict.fromkeys(subject for subject, _, _ in rows):
        source = rows[person, "source", "1"]
        truth = as_signal(read_row(rows[person, "target", "1"]))
        scan = enhance(steps, source) if steps else as_signal(read_row(rows[person, "target", "2"]))
        # Every row is scored on the same voxels: those that the coarse scan covers too.
        values.append(compare(scan, truth, truth.mask & enhance(plain, source).mask))
    return np.mean(values, 0).tolist()


def main() -> None:
    prepare()
    table = write_cohort(HOME / "cohort", REPORTED_SEED, ENHANCEMENT)
    rows = [["Method", *COLUMNS]]
    enhancing = [name for name in METHODS if find_method(name).enhances]
    for name in (RESCAN, *sorted([*RISH, *enhancing], key=lambda name: find_method(name).compares_sites)):
        if not (kept := HOME / f"{name}.json").exists():
            started = time.process_time()
            write_json(kept, dict(zip(COLUMNS, measure(table, name), strict=True)))
            print(f"{name} took {time.process_time() - started:.0f} s of CPU", flush=True)
        values = json.loads(kept.read_text())
        rows.append([name, *(format(values[column], form) for column, form in COLUMNS.items())])
    publish_table(PAGE, "diffusion-enhancement", rows, [])


if __name__ == "__main__":
    main()
