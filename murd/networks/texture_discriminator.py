"""The discriminators of `spectral`. They see three dimensions, know the tissues, and are told the style.

They judge a crop by the mean strength of small patterns in each kind of tissue. So they can tell textures apart, but
cannot see the shape of a gyrus or a ventricle, and cannot reward a site's typical anatomy.
"""

from typing import Any

import keras
from keras import layers, ops

from murd.imaging.texture import MAPS, SUMMARY_SIZE
from murd.networks.base import Tensor, dense_stack, heads, leaky

PATCH = 5  # voxels along each axis
STRIDE = 3  # within a slice. Both are odd, so that patches fall on the generator's cells in every way
_DETAIL_GAIN = 12.0  # brings a patch's detail to about 1
_USUAL_LEVEL = 0.8
_CONTEXT_WIDTH = 16
_STYLE_WIDTH = 32
_FAINTEST = 0.02  # a mean strength below this no longer counts


class Patterns(layers.Layer):
    """A convolution whose kernels sum to zero, so that it sees detail and not brightness."""

    def __init__(self, width: int, **options: Any) -> None:
        super().__init__(**options)
        self.kernel = self.add_weight((PATCH, PATCH, PATCH, width), "lecun_normal", name="kernel")

    def call(self, slabs: Tensor) -> Tensor:
        kernel = self.kernel - ops.mean(self.kernel, (0, 1, 2), keepdims=True)
        found = ops.conv(ops.reshape(slabs, (-1, *slabs.shape[2:])), kernel, STRIDE)
        return ops.reshape(found, (-1, slabs.shape[1], *found.shape[1:]))

    def compute_output_shape(self, shape: tuple[int | None, ...]) -> tuple[int | None, ...]:
        return (*shape[:2], None, None, self.kernel.shape[-1])


def texture_discriminator(sites: int, width: int, precision: str) -> Any:
    """Gives a logit for each site's head and, last, for the site-free one.

    Its inputs are slabs of PATCH slices (crop, slab, row, column, slice); the tissue maps and the weight of each patch,
    with the same leading axes; and the summary of the style that a crop should have.
    """
    slabs = keras.Input((None, None, None, PATCH))
    tissues = keras.Input((None, None, None, len(MAPS)))
    weights = keras.Input((None, None, None, 1))
    summary = keras.Input((SUMMARY_SIZE,))

    def dense(x: Tensor, size: int, name: str) -> Tensor:
        return layers.Dense(size, kernel_initializer="he_normal", dtype=precision, name=name)(x)

    centred = slabs - _USUAL_LEVEL
    patterns = Patterns(width, dtype=precision, name="patterns")(_DETAIL_GAIN * centred)
    level = ops.average_pool(ops.mean(centred, -1, keepdims=True), (1, PATCH, PATCH), (1, STRIDE, STRIDE))
    context = ops.cast(ops.concatenate([3 * ops.tanh(level), tissues], -1), patterns.dtype)
    kinds = ops.clip(0.25 * dense(leaky(dense(context, _CONTEXT_WIDTH, "context")), width, "kinds") + 0.5, 0, 1)
    strengths = ops.abs(patterns)
    mixed = ops.relu(dense(ops.concatenate([strengths, patterns, context], -1), width, "mixed"))

    def log_mean(x: Tensor) -> Tensor:
        total = ops.sum(ops.cast(x, "float32") * weights, (1, 2, 3))
        return ops.log(total / (ops.sum(weights, (1, 2, 3)) + 1e-3) + _FAINTEST)

    found = ops.concatenate([log_mean(strengths * kinds) - log_mean(kinds), log_mean(mixed)], -1)
    found = ops.concatenate([found, leaky(layers.Dense(width, name="joint")(found))], -1)
    # The projection of Miyato and Koyama (2018): the style says what to look for.
    sought = layers.Dense(3 * width, kernel_initializer="zeros", name="sought")(dense_stack(summary, _STYLE_WIDTH, 1))
    logits = heads(found, sites, 1, "zeros")[..., 0]
    free = layers.Dense(1, kernel_initializer="zeros", name="site_free")(found)
    logits = ops.concatenate([logits, free], -1) + 0.3 * ops.sum(sought * found, -1, keepdims=True)
    return keras.Model([slabs, tissues, weights, summary], logits)
