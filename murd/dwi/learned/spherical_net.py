"""MUSHAC's SphericalNet: SHResNet between two local spherical convolutions (Koppers and Merhof, 2018)."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from murd.dwi import harmonics
from murd.dwi.acquisition.gradients import hemisphere
from murd.dwi.learned.sh_networks import ShResNet
from murd.networks.backend import keras
from murd.networks.base import Tensor

ops = keras.ops
_COMBINATIONS = {"compact": 4, "paper": 10}  # of the shells, which the residual network works on
RING_POINTS = 5  # with the centre, the fewest that tell apart the slopes and curvatures of a signal
RING_ANGLE = np.pi / 10  # from the centre; a quarter of the shortest wave of order 4 is π/8
_SAMPLED_DIRECTIONS = 60  # four times the coefficients of order 4


class SphericalNet(ShResNet):
    def residual(self, standard: Tensor, known: Tensor) -> Tensor:
        combined = [max(self.orders)] * _COMBINATIONS[self.settings.architecture]
        x = LocalSphericalConvolution(self.orders, combined, "glorot_uniform", name="separate")(standard)
        x = x + super().residual(x, known)
        return LocalSphericalConvolution(combined, self.orders, "zeros", name="combine")(x)


class LocalSphericalConvolution(keras.layers.Layer):
    """Along each direction, a new shell is a weighted sum of the old shells there and on a small ring around it.

    Shells come and go as coefficients, side by side, so the whole is one matrix that is linear in the weights.
    """

    def __init__(self, orders: Sequence[int], new_orders: Sequence[int], start: str, name: str) -> None:
        super().__init__(name=name)
        highest = max(*orders, *new_orders)
        self._points = _kernel_points(highest)
        self._rows = _used_coefficients(orders, highest)
        self._columns = _used_coefficients(new_orders, highest)
        self.kernel = self.add_weight((len(self._points), len(orders), len(new_orders)), start, name="kernel")

    def call(self, x: Tensor) -> Tensor:
        matrix = ops.einsum("pst,pab->satb", self.kernel, self._points)
        matrix = ops.reshape(matrix, (matrix.shape[0] * matrix.shape[1], -1))
        return ops.matmul(x, ops.take(ops.take(matrix, self._rows, 0), self._columns, 1))

    def compute_output_shape(self, shape: tuple[Any, ...]) -> tuple[Any, ...]:
        return (*shape[:-1], len(self._columns))


def _kernel_points(order: int) -> np.ndarray:
    """For the centre and each point of the ring, the matrix that gives every direction the signal of that point."""
    centres = hemisphere(_SAMPLED_DIRECTIONS)
    east = np.cross([0, 0, 1], centres)
    east /= np.linalg.norm(east, axis=1, keepdims=True)
    north = np.cross(centres, east)
    ring = [
        np.cos(RING_ANGLE) * centres + np.sin(RING_ANGLE) * (np.cos(around) * east + np.sin(around) * north)
        for around in 2 * np.pi * np.arange(RING_POINTS) / RING_POINTS
    ]
    to_coefficients = harmonics.fit_matrix(centres, order)
    return np.array([harmonics.synthesis_matrix(points, order) @ to_coefficients for points in (centres, *ring)])


def _used_coefficients(orders: Sequence[int], highest: int) -> np.ndarray:
    """The places of these shells' coefficients, among those that they would have if all were of the highest order."""
    return np.flatnonzero([harmonics.degrees(highest) <= order for order in orders])
