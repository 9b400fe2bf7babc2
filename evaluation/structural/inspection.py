"""Ordinary scans through inspection and the check of their result: the table of docs/inspect.md.

python -m evaluation.structural.inspection
"""

import os
from pathlib import Path

from evaluation.shared import publish_table
from murd.errors import collect_warnings
from murd.harmonizer import pipeline_of
from murd.imaging.contrasts import KNOWN_CONTRASTS
from murd.inference.check import edges_kept
from murd.tables.scans import read_table

BLURS_MM = [0.5, 1.0]
_TABLES = ("scans.csv", "flair.csv")


def main() -> None:
    listed = [row for name in _TABLES for row in read_table(Path(os.environ["MURD_DATA"], name)).rows]
    rows = [["Model", "Scans", "Contrast named rightly", "With a warning", "Lowest edge agreement"]]
    for contrast in KNOWN_CONTRASTS:
        model = pipeline_of(contrast)
        scans = [row for row in listed if row.contrast == contrast]
        named = warned = 0
        lowest = [1.0] * len(BLURS_MM)
        for number, row in enumerate(scans):
            target = model.style(model.sites[number % len(model.sites)])
            with collect_warnings() as notes:
                corrected = model.preprocess(row.path)
                result = model.translate(corrected, target) / target.white_matter
            before, after, mask = (volume[corrected.box] for volume in (corrected.data, result, corrected.mask))
            kept = edges_kept(before, after, mask, corrected.scan.spacing, BLURS_MM)
            print(row.path.name, target.label, *(f"{cosine:.3f}" for cosine in kept), *notes, flush=True)
            lowest = list(map(min, lowest, kept))
            named += corrected.findings.contrast == contrast
            warned += bool(notes)
        agreement = ", ".join(f"{cosine:.2f} at {blur:g} mm" for cosine, blur in zip(lowest, BLURS_MM, strict=True))
        rows.append([f"`{contrast}`", str(len(scans)), str(named), str(warned), agreement])
    publish_table("docs/inspect.md", "ordinary", rows, [*KNOWN_CONTRASTS, "tissues@1", "tissues@2"])


if __name__ == "__main__":
    main()
