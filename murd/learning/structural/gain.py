"""What fine-tuning gained over guiding the parent with the same scans, on scans that it left out."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from murd.errors import collect_warnings
from murd.imaging.grid import smooth
from murd.imaging.write import like_scan
from murd.inference.inspection.scan import Examination
from murd.inference.pipeline import Pipeline
from murd.inference.preprocess import WHITE_MATTER, Corrected
from murd.learning.structural.cohort import PreparedScan
from murd.sites.signatures import inner_brain, smooth_gain
from murd.style import Style, blend

_MOST_SCORED = 4  # scans; each costs a few seconds
_MOST_GUIDES = 6  # of a site; their mean style hardly moves after that
# Without a second scan of the person, a softer and noisier copy stands for one from another scanner.
_BLUR_MM = 0.45
_NOISE = 0.03  # of white matter


def guidance_styles(models: Sequence[Pipeline], scans: Sequence[PreparedScan]) -> list[dict[str, Style]]:
    """For each model, by site, the style that it would take from these scans as references."""
    guides: list[dict[str, Style]] = [{} for _ in models]
    for site in dict.fromkeys(scan.entry.site for scan in scans):
        entries = [scan.entry for scan in scans if scan.entry.site == site][:_MOST_GUIDES]
        examinations = (Examination(entry.image, entry.mask) for entry in entries)
        found = [[model.style_of(model.engine.preparer.inspect(one)) for model in models] for one in examinations]
        for by_site, styles in zip(guides, zip(*found, strict=True), strict=True):
            by_site[site] = replace(blend(styles), label=site, white_matter=WHITE_MATTER)
    return guides


def measure_gain(
    parent: Pipeline, tuned: Pipeline, training: Sequence[PreparedScan], held_out: Sequence[PreparedScan]
) -> dict[str, Any] | None:
    """The record for the model's manifest. Real pairs are scored if there are any; None if no scan was left out."""
    paired = [scan for scan in held_out if scan.partner]
    if not (scored := (paired or held_out)[:_MOST_SCORED]):
        return None
    (guides,) = guidance_styles([parent], training)
    scores, newly_known = [], 0
    for scan in scored:
        corrected = parent.inspect(scan.entry.image, scan.entry.mask)
        refused = [model.engine.beyond_limits(model.engine.measure(corrected)) for model in (parent, tuned)]
        newly_known += bool(refused[0] and not refused[1])
        goal = scan.partner or scan
        given = corrected if scan.partner else _from_another_scanner(parent, corrected, guides[scan.entry.site])
        ways = ((parent, guides.__getitem__), (tuned, tuned.style))
        with collect_warnings():  # they were given when the scans were prepared
            results = [
                model.translate(given, style(goal.entry.site), source=style(scan.entry.site) if scan.partner else None)
                for model, style in ways
            ]
        stacks = [tuned.engine.preparer.resample(replace(given, data=x / WHITE_MATTER)).stack for x in results]
        inside = inner_brain(scan.stack.core)
        scores.append([psnr_without_bias(stack.voxels, goal.in_own_tone(), inside) for stack in stacks])
    guided, fitted = np.mean(scores, 0)
    return {
        "scans": len(scored),
        "paired": bool(paired),
        "guided_db": round(float(guided), 2),
        "tuned_db": round(float(fitted), 2),
        "newly_in_range": newly_known,
    }


def _from_another_scanner(parent: Pipeline, corrected: Corrected, its_site: Style) -> Corrected:
    """Where a site has more than a reference gives, the copy must lose that too, and so goes to an old site first."""
    if parent.engine.learns_sites:
        with collect_warnings():
            moved = parent.translate(corrected, parent.style(parent.sites[0]), source=its_site, networks=False)
        corrected = parent.inspect(*(like_scan(corrected.scan, x) for x in (moved, corrected.mask.astype(np.uint8))))
    noise = _NOISE * np.random.default_rng(0).standard_normal(corrected.data.shape, np.float32)
    blurred = smooth(corrected.data, _BLUR_MM / corrected.scan.spacing)
    return replace(corrected, data=np.abs(blurred + noise) * (corrected.data > 0))


def psnr_without_bias(result: np.ndarray, goal: np.ndarray, inside: np.ndarray) -> float:
    """With white matter as the peak, and without what is left of the two scans' bias fields."""
    error = result[inside] * smooth_gain(result, goal, inside) - goal[inside]
    return float(-10 * np.log10(np.mean(error**2)))
