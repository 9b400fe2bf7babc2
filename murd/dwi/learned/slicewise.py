"""3D convolutions whose kernels stay within slices, computed as 2D ones. On a CPU that is ten times faster.

The layers keep the weights of Keras's 3D ones, so saved fits do not depend on how they are computed.
"""

from collections.abc import Callable
from typing import Any

from murd.networks.backend import keras, tf
from murd.networks.base import Tensor

ops = keras.ops


class SliceConv(keras.layers.Conv3D):
    """With "same" padding. `across` is the axis across the slices; with None, the kernel is a cube."""

    def __init__(self, width: int, size: int, stride: int, across: int | None, **options: Any) -> None:
        super().__init__(width, _extent(size, across), _extent(stride, across), "same", **options)
        self.across = across

    def call(self, volumes: Tensor) -> Tensor:
        return super().call(volumes) if self.across is None else _by_slice(ops.conv, self, volumes)


class SliceConvTranspose(keras.layers.Conv3DTranspose):
    """As `SliceConv`, for the way up."""

    def __init__(self, width: int, size: int, stride: int, across: int | None, **options: Any) -> None:
        super().__init__(width, _extent(size, across), _extent(stride, across), "same", **options)
        self.across = across

    def call(self, volumes: Tensor) -> Tensor:
        return super().call(volumes) if self.across is None else _by_slice(ops.conv_transpose, self, volumes)


def _extent(size: int, across: int | None) -> tuple[int, ...]:
    return tuple(1 if axis == across else size for axis in range(3))


def _by_slice(convolve: Callable[..., Tensor], layer: Any, volumes: Tensor) -> Tensor:
    """The slices of all volumes go through as one batch."""
    axis = layer.across + 1
    stacks = ops.moveaxis(volumes, axis, 1)
    count, depth, *rest = ops.shape(stacks)
    kernel = tf.squeeze(layer.kernel, layer.across)
    slices = convolve(ops.reshape(stacks, (-1, *rest)), kernel, strides=max(layer.strides), padding="same") + layer.bias
    return ops.moveaxis(ops.reshape(slices, (count, depth, *ops.shape(slices)[1:])), 1, axis)
