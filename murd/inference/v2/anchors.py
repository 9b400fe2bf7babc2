"""The levels of known tissues, which a scanner moves and a person's atrophy or lesion hardly does."""

from collections.abc import Sequence

import numpy as np

from murd.imaging.contrasts import T1W, T2W, Contrast
from murd.imaging.grid import bounding_box, smooth
from murd.imaging.tissues import Tissue
from murd.inference.inspection.anatomy import Anatomy
from murd.inference.inspection.tissue_network import TissueMap
from murd.inference.preprocess import Anchors

_LIKE_T2W = ("t2w", "pd")  # the contrasts with bright fluid
_SURE = 0.7  # the probability from which a voxel stands for its tissue
_CORE_BLUR = 0.8  # in voxels of the tissue map
_CORE_SHARE = 0.7  # of a core voxel's surroundings are its own tissue
_FEWEST_VOXELS = 20  # in a core; a structure that a lesion or the field of view has taken is left out
_WHOLE_CORE = 200  # voxels; a smaller core is a remnant, and counts less
_PURE_FLUID = 20  # percentile of the ventricles, counted from fluid's side; the rest is mixed with their walls
_PURE_CORTEX = 75  # percentile, counted likewise; the rest is mixed with the sulci, and more so with atrophy
_LESION_ML = 5  # a smaller one moves no measure of texture
_WHITE_RANGE = (0.92, 1.08)  # of white matter's core, where the bias field has put all white matter at 1


def find_anchors(anatomy: Anatomy, contrast: Contrast, mapped: Sequence[Sequence[Tissue]]) -> tuple[Anchors, float]:
    """The anchors, with a map of each group in `mapped`, and white matter's level without `anatomy.bias`."""
    tissues = anatomy.tissues
    even = tissues.intensities / anatomy.bias.at([tissues.grid.positions(axis) for axis in range(3)])
    near_lesions = tissues.near_lesions()
    even[near_lesions & (tissues.labels != Tissue.VENTRICLES)] = np.nan  # fluid's level is that of its darkest part
    white_core = _core(tissues, even, Tissue.WHITE_MATTER)
    white = float(np.clip(np.median(white_core), *_WHITE_RANGE)) if len(white_core) else 1.0
    even /= white
    if anatomy.contrast != contrast.name:  # the model's anchors would mean nothing in this scan
        contrast = T2W if anatomy.contrast in _LIKE_T2W else T1W
    ventricles = _core(tissues, even, Tissue.VENTRICLES)
    purest = 50 + contrast.fluid_side * (50 - _PURE_FLUID)
    anchors = Anchors(
        grey=_grey_level(tissues, even, contrast),
        fluid=float(np.percentile(ventricles, purest)) if len(ventricles) else None,
        ventricles_ml=tissues.millilitres(Tissue.VENTRICLES),
        maps=np.stack([sum(tissues.probability(tissue) for tissue in group) for group in mapped]),
        lesion=tissues.probability(Tissue.ABNORMAL) if tissues.millilitres(Tissue.ABNORMAL) > _LESION_ML else None,
        near_lesions=near_lesions,
        grid=tissues.grid,
    )
    return anchors, white


def _grey_level(tissues: TissueMap, even: np.ndarray, contrast: Contrast) -> float | None:
    cores = {tissue: _core(tissues, even, tissue) for tissue in contrast.anchors}
    seen = {tissue: min(len(core) / _WHOLE_CORE, 1) for tissue, core in cores.items() if len(core)}
    found = sum(weight * (_level(cores[tissue], tissue, contrast) - 1) for tissue, weight in seen.items())
    usual = sum(weight * contrast.anchors[tissue] for tissue, weight in seen.items())
    return 1 + found / usual if usual else None


def _level(core: np.ndarray, tissue: Tissue, contrast: Contrast) -> float:
    if tissue == Tissue.CORTEX:
        return float(np.percentile(core, 50 - contrast.fluid_side * (_PURE_CORTEX - 50)))
    return float(np.median(core))


def _core(tissues: TissueMap, even: np.ndarray, tissue: Tissue) -> np.ndarray:
    """The intensities well inside a structure that are known, or none if there are too few."""
    where = tissues.labels == tissue
    if not where.any():
        return np.empty(0)
    box = bounding_box(where, [round(4 * _CORE_BLUR)] * 3)
    inner = smooth(where[box], [_CORE_BLUR] * 3) > _CORE_SHARE
    values = even[box][where[box] & inner & (tissues.sureness[box] > _SURE)]
    values = values[~np.isnan(values)]
    return values if len(values) >= _FEWEST_VOXELS else values[:0]
