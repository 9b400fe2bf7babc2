"""Values that were never measured: NaN, infinity, and slices that are blank in one volume.

Taken for a signal of zero, one such value would pass for very fast diffusion along its direction.
"""

import numpy as np

from murd.dwi import harmonics
from murd.dwi.acquisition.gradients import Gradients
from murd.errors import warn
from murd.imaging.read import Scan

_BLANK = 0.9  # of a slice's brain: noise never brings this much of it to zero or below
_FEWEST_IN_SLICE = 20
_FILLING_ORDER = 4
_SMOOTHNESS = 0.006  # Descoteaux et al. (2007); it also settles what the remaining directions leave open


def blank_slices(data: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Per voxel of the mask and volume, whether the value lies in a slice, along any axis, that has no signal."""
    empty = np.concatenate([plane[inside] <= 0 for plane, inside in zip(data, mask, strict=True)])
    blank = np.zeros_like(empty)
    voxels, volumes = np.nonzero(empty)
    for places, size in zip(np.nonzero(mask), mask.shape, strict=True):
        sizes = np.bincount(places, minlength=size)[:, None]
        counts = np.zeros((size, empty.shape[1]), int)
        np.add.at(counts, (places[voxels], volumes), 1)
        is_blank = (counts > _BLANK * sizes) & (sizes >= _FEWEST_IN_SLICE)
        blank[voxels, volumes] |= is_blank[places[voxels], volumes]
    return blank


def fill_gaps(scan: Scan, mask: np.ndarray, gradients: Gradients, gaps: np.ndarray) -> None:
    """Replace, in `scan.data`, each gap by what the voxel's other volumes predict. `gaps` has a row per mask voxel.

    A voxel that lacks all its b0s or a whole shell cannot be mended, and is taken out of `mask`.
    """
    affected = gaps.any(1)
    if not affected.any():
        return
    voxels = tuple(axis[affected] for axis in np.nonzero(mask))
    rows = scan.data[voxels]
    gaps = gaps[affected]
    lost = np.zeros(len(rows), bool)
    groups = [(gradients.b0s, None), *((shell.volumes, shell.directions) for shell in gradients.shells)]
    for volumes, directions in groups:
        patterns, numbers = np.unique(gaps[:, volumes], axis=0, return_inverse=True)
        for number, missing in enumerate(patterns):
            members = np.flatnonzero(numbers == number)
            if missing.all():
                lost[members] = True
            elif missing.any():
                known = rows[np.ix_(members, volumes[~missing])]
                rows[np.ix_(members, volumes[missing])] = _predict(known, directions, missing)
    scan.data[voxels] = rows
    mask[tuple(axis[lost] for axis in voxels)] = False
    volumes = np.flatnonzero(gaps.any(0))
    listed = ", ".join(map(str, volumes[:8])) + (", …" if len(volumes) > 8 else "")
    unmended = f" {lost.sum()} voxel(s) have too few volumes left, and are not harmonized." if lost.any() else ""
    warn(
        f"{scan.name} lacks {gaps.sum()} value(s) in the brain (NaN, infinite or a blank slice), in volume {listed} "
        f"counting from 0. They are left out, and filled in from each voxel's other volumes.{unmended}"
    )


def _predict(known: np.ndarray, directions: np.ndarray | None, missing: np.ndarray) -> np.ndarray:
    if directions is None:
        return known.mean(1, keepdims=True)
    # The logarithm of the signal is nearly of second order, so few directions predict it well.
    logs = np.log(np.maximum(known, 0.02 * np.abs(known).max(1, keepdims=True) + np.finfo(np.float32).tiny))
    order = max(min(harmonics.highest_order(directions[~missing]), _FILLING_ORDER), 2)
    to_coefficients = harmonics.smoothed_fit(directions[~missing], order, _SMOOTHNESS)
    return np.exp(logs @ to_coefficients @ harmonics.synthesis_matrix(directions[missing], order))
