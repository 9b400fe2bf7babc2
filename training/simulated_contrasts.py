"""Thin-slice T2w brains, simulated from real T1w ones, since the real T2w training scans are all thick."""

from pathlib import Path

import numpy as np

from murd.harmonizer import pipeline_of
from murd.imaging.contrasts import T1W, T2W
from murd.imaging.grid import smooth
from murd.imaging.write import like_scan, write_image
from murd.inference.v2.tone import ToneCurve, levels_of
from murd.tables.scans import ScanRecord

_CALMING_MM = 0.45  # takes out most of the T1w scan's noise, which the steep curve would amplify
_FLUID_SPREAD = 0.15  # in log intensity, between scanners
_NOISES = (0.02, 0.07)  # of white matter
_PURE_FLUID = 0.25  # in the standard T1w tone


def write_simulated_t2w(row: ScanRecord, path: Path, rng: np.random.Generator) -> Path:
    """Each tissue's T1w level is mapped to its T2w level, so partial volumes stay where they are."""
    corrected = pipeline_of("t1w@2").inspect(row.path, row.mask)
    anchors = corrected.anchors
    assert anchors and anchors.grey, f"{row.path} shows no deep grey matter"
    standard = ToneCurve.from_standard(levels_of(anchors.grey, anchors.fluid, T1W), T1W).inverse()(corrected.data)
    t1w, t2w = T1W.standard, T2W.standard
    fluid = t2w.fluid * np.exp(rng.normal(0, _FLUID_SPREAD))
    knots = [(_PURE_FLUID, fluid), (0.93 * t1w.cortex, 1.03 * t2w.cortex), (1, 1), (1.3, 0.75), (2, 0.2)]
    data = np.interp(smooth(standard, _CALMING_MM / corrected.scan.spacing), *np.transpose(knots))
    data = np.abs(data + rng.normal(0, rng.uniform(*_NOISES), data.shape)) * corrected.mask
    write_image(like_scan(corrected.scan, data.astype(np.float32)), path)
    return path
