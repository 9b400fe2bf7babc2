"""The tissue network against the labels of heads and brains that it never saw: the tables of its card.

python -m evaluation.structural.tissue_overlap
"""

import os
from pathlib import Path

import numpy as np

from evaluation.shared import publish_table, scans
from murd import metrics
from murd.imaging.read import read_scan
from murd.imaging.tissues import Tissue
from murd.inference.inspection.tissue_network import find_tissues
from murd.store.released import FIRST_TISSUE_MODEL
from murd.tables.scans import ScanRecord, read_table

VERSIONS = [FIRST_TISSUE_MODEL, "tissues@2"]
STRUCTURES = {
    "Ventricles": [Tissue.VENTRICLES],
    "Caudate and putamen": [Tissue.CAUDATE, Tissue.PUTAMEN],
    "White matter": [Tissue.WHITE_MATTER],
}


def overlaps(row: ScanRecord) -> list[float]:
    """The Dice of the brain and of each structure, or NaN where the scan has no such labels."""
    tissues = find_tissues(read_scan(row.path), FIRST_TISSUE_MODEL)
    mask = tissues.mask_on_scan()
    brain = metrics.dice(mask, read_scan(row.mask).data > 0, labels=[1]) if row.mask else np.nan
    if row.regions is None:
        return [brain, *[np.nan] * len(STRUCTURES)]
    found = tissues.labels_on_scan(mask)
    truth = read_scan(row.regions).data
    return [brain, *(metrics.dice(np.isin(found, s), np.isin(truth, s), labels=[1]) for s in STRUCTURES.values())]


def lesion_rows() -> list[list[str]]:
    """How each version labels the FLAIR lesions that the Ljubljana database's raters agreed on."""
    rows = [["Lesions labelled abnormal, %", "Split", "Lesions, ml", *(f"`{version}`" for version in VERSIONS)]]
    for row in scans(lambda row: row.site == "siemens-3t", "flair"):
        scan = read_scan(row.path)
        inside = read_scan(row.path.with_name(f"{row.subject}_lesions.nii.gz")).data > 0
        shares = (np.mean(find_tissues(scan, x).labels_on_scan(inside)[inside] == Tissue.ABNORMAL) for x in VERSIONS)
        millilitres = inside.sum() * scan.spacing.prod() / 1000
        rows.append([row.subject, row.split, f"{millilitres:.1f}", *(f"{100 * share:.0f}" for share in shares)])
    return rows


def main() -> None:
    groups: dict[str, list[list[float]]] = {}
    for row in read_table(Path(os.environ["MURD_DATA"], "scans.csv")).where("split", "test,unseen,finetune").rows:
        if row.mask or row.regions:
            groups.setdefault(f"{row.contrast}, {row.site}", []).append(overlaps(row))
    rows = [["Scans", "n", "Brain", *STRUCTURES]]
    for name, scores in groups.items():
        cells = ["–" if np.isnan(s).any() else f"{s.mean():.3f} ({s.min():.2f})" for s in np.transpose(scores)]
        rows.append([name, str(len(scores)), *cells])
    publish_table("model_cards/tissues.md", "dice", rows, [FIRST_TISSUE_MODEL])
    publish_table("model_cards/tissues.md", "lesions", lesion_rows(), VERSIONS)


if __name__ == "__main__":
    main()
