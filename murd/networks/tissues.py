"""A small 3D U-Net that labels the tissues of a head, in any contrast."""

from typing import Any

import keras
import tensorflow as tf

from murd.imaging.tissues import CELL_VOXELS, CHANNELS, VIEW_SHAPE, Tissue

Tensor = Any
WIDTHS = (24, 40, 56, 64)  # at 4, 8, 16 and 32 mm
_BLOCKS = (1, 2, 2, 2)  # on the way down; the way up has one per level
_HEAD_WIDTH = 96


class TissueNetwork:
    """Volumes have shape (plane, row, column, channel), with sides that are multiples of 8.

    A 3D convolution is one within planes and one across them, since LiteRT is fast only in 2D. Kernels are kept as
    matrices, which is what the Muon optimizer works on.
    """

    def __init__(self) -> None:
        self.variables: dict[str, Any] = {}
        self.classify(self.describe(tf.zeros((8, 8, 8, CHANNELS)))[0, 0])  # makes the variables

    def describe(self, cells: Tensor) -> Tensor:
        """The features of each cell of a view."""
        x = self._dense(cells, WIDTHS[0], "start")
        skips = []
        for level, width in enumerate(WIDTHS):
            if level:
                x = self._convolve(x, width, f"down{level}", size=2, stride=2)
            for block in range(_BLOCKS[level]):
                x = self._block(x, f"encode{level}_{block}")
            skips.append(x)
        for level in reversed(range(len(WIDTHS) - 1)):
            x = self._block(self._enlarge(x, WIDTHS[level], f"up{level}") + skips[level], f"decode{level}")
        return tf.concat([x, cells], -1)

    def classify(self, features: Tensor) -> Tensor:
        """From a list of cells' features to logits of shape (cell, voxel of the cell, tissue)."""
        hidden = tf.nn.relu(self._dense(features, _HEAD_WIDTH, "hidden"))
        logits = self._dense(hidden, CELL_VOXELS * len(Tissue), "logits", gain=0.3)
        return tf.reshape(logits, (-1, CELL_VOXELS, len(Tissue)))

    def entry_points(self) -> dict[str, tuple]:
        """What inference calls, by name, with the shapes of its inputs."""
        cells = (*(size // 2 for size in VIEW_SHAPE), CHANNELS)
        features = (None, WIDTHS[0] + CHANNELS)
        return {"describe": (self.describe, [cells]), "classify": (self._probabilities, [features])}

    def _probabilities(self, features: Tensor) -> Tensor:
        """Shape (tissue, voxel), since NumPy is slow along a short last axis."""
        return tf.transpose(tf.nn.softmax(tf.reshape(self.classify(features), (-1, len(Tissue)))))

    def _block(self, x: Tensor, name: str) -> Tensor:
        return x + self._convolve(tf.nn.relu(x), x.shape[-1], name, gain=0.5)

    def _convolve(self, x: Tensor, width: int, name: str, size: int = 3, stride: int = 1, gain: float = 1.0) -> Tensor:
        within = self._kernel(f"{name}/within", (size, size, x.shape[-1], width), x.dtype, 1.4)
        x = tf.nn.relu(self._add_bias(tf.nn.conv2d(x, within, stride, "SAME"), f"{name}/within_bias"))
        planes, rows, columns, _ = x.shape
        across = self._kernel(f"{name}/across", (size, 1, width, width), x.dtype, 1.4 * gain)
        x = tf.nn.conv2d(tf.reshape(x, (1, planes, rows * columns, width)), across, (stride, 1), "SAME")
        return tf.reshape(self._add_bias(x, f"{name}/across_bias"), (-1, rows, columns, width))

    def _enlarge(self, x: Tensor, width: int, name: str) -> Tensor:
        """Each voxel gives the eight inside it."""
        planes, rows, columns, _ = x.shape
        x = tf.reshape(self._dense(x, 8 * width, name, gain=0.5), (planes, rows * columns, 2, 4 * width))
        x = tf.reshape(tf.transpose(x, (0, 2, 1, 3)), (2 * planes * rows, columns, 2, 2 * width))
        return tf.reshape(tf.transpose(x, (0, 2, 1, 3)), (2 * planes, 2 * rows, 2 * columns, width))

    def _dense(self, x: Tensor, width: int, name: str, gain: float = 1.0) -> Tensor:
        kernel = self._kernel(f"{name}/kernel", (x.shape[-1], width), x.dtype, gain)
        flat = self._add_bias(tf.matmul(tf.reshape(x, (-1, x.shape[-1])), kernel), f"{name}/bias")
        return tf.reshape(flat, (-1, *x.shape[1:-1], width))

    def _kernel(self, name: str, shape: tuple[int, ...], dtype: Any, gain: float) -> Tensor:
        if name not in self.variables:
            fan_in = tf.TensorShape(shape[:-1]).num_elements()
            start = keras.random.normal((fan_in, shape[-1]), stddev=gain / fan_in**0.5)
            self.variables[name] = keras.Variable(start)
        return tf.reshape(tf.cast(self.variables[name].value, dtype), shape)

    def _add_bias(self, x: Tensor, name: str) -> Tensor:
        if name not in self.variables:
            self.variables[name] = keras.Variable(tf.zeros(x.shape[-1]))
        return tf.nn.bias_add(x, tf.cast(self.variables[name].value, x.dtype))
