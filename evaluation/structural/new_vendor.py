"""What fine-tuning `t1w` gains on a real scanner, without travelling subjects.

python -m evaluation.structural.new_vendor

It learns `siemens-1.5t` from its `finetune` scans, and sends other scanners' scans there. A linear classifier then
tells them from that site's young `test` scans. The weights are not kept, since the scans are non-commercial.
"""

from collections.abc import Iterable

import numpy as np

import murd
from evaluation.shared import first_of_each_site, publish_table, scans
from evaluation.structural.likeness import Scan, other_scanners
from murd.harmonizer import pipeline_of
from murd.imaging.texture import LEARNED_NUMBERS
from murd.inference.pipeline import Pipeline
from murd.sites.likeness import linear_auc_of_people
from murd.style import Style

SITE = "siemens-1.5t"
_REAL_SCANS = 8
_OLDEST = 45  # years; the `finetune` scans are of young people


def unharmonized(group: Iterable[Scan]) -> dict[str, np.ndarray]:
    return {scan.row.subject: scan.textures(scan.corrected.data) for scan in group}


def main() -> None:
    model = murd.load("t1w")
    guide_rows = scans(lambda row: row.split == "finetune")
    guides = [row.path for row in guide_rows]
    parent, tuned = pipeline_of(model), pipeline_of(model.finetune({SITE: guides}))
    measured = np.array(tuned.style(SITE).vector)
    measured[LEARNED_NUMBERS] = 0
    ways: dict[str, tuple[Pipeline, Style]] = {
        "Guided by the same scans": (parent, parent.style(reference=guides)),
        "Fine-tuned, without its steps": (parent, parent.new_style(SITE, measured)),
        "Fine-tuned": (tuned, tuned.style(SITE)),
    }
    young = scans(lambda row: row.site == SITE and row.split == "test" and row.session != "2")
    young = first_of_each_site([row for row in young if float(row.covariates["age"]) <= _OLDEST], _REAL_SCANS)
    real = unharmonized(Scan(row, parent) for row in young)
    others = [scan for scan in other_scanners(parent) if scan.row.site != SITE]
    versions = {"Bias correction only": unharmonized(others)}
    for name, (pipeline, style) in ways.items():
        sent = (pipeline.translate(scan.corrected, style, noise="match") / style.white_matter for scan in others)
        versions[name] = {scan.row.subject: scan.textures(result) for scan, result in zip(others, sent, strict=True)}
    versions["The real scans that it learned from"] = unharmonized(Scan(row, parent) for row in guide_rows)
    rows = [[name, f"{linear_auc_of_people(real, textures):.2f}"] for name, textures in versions.items()]
    publish_table("docs/finetune.md", "new-vendor", [["", "AUC"], *rows], ["t1w"])


if __name__ == "__main__":
    main()
