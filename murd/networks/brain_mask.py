"""A small 3D U-Net that tells brain from the rest of the head."""

from typing import Any

import keras
from keras import layers, ops

from murd.imaging.mask import VIEW_SHAPE
from murd.networks.precision import in_float32

WIDTHS = (16, 24, 32, 48)


def _conv3d(x: Any, width: int, name: str, size: int = 3, stride: int = 1, kind: Any = layers.Conv2D) -> Any:
    """A 3D convolution as one within planes and one across them, since LiteRT is fast only in 2D."""
    planes = x.shape[0]
    x = kind(width, size, stride, "same", kernel_initializer="he_normal", name=f"{name}_within")(x)
    rows, columns = x.shape[1:3]
    x = ops.reshape(x, (1, planes, rows * columns, width))
    x = kind(width, (size, 1), (stride, 1), "same", kernel_initializer="lecun_normal", name=f"{name}_across")(x)
    return ops.reshape(x, (x.shape[1], rows, columns, width))


@in_float32()
def build_mask_network(shape: tuple[int, ...] = VIEW_SHAPE) -> keras.Model:
    """Maps one head view, with no batch axis, to a brain logit per voxel. Sides are multiples of 16."""
    view = keras.Input(batch_shape=shape)
    x = ops.expand_dims(2 * view - 1, -1)
    skips = []
    for level, width in enumerate(WIDTHS):
        x = ops.relu(_conv3d(x, width, f"down{level}", 2, 2))
        for block in range(1 if level < 2 else 2):
            x = ops.relu(_conv3d(x, width, f"encode{level}_{block}"))
        skips.append(x)
    for level in reversed(range(len(WIDTHS) - 1)):
        x = _conv3d(x, WIDTHS[level], f"up{level}", 2, 2, layers.Conv2DTranspose) + skips[level]
        x = ops.relu(_conv3d(0.7 * x, WIDTHS[level], f"decode{level}"))
    # Each coarse voxel gives the logits of the eight voxels inside it.
    x = layers.Conv2D(8, 1, name="logits")(x)
    planes, rows, columns, _ = x.shape
    x = ops.reshape(ops.transpose(ops.reshape(x, (planes, rows, columns, 2, 4)), (0, 3, 1, 2, 4)), (-1, columns, 2, 2))
    return keras.Model(view, ops.reshape(ops.transpose(x, (0, 2, 1, 3)), shape), name="brain_mask")
