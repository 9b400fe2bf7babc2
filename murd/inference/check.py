"""The check of every result, and the tone curve that stands in for a result that fails it.

A ruined image can correlate well with its input: false bands along the cortex hardly change any intensity. They do
change the gradients, so the check is the cosine between the gradient fields of input and output.
"""

from dataclasses import replace

import numpy as np

from murd.errors import warn
from murd.imaging.grid import Box, Regrid, linear, smooth
from murd.inference.preprocess import BRIGHTEST, Corrected, compose

# The blur in millimetres, and the least cosine. The finest edges are partly noise, which a model is meant to remove.
# Ordinary scans reach 0.90 and 0.96 at the least, and false bands along the cortex 0.87 at the finer blur.
_EDGE_LIMITS = {0.5: 0.88, 1.0: 0.94}
_DOUBTFUL_EDGE_LIMITS = {0.5: 0.92, 1.0: 0.94}  # for a scan that is known to be unusual
_LEAST_AFTER_BIAS = 0.89  # removing a fourfold field reweights the edges, and rightly leaves little more than this
_BLOCKS = 5  # of neighbouring slices, spread through the brain
_BLOCK_DEPTH = 7
_RIM_MM = 2.0  # the brain's surface is left out
_FINEST_MM = 1.0  # finer voxels are averaged, since they hold little but more noise
_HOT_SHARE = 1e-4  # of the voxels may be brightened by a hot voxel beside them
STEEPEST = 1.4  # the tone curve's largest slope, and the inverse of its smallest


def find_damage(corrected: Corrected, result: np.ndarray, *, doubtful: bool = False) -> str | None:
    """What is wrong with a result whose white matter is near 1, if anything."""
    if not np.isfinite(result.sum(dtype=np.float32)):
        return "had voxels that are not finite"
    before, after, mask = (volume[corrected.box] for volume in (corrected.data, result, corrected.mask))
    if np.count_nonzero((after > 2 * BRIGHTEST) & (before < BRIGHTEST)) > _HOT_SHARE * mask.size:
        return "had voxels far brighter than any tissue"
    limits = _DOUBTFUL_EDGE_LIMITS if doubtful else _EDGE_LIMITS
    if doubtful:  # so is its bias field, whose removal must keep the edges too
        before = _uncorrected(corrected, corrected.box)
    kept = edges_kept(before, after, mask, corrected.scan.spacing, list(limits))
    if any(cosine < limit for cosine, limit in zip(kept, limits.values(), strict=True)):
        return f"did not keep the scan's edges (their agreement was {min(kept):.2f})"
    return None


def keeps_coarse_edges(corrected: Corrected, result: np.ndarray) -> bool:
    """The part of `find_damage` that a scan's own noise hardly moves."""
    blur = max(_EDGE_LIMITS)
    before, after, mask = (volume[corrected.box] for volume in (corrected.data, result, corrected.mask))
    return edges_kept(before, after, mask, corrected.scan.spacing, [blur])[0] >= _EDGE_LIMITS[blur]


def safe_start(corrected: Corrected) -> Corrected:
    """What a fallback starts from: the corrected scan, or with a warning the scan itself if that has lost its edges."""
    box = corrected.box
    volumes = _uncorrected(corrected, box), corrected.data[box], corrected.mask[box]
    if edges_kept(*volumes, corrected.scan.spacing, [min(_EDGE_LIMITS)])[0] >= _LEAST_AFTER_BIAS:
        return corrected
    warn(f"The bias field of {corrected.scan.name} cannot be told from its anatomy, so it was left in.")
    return replace(corrected, data=_uncorrected(corrected, (slice(None),) * 3))


def _uncorrected(corrected: Corrected, box: Box) -> np.ndarray:
    return np.maximum(corrected.scan.data[box] / np.float32(corrected.level), 0)


def edges_kept(
    before: np.ndarray, after: np.ndarray, mask: np.ndarray, spacing: np.ndarray, blurs_mm: list[float]
) -> list[float]:
    """The cosine between two volumes' gradient fields within a mask, after each blur."""
    axis = int(spacing.argmax()) if spacing.max() > 2 * spacing.min() else 0  # along which the blocks are cut
    depth = min(round(_BLOCK_DEPTH * max(_FINEST_MM / spacing[axis], 1)), mask.shape[axis])
    starts = np.unique(np.linspace(0, mask.shape[axis] - depth, _BLOCKS + 2).round().astype(int)[1:-1])
    sums = np.zeros((len(blurs_mm), 3))
    for start in starts:
        block = (slice(None),) * axis + (slice(start, start + depth),)
        grid = Regrid.covering(mask[block].shape, spacing, np.maximum(spacing, _FINEST_MM))
        if min(grid.new_shape) < 3:
            continue
        voxel_mm = spacing * grid.steps
        inside = (smooth(grid.forward(mask[block], linear), _RIM_MM / voxel_mm) > 0.95)[1:-1, 1:-1, 1:-1]
        volumes = [grid.forward(np.minimum(volume[block], BRIGHTEST), linear) for volume in (before, after)]
        for total, blur in zip(sums, blurs_mm, strict=True):
            a, b = (_gradients(smooth(volume, blur / voxel_mm), voxel_mm, inside) for volume in volumes)
            total += a @ b, a @ a, b @ b
    # With no edge in the input, there is none to lose.
    return [float(shared / np.sqrt(a * b + 1e-30)) if a else 1.0 for shared, a, b in sums]


def _gradients(volume: np.ndarray, voxel_mm: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """Central differences, and zero outside the mask."""
    differences = np.empty((3, *inside.shape), np.float32)
    np.subtract(volume[2:, 1:-1, 1:-1], volume[:-2, 1:-1, 1:-1], out=differences[0])
    np.subtract(volume[1:-1, 2:, 1:-1], volume[1:-1, :-2, 1:-1], out=differences[1])
    np.subtract(volume[1:-1, 1:-1, 2:], volume[1:-1, 1:-1, :-2], out=differences[2])
    differences *= inside
    differences /= voxel_mm.astype(np.float32)[:, None, None, None]
    return differences.ravel()


def retone(corrected: Corrected, grey: float, new_grey: float) -> np.ndarray:
    """The scan through a rising curve that moves grey matter towards `new_grey`, and holds zero and white matter.

    No slope of the curve is beyond STEEPEST or its inverse, so it can neither make an edge nor erase one.
    """
    grey = float(np.clip(grey, 0.4, 0.9) if grey < 1 else np.clip(grey, 1.1, 1.8))
    slopes = np.array([1 / STEEPEST, STEEPEST])
    new_grey = float(np.clip(new_grey, *np.sort(1 + (grey - 1) * slopes)))
    before = corrected.data[corrected.box]
    if grey < 1:
        new_grey = float(np.clip(new_grey, *(grey * slopes)))
        shift = np.interp(before, [0, grey, 1], [0, new_grey - grey, 0])
    else:
        shift = np.interp(before, [1, grey], [0, new_grey - grey])
    return compose(corrected, before + shift.astype(np.float32))
