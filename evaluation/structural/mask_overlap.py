"""The brain mask against the model-labelled masks of heads that it never saw: the table of its card.

python -m evaluation.structural.mask_overlap
"""

import os
from functools import partial
from pathlib import Path

import numpy as np

from evaluation.shared import publish_table
from murd import metrics
from murd.imaging.mask import brain_mask, read_mask
from murd.imaging.read import read_scan
from murd.inference.inspection.mask_network import find_brain
from murd.tables.scans import read_table

MODEL = "brain-mask@1"


def main() -> None:
    scores: dict[str, list[float]] = {}
    for row in read_table(Path(os.environ["MURD_DATA"], "scans.csv")).where("split", "test,unseen").rows:
        if row.mask:
            scan = read_scan(row.path)
            overlap = metrics.dice(
                brain_mask(scan, partial(find_brain, model=MODEL)), read_mask(row.mask, scan), labels=[1]
            )
            scores.setdefault(f"{row.contrast}, {row.site}", []).append(overlap)
    rows = [[name, str(len(found)), f"{np.mean(found):.3f}", f"{min(found):.3f}"] for name, found in scores.items()]
    publish_table("model_cards/brain-mask.md", "dice", [["Heads", "n", "Mean Dice", "Lowest"], *rows], ["brain-mask"])


if __name__ == "__main__":
    main()
