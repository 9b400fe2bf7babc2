"""A voxel and the six that touch it, within a network."""

from murd.networks.backend import keras
from murd.networks.base import Tensor

STENCIL = 7  # voxels


def neighbours(x: Tensor) -> list[Tensor]:
    """Volumes of shape (n, x, y, z, channel), moved by one voxel each way along each axis. Zeros move in."""
    x = keras.ops.pad(x, [(0, 0), (1, 1), (1, 1), (1, 1), (0, 0)])
    inner = slice(1, -1)
    low = slice(-2)
    high = slice(2, None)
    shifts = [[shift if axis == moved else inner for axis in range(3)] for moved in range(3) for shift in (low, high)]
    return [x[:, a, b, c] for a, b, c in shifts]


def stencil(x: Tensor) -> list[Tensor]:
    """The voxels themselves, and then their neighbours."""
    return [x, *neighbours(x)]
