"""Scans as the networks see them: volumes whose channels are the signal, the mask, the position and any labels."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from murd.dwi.acquisition.scans import Masked
from murd.imaging.grid import Regrid, bounding_box, linear

CONTEXT = 10  # channels after the signal: the mask, and nine for position
_HALF_BRAIN_MM = 75.0
_TILE = 48  # voxels along each side, which bounds a network's memory
_OVERLAP = 16
_UNUSED_BORDER = 5  # voxels that see a tile's padding


def network_volume(scan: Masked, signal: np.ndarray, extra: np.ndarray | None = None) -> np.ndarray:
    """Position is measured from the brain's centre, along the scanner's axes."""
    world = np.argwhere(scan.mask) @ scan.scan.affine[:3, :3].T
    place = (world - world.mean(0)) / _HALF_BRAIN_MM
    context = [np.ones((len(place), 1)), place, np.sin(np.pi * place), np.cos(np.pi * place)]
    return scan.volume(np.column_stack([signal, *context, *([] if extra is None else [extra])]).astype(np.float32))


def rescaled(
    volume: np.ndarray, channels: int, spacing: np.ndarray, new_spacing: Sequence[float]
) -> tuple[np.ndarray, Regrid]:
    """A network volume at the voxel size that the network knows."""
    grid = Regrid.covering(volume.shape[:3], spacing, np.array(new_spacing))
    if (grid.steps == 1).all():
        return volume, grid
    moved = np.stack([grid.forward(channel, linear) for channel in np.moveaxis(volume, -1, 0)], -1)
    cover = moved[..., channels, None]
    return moved / np.maximum(cover, 1e-3) * (cover > 0.3), grid


def predicted_change(
    network: Callable[[np.ndarray], np.ndarray],
    scan: Masked,
    volume: np.ndarray,
    channels: int,
    spacing: Sequence[float],
    tiled: bool,
) -> np.ndarray:
    """What `network` adds to the signal, as rows of the scan. Only the change is ever resampled."""
    volume, grid = rescaled(volume, channels, scan.scan.spacing, spacing)
    inside = volume[..., channels] > 0
    change = np.zeros((*volume.shape[:3], channels), np.float32)
    box = bounding_box(inside)

    def added(batch: np.ndarray) -> np.ndarray:
        return np.asarray(network(batch) - batch[..., :channels])

    change[box] = in_tiles(added, volume[box], channels) if tiled else added(volume[box][None])[0]
    change[box] *= inside[box][..., None]
    cover = np.maximum(grid.back(inside, linear)[scan.mask], 1e-3)
    return np.column_stack([grid.back(one, linear)[scan.mask] / cover for one in np.moveaxis(change, -1, 0)])


def in_tiles(network: Callable[[np.ndarray], np.ndarray], volume: np.ndarray, channels: int) -> np.ndarray:
    """Overlapping tiles, blended. Their outer voxels, which see padding, do not count, so there are no seams."""
    shape = np.array(volume.shape[:3])
    stride = _TILE - _OVERLAP
    sizes = np.minimum(-(-shape // _OVERLAP) * _OVERLAP, _TILE)
    starts = [range(0, max(n - _OVERLAP, 1), stride) for n in shape]
    total = np.zeros((*shape, channels), np.float32)
    weight = np.zeros((*shape, 1), np.float32)
    rise = np.clip((np.arange(_TILE) + 1 - _UNUSED_BORDER) / (_OVERLAP + 1 - 2 * _UNUSED_BORDER), 0, 1)
    for corner in itertools.product(*starts):
        box = tuple(slice(start, start + size) for start, size in zip(corner, sizes, strict=True))
        part = volume[box]
        window = np.ones((1, 1, 1, 1), np.float32)
        for axis, start in enumerate(corner):
            ramp = (rise if start else 1) * (rise[::-1] if start != starts[axis][-1] else np.ones(_TILE))
            window = window * ramp[: part.shape[axis]].astype(np.float32).reshape(-1, *[1] * (3 - axis))
        result = np.asarray(network(padded(part, sizes)[None]))[0]
        total[box] += window * result[tuple(slice(n) for n in part.shape[:3])]
        weight[box] += window
    return total / weight


def padded(volume: np.ndarray, sizes: Sequence[int] | np.ndarray) -> np.ndarray:
    return np.pad(volume, [*((0, size - n) for size, n in zip(sizes, volume.shape, strict=False)), (0, 0)])
