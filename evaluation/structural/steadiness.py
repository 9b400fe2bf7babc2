"""One person on many simulated scanners: how steady is the white-matter share? A table of docs/results.md.

python -m evaluation.structural.steadiness

Apart from their contrast, the scanners come from the simulator that a `spectral` model is trained with.
"""

from dataclasses import replace

import nibabel as nib
import numpy as np

from evaluation.shared import first_of_each_site, publish_table, scans
from murd import metrics
from murd.harmonizer import pipeline_of
from murd.imaging.contrasts import T1W
from murd.inference.preprocess import WHITE_MATTER, Corrected
from murd.learning.structural.spectral.scanners import KSpaceScanner

TARGET = "philips-3t"
_SITES = ("philips-3t", "siemens-3t", "siemens-1.5t")  # one `test` scan of each
_SCANNERS = 8
_SEED = 2026
# Real scanners' contrast between grey and white matter spans about this much, beside that of these scans.
_CONTRASTS = (0.55, 1.2)
_FLUID_GAINS = (0.6, 1.8)
_LOWER_CORTEX = 0.55  # down to this level, contrast changes in proportion
_NOISE_IN_OWN_TONE = 0.6  # the simulator's noise is meant for the standard tone, where low contrast is stretched


def on_scanner(corrected: Corrected, rng: np.random.Generator) -> nib.Nifti1Image:
    contrast, fluid = (np.exp(rng.uniform(*np.log(ends))) for ends in (_CONTRASTS, _FLUID_GAINS))
    knots = [0, T1W.standard.fluid, _LOWER_CORTEX, 1, 9]
    levels = [0, fluid * T1W.standard.fluid, 1 - contrast * (1 - _LOWER_CORTEX), 1, 1 + 8 * contrast]
    scanner = KSpaceScanner.draw(rng)
    scanner = replace(scanner, noise=_NOISE_IN_OWN_TONE * scanner.noise)
    box = corrected.box
    data = scanner.scan(np.interp(corrected.data[box], knots, levels).astype(np.float32), rng) * corrected.mask[box]
    return nib.Nifti1Image(data, np.diag([*corrected.scan.spacing, 1]))


def white_shares(quantiles: list[np.ndarray]) -> np.ndarray:
    """A row for each scanner: white matter in % of grey and white, by the adaptive and by the fixed segmenter."""
    fixed = np.mean([metrics.tissue_thresholds(one) for one in quantiles], 0)
    shares = [[metrics.tissue_shares(one, thresholds) for thresholds in (None, fixed)] for one in quantiles]
    return np.array([[100 * found["wm"] / (found["gm"] + found["wm"]) for found in pair] for pair in shares])


def main() -> None:
    newest, earlier = pipeline_of("t1w"), pipeline_of("t1w@2")
    rng = np.random.default_rng(_SEED)
    spreads: dict[str, list[np.ndarray]] = {}
    for row in first_of_each_site(scans(lambda row: row.split == "test" and row.site in _SITES), 1):
        person = newest.inspect(row.path, row.mask)
        found: dict[str, list[np.ndarray]] = {}
        for _ in range(_SCANNERS):
            image = on_scanner(person, rng)
            now, then = newest.inspect(image), earlier.inspect(image)
            versions = {
                "Bias correction only": now.data * WHITE_MATTER,
                "`t1w@2`": earlier.translate(then, earlier.style(TARGET)),
                "`--method spectrum`": newest.translate(now, newest.style(TARGET), networks=False),
                f"`{newest.label}`": newest.translate(now, newest.style(TARGET)),
            }
            for name, volume in versions.items():
                quantiles = metrics.brain_quantiles(volume / WHITE_MATTER, now.mask, now.scan.spacing)
                found.setdefault(name, []).append(quantiles)
        for name, of_scanners in found.items():
            spreads.setdefault(name, []).append(white_shares(of_scanners).std(0, ddof=1))
    rows = [[name, *(f"{value:.2f}" for value in np.mean(of_people, 0))] for name, of_people in spreads.items()]
    header = ["SD of the white-matter share, %", "Adaptive segmenter", "Fixed segmenter"]
    publish_table("docs/results.md", "steadiness", [header, *rows], ["t1w", "t1w@2"])


if __name__ == "__main__":
    main()
