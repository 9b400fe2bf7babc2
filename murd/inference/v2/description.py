"""A scan as the networks of pipeline 2 see it, in the standard tone and with its tissue maps, and its features."""

from dataclasses import replace
from functools import partial

import numpy as np

from murd.imaging.appearance import TEXTURE, in_units, measure_stack
from murd.imaging.contrasts import Contrast
from murd.imaging.grid import Regrid, linear, smooth
from murd.imaging.slices import Stack
from murd.inference.preprocess import Anchors, Corrected, Prepared, prepare
from murd.inference.v2.tone import ToneCurve, levels_of
from murd.store.architectures import TISSUE_MAPS

_SLICES_MEASURED = 24  # texture is much the same throughout a brain
_MEASURED_SHARE = 0.8  # of the step from white matter to the cortex is seen beside white matter
# Together, these leave a margin of about 4 mm around a lesion out of the measures.
_LESION_BLUR = 1.5  # in voxels of the tissue map
_NEAR_LESION = 0.1


def describe_scan(corrected: Corrected, voxel_mm: float, contrast: Contrast) -> tuple[Prepared, np.ndarray]:
    """The features are LEVELS, then the TEXTURE that is left when tone is out of the way."""
    levels = anchored_levels(corrected, voxel_mm, contrast)
    prepared = prepare(corrected, voxel_mm, ToneCurve.from_standard(levels, contrast, corrected.anchored).inverse())
    if corrected.anchors:
        stack = with_tissue_maps(prepared, corrected.anchors)
    else:  # the maps are zero then, as in part of the networks' training
        stack = replace(prepared.stack, tissues=np.zeros((TISSUE_MAPS, *prepared.stack.voxels.shape), np.float32))
    texture = measure_stack(stack, contrast, _SLICES_MEASURED)[TEXTURE]
    return replace(prepared, stack=stack), np.concatenate([levels, texture])


def anchored_levels(corrected: Corrected, voxel_mm: float, contrast: Contrast) -> np.ndarray:
    """The LEVELS by the scan's anchors or, without them, by its intensities."""
    anchors = corrected.anchors
    if anchors and anchors.grey is not None:
        return levels_of(anchors.grey, anchors.fluid, contrast)
    step = in_units(measure_stack(prepare(corrected, voxel_mm).stack, contrast))["contrast"]
    standard = contrast.standard
    depth = step / _MEASURED_SHARE * (standard.grey - 1) / (standard.cortex - 1)
    return levels_of(1 + contrast.grey_side * depth, None, contrast)


def with_tissue_maps(prepared: Prepared, anchors: Anchors) -> Stack:
    """The stack with its maps. A large lesion is taken out of its core, since that texture is not the scanner's."""
    on_stack = partial(_on_stack, its_grid=anchors.grid, prepared=prepared)
    tissues = np.empty((len(anchors.maps), *prepared.stack.voxels.shape), np.float32)
    for place, tissue in zip(tissues, anchors.maps, strict=True):  # one at a time, to save memory
        place[...] = on_stack(tissue)
    stack = replace(prepared.stack, tissues=tissues)
    if anchors.lesion is None:
        return stack
    near_lesion = on_stack(smooth(anchors.lesion, [_LESION_BLUR] * 3)) > _NEAR_LESION
    return replace(stack, core=stack.core & ~near_lesion)


def _on_stack(volume: np.ndarray, its_grid: Regrid, prepared: Prepared) -> np.ndarray:
    """`its_grid` leads from the scan to `volume`."""
    starts = prepared.grid.starts + [span.start for span in prepared.box]
    axes = prepared.axes
    turned = np.ascontiguousarray(volume.transpose(axes))  # while it is still small
    grid = Regrid(
        shape=turned.shape,
        new_shape=prepared.stack.voxels.shape,
        steps=(prepared.grid.steps / its_grid.steps)[axes],
        starts=((starts - its_grid.starts) / its_grid.steps)[axes],
    )
    return grid.forward(turned, linear)
