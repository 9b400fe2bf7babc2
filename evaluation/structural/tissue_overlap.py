"""The tissue network against the labels of heads and brains that it never saw: the table of its card.

python -m evaluation.structural.tissue_overlap
"""

import os
from pathlib import Path

import numpy as np

from evaluation.shared import publish_table
from murd import metrics
from murd.imaging.read import read_scan
from murd.imaging.tissues import Tissue
from murd.inference.inspection.tissue_network import find_tissues
from murd.tables.scans import ScanRecord, read_table

STRUCTURES = {
    "Ventricles": [Tissue.VENTRICLES],
    "Caudate and putamen": [Tissue.CAUDATE, Tissue.PUTAMEN],
    "White matter": [Tissue.WHITE_MATTER],
}


def overlaps(row: ScanRecord) -> list[float]:
    """The Dice of the brain and of each structure, or NaN where the scan has no such labels."""
    tissues = find_tissues(read_scan(row.path), "tissues")
    mask = tissues.mask_on_scan()
    brain = metrics.dice(mask, read_scan(row.mask).data > 0, labels=[1]) if row.mask else np.nan
    if row.regions is None:
        return [brain, *[np.nan] * len(STRUCTURES)]
    found = tissues.labels_on_scan(mask)
    truth = read_scan(row.regions).data
    return [brain, *(metrics.dice(np.isin(found, s), np.isin(truth, s), labels=[1]) for s in STRUCTURES.values())]


def main() -> None:
    groups: dict[str, list[list[float]]] = {}
    for row in read_table(Path(os.environ["MURD_DATA"], "scans.csv")).where("split", "test,unseen,finetune").rows:
        if row.mask or row.regions:
            groups.setdefault(f"{row.contrast}, {row.site}", []).append(overlaps(row))
    rows = [["Scans", "n", "Brain", *STRUCTURES]]
    for name, scores in groups.items():
        cells = ["–" if np.isnan(s).any() else f"{s.mean():.3f} ({s.min():.2f})" for s in np.transpose(scores)]
        rows.append([name, str(len(scores)), *cells])
    publish_table("model_cards/tissues.md", "dice", rows, ["tissues"])


if __name__ == "__main__":
    main()
