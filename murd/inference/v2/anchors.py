"""The levels of known tissues, which a scanner moves and a person's atrophy or lesion hardly does."""

import numpy as np

from murd.imaging.grid import bounding_box, smooth
from murd.imaging.tissues import Tissue
from murd.inference.inspection.anatomy import Anatomy
from murd.inference.inspection.tissue_network import TissueMap
from murd.inference.preprocess import Anchors

# The structures that give grey matter's level, by the sign of fluid. The cortex is so thin that atrophy darkens it,
# and in T2w scans, iron makes the putamen as dark as white matter. Each number is a structure's usual distance from
# white matter over that of their mean, so that the level stays where one is missing.
_DEPTHS = {
    -1: {Tissue.CAUDATE: 0.95, Tissue.PUTAMEN: 0.63, Tissue.HIPPOCAMPUS: 1.14, Tissue.CEREBELLAR_CORTEX: 1.28},
    1: {Tissue.CAUDATE: 0.82, Tissue.HIPPOCAMPUS: 1.17, Tissue.CEREBELLAR_CORTEX: 1.01},
}
# What the content encoder is told of.
_MAPS = (
    (Tissue.WHITE_MATTER, Tissue.CEREBELLAR_WHITE_MATTER, Tissue.BRAINSTEM),
    (Tissue.CAUDATE, Tissue.PUTAMEN, Tissue.PALLIDUM, Tissue.THALAMUS),
    (Tissue.CEREBELLAR_CORTEX,),
)
_SURE = 0.7  # the probability from which a voxel stands for its tissue
_CORE_BLUR = 0.8  # in voxels of the tissue map
_CORE_SHARE = 0.7  # of a core voxel's surroundings are its own tissue
_FEWEST_VOXELS = 20  # in a core; a structure that a lesion or the field of view has taken is left out
_WHOLE_CORE = 200  # voxels; a smaller core is a remnant, and counts less
_PURE_FLUID = 20  # percentile of the ventricles, counted from fluid's side; the rest is mixed with their walls
_LESION_ML = 5  # a smaller one moves no measure of texture
_WHITE_RANGE = (0.92, 1.08)  # of white matter's core, where the bias field has put all white matter at 1


def find_anchors(anatomy: Anatomy) -> tuple[Anchors, float]:
    """The anchors, and the level of white matter's core in the scan without `anatomy.bias`."""
    tissues = anatomy.tissues
    even = tissues.intensities / anatomy.bias.at([tissues.grid.positions(axis) for axis in range(3)])
    white_core = _core(tissues, even, Tissue.WHITE_MATTER)
    white = float(np.clip(np.median(white_core), *_WHITE_RANGE)) if len(white_core) else 1.0
    even /= white
    fluid_sign = 1 if anatomy.contrast in ("t2w", "pd") else -1
    ventricles = _core(tissues, even, Tissue.VENTRICLES)
    anchors = Anchors(
        grey=_grey_level(tissues, even, fluid_sign),
        fluid=float(np.percentile(ventricles, 50 + fluid_sign * (50 - _PURE_FLUID))) if len(ventricles) else None,
        maps=np.stack([sum(tissues.probability(tissue) for tissue in group) for group in _MAPS]),
        lesion=tissues.probability(Tissue.ABNORMAL) if tissues.millilitres(Tissue.ABNORMAL) > _LESION_ML else None,
        grid=tissues.grid,
    )
    return anchors, white


def _grey_level(tissues: TissueMap, even: np.ndarray, fluid_sign: int) -> float | None:
    cores = {tissue: _core(tissues, even, tissue) for tissue in _DEPTHS[fluid_sign]}
    seen = {tissue: min(len(core) / _WHOLE_CORE, 1) for tissue, core in cores.items() if len(core)}
    found = sum(weight * (float(np.median(cores[tissue])) - 1) for tissue, weight in seen.items())
    usual = sum(weight * _DEPTHS[fluid_sign][tissue] for tissue, weight in seen.items())
    return 1 + found / usual if usual else None


def _core(tissues: TissueMap, even: np.ndarray, tissue: Tissue) -> np.ndarray:
    """The intensities well inside a structure, or none if there are too few."""
    where = tissues.labels == tissue
    if not where.any():
        return np.empty(0)
    box = bounding_box(where, [round(4 * _CORE_BLUR)] * 3)
    inner = smooth(where[box], [_CORE_BLUR] * 3) > _CORE_SHARE
    values = even[box][where[box] & inner & (tissues.sureness[box] > _SURE)]
    return values if len(values) >= _FEWEST_VOXELS else values[:0]
