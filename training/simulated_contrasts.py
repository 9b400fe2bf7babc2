"""Thin-slice T2w and FLAIR brains, simulated from real T1w ones, since there are few or no real ones to train on.

Each tissue's T1w level is mapped to its new level, so partial volumes stay where they are.
"""

from pathlib import Path

import numpy as np
from random_shapes import Random, white_matter_lesions

from murd.harmonizer import pipeline_of
from murd.imaging.contrasts import FLAIR, T1W, T2W
from murd.imaging.grid import linear, smooth
from murd.imaging.mask import VIEW_VOXEL_MM
from murd.imaging.tissues import Tissue
from murd.imaging.write import like_scan, write_image
from murd.inference.inspection.tissue_network import TissueMap, find_tissues
from murd.inference.v2.tone import ToneCurve, levels_of
from murd.store.released import FIRST_TISSUE_MODEL
from murd.tables.scans import ScanRecord

_CALMING_MM = 0.45  # takes out most of the T1w scan's noise, which the steep curve would amplify
_FLUID_SPREAD = 0.15  # in log intensity, between scanners
_NOISES = (0.02, 0.07)  # of white matter
_PURE_FLUID = 0.25  # in the standard T1w tone
_LESIONS_ML = (2, 40)
_LESION_LEVELS = (1.3, 1.8)


def _as_t2w(standard: np.ndarray, tissues: TissueMap, rng: Random) -> np.ndarray:
    fluid = T2W.standard.fluid * np.exp(rng.normal(0, _FLUID_SPREAD))
    cortex = (0.93 * T1W.standard.cortex, 1.03 * T2W.standard.cortex)
    return np.interp(standard, *np.transpose([(_PURE_FLUID, fluid), cortex, (1, 1), (1.3, 0.75), (2, 0.2)]))


def _as_flair(standard: np.ndarray, tissues: TissueMap, rng: Random) -> np.ndarray:
    """With lesions in white matter. Vessels, which are bright in T1w, are dark."""
    fluid = FLAIR.standard.fluid * np.exp(rng.normal(0, _FLUID_SPREAD))
    grey = FLAIR.standard.grey
    knots = [(_PURE_FLUID, fluid), (0.56, grey), (T1W.standard.grey, grey), (1, 1), (1.3, 0.9), (2, 0.2)]
    healthy = np.interp(standard, *np.transpose(knots))
    clear_of_cortex = smooth(tissues.labels > Tissue.CORTEX, [1] * 3) > 0.6
    deep_white = clear_of_cortex & (tissues.labels == Tissue.WHITE_MATTER)
    ventricles = tissues.labels == Tissue.VENTRICLES
    amount = white_matter_lesions(deep_white, ventricles, VIEW_VOXEL_MM, rng.uniform(*_LESIONS_ML), rng)
    return healthy + tissues.grid.back(amount, linear) * healthy * (rng.uniform(*_LESION_LEVELS) - 1)


SIMULATORS = {T2W.name: _as_t2w, FLAIR.name: _as_flair}


def write_simulated(row: ScanRecord, contrast: str, path: Path, rng: Random) -> Path:
    corrected = pipeline_of("t1w@2").inspect(row.path, row.mask)
    anchors = corrected.anchors
    assert anchors and anchors.grey, f"{row.path} shows no deep grey matter"
    standard = ToneCurve.from_standard(levels_of(anchors.grey, anchors.fluid, T1W), T1W).inverse()(corrected.data)
    tissues = find_tissues(corrected.scan, FIRST_TISSUE_MODEL)
    data = SIMULATORS[contrast](smooth(standard, _CALMING_MM / corrected.scan.spacing), tissues, rng)
    data = np.abs(data + rng.normal(0, rng.uniform(*_NOISES), data.shape)) * corrected.mask
    write_image(like_scan(corrected.scan, data.astype(np.float32)), path)
    return path
