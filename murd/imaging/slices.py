"""2.5D slices: a few neighbouring slices, as the channels of one 2D image."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from murd.imaging.grid import bounding_box

_FAINTEST = 0.05  # the brain's faded edge ends here, and the networks with it
_CORE_MARGIN = 7  # voxels; from the core to where a stripped brain's faded edge ends


@dataclass(frozen=True)
class Slabbing:
    """How an architecture cuts a volume into overlapping slabs of neighbouring slices."""

    taper: tuple[float, ...]  # how much each slice of a slab counts when slabs are averaged
    stride: int = 1
    trained_together: int = 1  # slabs averaged in training, so that the losses see what users get

    @property
    def depth(self) -> int:
        return len(self.taper)

    @property
    def crop_depth(self) -> int:
        return self.depth + self.stride * (self.trained_together - 1)


@dataclass(frozen=True)
class Stack:
    """A brain at a model's voxel size, white matter at 1, with the slice axis first."""

    voxels: np.ndarray
    core: np.ndarray  # the brain without its outer two millimetres
    thick: bool  # slices so far apart that neighbours show other anatomy
    tissues: np.ndarray | None = None  # (map, slice, row, column); those of its middle slice go with each slab

    def slabs(self, centres: np.ndarray, depth: int) -> np.ndarray:
        """Shape (slab, row, column, depth). A thick slice stands in for its own neighbours."""
        return np.moveaxis(self.voxels[self.neighbours(centres, depth)], 1, -1)

    def neighbours(self, centres: np.ndarray, depth: int) -> np.ndarray:
        offsets = (np.arange(depth) - depth // 2) * (not self.thick)
        return np.clip(centres[:, None] + offsets, 0, len(self.voxels) - 1)

    def in_blocks(self) -> np.ndarray:
        """Shape (block, slice, row, column), for a filter: the whole stack as one block, or each thick slice as one."""
        return self.voxels[:, None] if self.thick else self.voxels[None]

    def around_core(self) -> "Stack":
        """The stack without what lies far from the brain, and without its maps."""
        box = bounding_box(self.core, [_CORE_MARGIN] * 3) if self.core.any() else (slice(None),) * 3
        return Stack(self.voxels[box], self.core[box], self.thick)

    def spread(self, count: int) -> np.ndarray:
        """About `count` slices, evenly spaced through the brain."""
        used = np.flatnonzero(self.core.any((1, 2)))
        used = used if len(used) else np.arange(len(self.voxels))
        stride = max(round(len(used) / count), 1)
        return used[stride // 2 :: stride]


def cut_blocks(volume: np.ndarray, middles: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """A block around each middle, moved so that it lies within the volume. A volume that is too small is mirrored."""
    lacking = np.maximum(np.subtract(shape, volume.shape), 0)
    if lacking.any():
        volume = np.pad(volume, [(0, count) for count in lacking], "symmetric")
    starts = np.clip(middles - np.array(shape) // 2, 0, np.subtract(volume.shape, shape))
    return np.stack([volume[tuple(map(slice, start, start + shape))] for start in starts], dtype=np.float32)


def three_planes(brain: np.ndarray) -> list[np.ndarray]:
    """Axial, coronal and sagittal pictures through the ventricles of a brain's box, top row first."""
    cuts = ((2, 0.56), (1, 0.5), (0, 0.42))
    return [brain.take(round(fraction * (brain.shape[axis] - 1)), axis).T[::-1] for axis, fraction in cuts]


def slab_change(
    stack: Stack, translate: Callable[[np.ndarray], np.ndarray], slabbing: Slabbing, only: np.ndarray | None = None
) -> np.ndarray:
    """What `translate` adds to each voxel, averaged over the slabs that hold it.

    With `only`, just those slices are worked out.
    """
    taper = np.array(slabbing.taper, np.float32)
    change = np.zeros(stack.voxels.shape, np.float32)
    weight = np.zeros(len(change), np.float32)
    centres = (
        np.arange(len(change)) if stack.thick else np.arange(0, len(change) + slabbing.stride - 1, slabbing.stride)
    )
    slabs: list[tuple] = []
    for slices in stack.neighbours(centres, slabbing.depth):
        if only is None or np.isin(slices[taper > 0], only).any():
            np.add.at(weight, slices, taper)
            if (tissue := stack.voxels[slices[taper > 0]].max(0) > _FAINTEST).any():
                slabs.append((slices, *map(_rounded, bounding_box(tissue, (1, 1)), tissue.shape)))
    for slices, rows, columns in sorted(slabs, key=lambda one: [span.stop - span.start for span in one[1:]]):
        planes = stack.voxels[slices, rows, columns]
        if stack.tissues is not None:
            planes = np.concatenate([planes, stack.tissues[:, slices[slabbing.depth // 2], rows, columns]])
        translated = translate(np.ascontiguousarray(np.moveaxis(planes, 0, -1)[None], np.float32))[0]
        for channel in np.flatnonzero(taper):
            change[slices[channel], rows, columns] += taper[channel] * (translated[..., channel] - planes[channel])
    change /= np.maximum(weight, 1e-6)[:, None, None]
    return change


def _rounded(span: slice, size: int) -> slice:
    """Widened to a multiple of 12. Slabs then go by size, because each change of size costs LiteRT half a slab."""
    length = min(-(-(span.stop - span.start) // 12) * 12, size)
    start = min(max((span.start + span.stop - length) // 2, 0), size - length)
    return slice(start, start + length)
