"""A scan as the networks of pipeline 2 see it, in the standard tone and with its tissue maps, and its features."""

from dataclasses import replace
from functools import partial

import numpy as np

from murd.imaging.appearance import TEXTURE, in_units, measure_stack
from murd.imaging.contrasts import Contrast
from murd.imaging.grid import Box, Regrid, linear, smooth
from murd.inference.preprocess import Corrected, Prepared, prepare
from murd.inference.v2.tone import ToneCurve, levels_of
from murd.store.architectures import TISSUE_MAPS

_SLICES_MEASURED = 24  # texture is much the same throughout a brain
_MEASURED_SHARE = 0.8  # of the step from white matter to the cortex is seen beside white matter
# Together, these leave a margin of about 4 mm around a lesion out of the measures.
_LESION_BLUR = 1.5  # in voxels of the tissue map
_NEAR_LESION = 0.1


def describe_scan(corrected: Corrected, voxel_mm: float, contrast: Contrast) -> tuple[Prepared, np.ndarray]:
    """The features are LEVELS, then the TEXTURE that is left when tone is out of the way."""
    anchors = corrected.anchors
    if anchors and anchors.grey is not None:
        levels = levels_of(anchors.grey, anchors.fluid, contrast)
    else:
        step = in_units(measure_stack(prepare(corrected, voxel_mm).stack, contrast))["contrast"]
        standard = contrast.standard
        depth = step / _MEASURED_SHARE * (standard.grey - 1) / (standard.cortex - 1)
        levels = levels_of(1 + contrast.grey_side * depth, None, contrast)
    prepared = prepare(corrected, voxel_mm, ToneCurve.from_standard(levels, contrast, corrected.anchored).inverse())
    stack = prepared.stack
    if anchors is None:  # the maps are zero then, as in part of the networks' training
        stack = replace(stack, tissues=np.zeros((TISSUE_MAPS, *stack.voxels.shape), np.float32))
    else:
        on_stack = partial(_on_stack, its_grid=anchors.grid, box=corrected.box, prepared=prepared)
        stack = replace(stack, tissues=np.stack([on_stack(tissue) for tissue in anchors.maps]))
        if anchors.lesion is not None:  # its texture is not the scanner's
            near_lesion = on_stack(smooth(anchors.lesion, [_LESION_BLUR] * 3)) > _NEAR_LESION
            stack = replace(stack, core=stack.core & ~near_lesion)
    texture = measure_stack(stack, contrast, _SLICES_MEASURED)[TEXTURE]
    return replace(prepared, stack=stack), np.concatenate([levels, texture])


def _on_stack(volume: np.ndarray, its_grid: Regrid, box: Box, prepared: Prepared) -> np.ndarray:
    """`its_grid` leads from the scan to `volume`, and the stack was made from `box` of the scan."""
    starts = prepared.grid.starts + [span.start for span in box]
    axes = [prepared.axis, *(axis for axis in range(3) if axis != prepared.axis)]
    turned = np.ascontiguousarray(volume.transpose(axes))  # while it is still small
    grid = Regrid(
        shape=turned.shape,
        new_shape=prepared.stack.voxels.shape,
        steps=(prepared.grid.steps / its_grid.steps)[axes],
        starts=((starts - its_grid.starts) / its_grid.steps)[axes],
    )
    return grid.forward(turned, linear)
