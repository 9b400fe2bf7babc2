"""Gradient nonlinearity: each voxel was measured with a table of its own, and is brought to the scan's nominal one."""

import numpy as np

from murd.dwi import harmonics
from murd.dwi.acquisition.gradients import Shell
from murd.dwi.acquisition.scans import Diffusion
from murd.dwi.acquisition.shells import at_other_b, is_exponential

_SMALL_TURN = 1e-3  # radians, over which the harmonics' slope is taken
_USABLE_ATTENUATION = (0.01, 0.99)  # beyond these, the logarithm of its logarithm is all noise


def voxel_tables(matrices: np.ndarray, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each voxel's b over the nominal one, of shape (voxel, direction), and its unit directions."""
    gradients = directions.astype(np.float32) @ matrices.mT
    squares = np.sum(gradients**2, -1)
    return squares, gradients / np.sqrt(squares)[..., None]


def at_nominal_table(scan: Diffusion, matrices: np.ndarray) -> Diffusion:
    """The scan as linear gradients would have measured it, inside the mask. It reuses the voxels of `scan`.

    Args:
        scan: With its nominal table.
        matrices: For each voxel of the mask, from a nominal gradient to the one that it got, in world axes.
    """
    corrected = []
    for number, shell in enumerate(scan.gradients.shells):
        slopes = _slope_matrices(shell)
        stretch = _stretch(scan, number)
        result = np.empty_like(scan.attenuation[number])
        for rows, _ in scan.blocks():
            relative_b, directions = voxel_tables(matrices[rows], shell.directions)
            signal = at_other_b(scan.attenuation[number][rows], relative_b ** stretch[rows, None], 1.0)
            # Directions are off by a few degrees, so one step along the slope undoes that, and smooths nothing.
            turn = np.moveaxis(directions - shell.directions.astype(np.float32), -1, 0)
            result[rows] = signal - np.sum((signal @ slopes) * turn, 0)
        corrected.append(result)
    return scan.with_attenuation(corrected, in_place=True)


def _slope_matrices(shell: Shell) -> np.ndarray:
    """Signal times each of these three gives its change as the directions move along one world axis."""
    order = harmonics.highest_order(shell.directions)
    slopes = []
    for step in _SMALL_TURN * np.eye(3):
        moved = shell.directions + step, shell.directions - step
        ahead, behind = (harmonics.basis(one / np.linalg.norm(one, axis=1, keepdims=True), order) for one in moved)
        slopes.append(harmonics.fit_matrix(shell.directions, order) @ (ahead - behind).T / (2 * _SMALL_TURN))
    return np.array(slopes, np.float32)


def _stretch(scan: Diffusion, number: int) -> np.ndarray:
    """Per voxel, the α for which a shell decays as exp(-(bD)^α). At a high b, the shell below tells it."""
    shells = scan.gradients.shells
    if number == 0 or is_exponential(shells[number].b):
        return np.ones(len(scan.attenuation[number]), np.float32)
    lower, upper = (-np.log(np.clip(scan.attenuation[n].mean(1), *_USABLE_ATTENUATION)) for n in (number - 1, number))
    return np.clip(np.log(upper / lower) / np.log(shells[number].b / shells[number - 1].b), 0, 1).astype(np.float32)
