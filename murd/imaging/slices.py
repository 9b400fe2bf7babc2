"""2.5D slices: a few neighbouring slices, as the channels of one 2D image."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Stack:
    """A brain at a model's voxel size, white matter at 1, with the slice axis first."""

    voxels: np.ndarray
    core: np.ndarray  # the brain without its outer two millimetres
    thick: bool  # slices so far apart that neighbours show other anatomy

    def slabs(self, centres: np.ndarray, depth: int) -> np.ndarray:
        """Shape (slab, row, column, depth). A thick slice stands in for its own neighbours."""
        return np.moveaxis(self.voxels[self.neighbours(centres, depth)], 1, -1)

    def neighbours(self, centres: np.ndarray, depth: int) -> np.ndarray:
        offsets = (np.arange(depth) - depth // 2) * (not self.thick)
        return np.clip(centres[:, None] + offsets, 0, len(self.voxels) - 1)

    def spread(self, count: int) -> np.ndarray:
        """About `count` slices, evenly spaced through the brain."""
        used = np.flatnonzero(self.core.any((1, 2)))
        used = used if len(used) else np.arange(len(self.voxels))
        stride = max(round(len(used) / count), 1)
        return used[stride // 2 :: stride]


def slab_change(
    stack: Stack, translate: Callable[[np.ndarray], np.ndarray], taper: Sequence[float], only: np.ndarray | None = None
) -> np.ndarray:
    """What `translate` adds to each voxel, averaged over the slabs that hold it, with weights `taper`.

    With `only`, just those slices are worked out.
    """
    change = np.zeros(stack.voxels.shape, np.float32)
    weight = np.zeros(len(change), np.float32)
    centres = np.arange(len(change))
    if only is not None:
        counted = np.isin(stack.neighbours(centres, len(taper)), only) & (np.array(taper) > 0)
        centres = centres[counted.any(1)]
    for centre in centres[:, None]:
        slab = np.ascontiguousarray(stack.slabs(centre, len(taper)), np.float32)
        difference = (translate(slab) - slab)[0]
        for channel, index in enumerate(stack.neighbours(centre, len(taper))[0]):
            if taper[channel]:
                change[index] += np.float32(taper[channel]) * difference[..., channel]
                weight[index] += taper[channel]
    change /= np.maximum(weight, 1e-6)[:, None, None]
    return change
