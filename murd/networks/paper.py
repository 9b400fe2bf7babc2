"""The `paper` and `paper-small` configurations: the five modules of Liu and Yap (2024), all of them learned.

No layer takes statistics of a slice, so a crop in training and a whole slice in use are treated alike. In place of
instance norm, the content encoder is told the scan's own style, and learns to take it out.
"""

from typing import Any, Self

import keras
import numpy as np
from keras import layers, ops

from murd.networks.backend import tf
from murd.networks.base import EntryPoint, Murd, Tensor, dense_stack, heads, leaky
from murd.store.architectures import CONTENT_CELL, LATENT_SIZE
from murd.store.blueprint import Blueprint

STYLE_SIZE = 64
_MAPPING_WIDTH = 128
_MAPPING_LAYERS = 3
# Each gain slows one part's learning to the scale of its job.
_HEAD_GAIN = 0.1  # scans of one site differ far less than sites do
_STYLE_GAIN = 0.5  # a scale of 1 plus this seldom changes its sign
_CONTEXT_GAIN = 0.1  # the deep layers must not upset the voxels' own features
_IMAGE_GAIN = 0.05  # scanners differ by a few hundredths of white matter
_FAINTEST = 0.05  # a mean feature below this no longer counts
_PADDED = 2  # voxels at a crop's border, whose features the padding disturbs
# The first layers' view of a slab, with white matter at 1.
_MIDTONE = 0.75
_TONE_GAIN = 3.0  # spreads fluid, grey and white matter over -1 to 1
_TONE_FREQUENCIES = (8.0, 16.0)  # the faster wave has grey and white matter half a period apart
_DETAIL_GAIN = 50.0  # brings noise to about 1


class Paper(Murd):
    """The content has a place for each cell of 4 × 4 voxels: those voxels without their style, and then features.

    The content encoder and the generator share their layers at full size, `stem` and `to_voxels`. The one takes away
    what they draw for the scan's own style, and the other adds what they draw for the new one. With layers of its own,
    the content encoder is slow to take anything away, because the identity loss punishes each first step.
    """

    blocks = 4  # residual ones, in the content encoder and again in the generator

    def __init__(self, blueprint: Blueprint, sites: int, precision: str = "float32") -> None:
        super().__init__(blueprint, sites)
        self._precision = precision
        self._width = blueprint.width
        self.voxel_channels = self.depth * CONTENT_CELL**2
        self.stem, self.to_voxels = self._stem(), self._to_voxels()
        self.content_encoder = self._content_encoder()
        self.generator = self._generator()

        crops, core = keras.Input((None, None, None, self.depth)), keras.Input((None, None, None))
        self.style_trunk = keras.Model([crops, core], self._trunk(crops, core))
        self.discriminator = keras.Model([crops, core], heads(self._trunk(crops, core), sites, 1, "zeros")[..., 0])

        features = keras.Input(self.style_trunk.output_shape[1:])
        site_free = layers.Dense(STYLE_SIZE, kernel_initializer="zeros", name="site_free")(features)[:, None]
        self.style_encoder = keras.Model(features, ops.concatenate([_site_heads(features, sites), site_free], 1))
        latent = keras.Input((LATENT_SIZE,))
        self.mapping = keras.Model(latent, _site_heads(dense_stack(latent, _MAPPING_WIDTH, _MAPPING_LAYERS), sites))

    @classmethod
    def for_training(cls, blueprint: Blueprint, sites: int, precision: str) -> Self:
        return cls(blueprint, sites, precision)

    def describe(self, crops: Tensor, core: Tensor) -> Tensor:
        return self.style_trunk([crops, core])

    def encode(self, crops: Tensor, own: Tensor, tissues: Tensor | None = None) -> Tensor:
        stem = self.stem([crops, own])
        voxels, features = crops - self.to_voxels(stem), self.content_encoder([stem, own])
        return ops.concatenate([tf.nn.space_to_depth(voxels, CONTENT_CELL), features], -1)

    def generate(self, content: Tensor, own: Tensor, style: Tensor) -> Tensor:
        cells, features = tf.split(content, [self.voxel_channels, -1], -1)
        voxels = tf.nn.depth_to_space(cells, CONTENT_CELL)
        return voxels + self.to_voxels(self.stem([voxels, style]) + self.generator([features, style]))

    def style_gap(self, found: Tensor, wanted: Tensor) -> Tensor:
        """The request is fixed. Otherwise the easiest way to meet it is to make all styles one."""
        return found - ops.stop_gradient(wanted)

    def entry_points(self) -> dict[str, EntryPoint]:
        return {
            "translate": (self.translate, [(1, None, None, self.depth), (1, STYLE_SIZE), (1, STYLE_SIZE)]),
            "describe": (self.describe, [(1, None, None, None, self.depth), (1, None, None, None)]),
            "encode": (self.style_encoder, [(1, self.style_trunk.output_shape[-1])]),
            "sample": (self.sample, [(1, LATENT_SIZE)]),
        }

    def parts(self) -> dict[str, Any]:
        return super().parts() | {name: getattr(self, name) for name in ("stem", "to_voxels", "style_trunk")}

    def _stem(self) -> Any:
        voxels, style = keras.Input((None, None, self.depth)), keras.Input((STYLE_SIZE,))
        x = _modulate(self._convolve(_expanded(voxels), self._width, "stem"), style, "stem")
        return keras.Model([voxels, style], x)

    def _to_voxels(self) -> Any:
        """The change starts at zero, so that training starts from the scan itself."""
        x = self._input(self._width)
        change = self._convolve(leaky(x), self.depth, "change", 1, kernel_initializer="zeros")
        return keras.Model(x, _IMAGE_GAIN * ops.cast(change, "float32"))

    def _content_encoder(self) -> Any:
        x = stem = self._input(self._width)
        own = keras.Input((STYLE_SIZE,))
        for level in (1, 2):
            x = self._convolve(leaky(x), self._width * 2**level, f"down{level}", stride=2)
        return keras.Model([stem, own], ops.cast(self._residual_blocks(x, own), "float32"))

    def _generator(self) -> Any:
        features, style = self._input(4 * self._width), keras.Input((STYLE_SIZE,))
        x = _CONTEXT_GAIN * self._convolve(leaky(self._residual_blocks(features, style)), self._width, "up", 1)
        # Weights for each voxel of a cell, as in a transposed convolution, would draw a chequer pattern.
        context = layers.UpSampling2D(CONTENT_CELL, interpolation="bilinear")(x)
        return keras.Model([features, style], ops.cast(context, x.dtype))

    def _residual_blocks(self, x: Tensor, style: Tensor) -> Tensor:
        for name in (f"block{block}" for block in range(self.blocks)):
            y = leaky(_modulate(self._convolve(x, x.shape[-1], f"{name}a"), style, name))
            x = x + _CONTEXT_GAIN * self._convolve(y, x.shape[-1], f"{name}b")
        return x

    def _trunk(self, crops: Tensor, core: Tensor) -> Tensor:
        """Features of small patches, averaged over each scan's brain. They show tone and texture, but no anatomy."""
        x = _expanded(_Rows(name="rows")(crops))
        x = ops.abs(self._convolve(x, 2 * self._width, "patterns", stride=2, padding="valid"))
        x = ops.relu(self._convolve(x, 4 * self._width, "features", 1))
        # The logarithm makes a change of scale, as in the strength of noise, a shift that a linear head can read.
        return ops.log(_BrainMean(name="mean")(ops.cast(x, "float32"), core) + _FAINTEST)

    def _input(self, channels: int) -> Tensor:
        return keras.Input((None, None, channels), dtype=keras.DTypePolicy(self._precision).compute_dtype)

    def _convolve(self, x: Tensor, width: int, name: str, size: int = 3, stride: int = 1, **options: Any) -> Tensor:
        options = {"padding": "same", "kernel_initializer": "lecun_normal"} | options
        return layers.Conv2D(width, size, stride, dtype=self._precision, name=name, **options)(x)


class PaperSmall(Paper):
    blocks = 1


class _Rows(layers.Layer):
    """From (scan, crop, ...) to a row per crop."""

    def call(self, crops: Tensor) -> Tensor:
        return ops.reshape(crops, (-1, *ops.shape(crops)[2:]))


class _BrainMean(layers.Layer):
    """Each scan's mean over the patches of its crops that show brain, and that no padding has reached."""

    def call(self, patches: Tensor, core: Tensor) -> Tensor:
        scans, _, rows, columns = ops.shape(core)
        inner = ops.reshape(core, (-1, rows, columns, 1))[:, _PADDED:-_PADDED, _PADDED:-_PADDED]
        brain = ops.pad(inner, [(0, 0), (_PADDED, _PADDED), (_PADDED, _PADDED), (0, 0)])[:, 1:-1:2, 1:-1:2]
        brain = ops.reshape(brain, (scans, 1, -1))
        total = ops.matmul(brain, ops.reshape(patches, (scans, -1, patches.shape[-1])))[:, 0]
        return total / ops.maximum(ops.sum(brain, -1), 1)


def _expanded(slabs: Tensor) -> Tensor:
    """Tone and noise as channels of their own. From plain intensities, they are slow to learn."""
    depth = slabs.shape[-1]
    level = ops.conv(slabs, np.full((3, 3, depth, 1), 1 / (9 * depth), np.float32), padding="same")
    frequencies, shifts = np.array([(f, shift) for f in _TONE_FREQUENCIES for shift in (0, np.pi / 2)], np.float32).T
    phases = level * frequencies + shifts
    tone = ops.tanh(_TONE_GAIN * (slabs - _MIDTONE))
    detail = _DETAIL_GAIN * (slabs - level)
    compressed = detail * ops.rsqrt(1 + ops.abs(detail))  # or edges would drown the noise
    return ops.concatenate([tone, ops.sin(phases), compressed], -1)


def _modulate(x: Tensor, style: Tensor, name: str) -> Tensor:
    """Each channel scaled and shifted by the style: adaptive instance norm, without the norm."""
    steering = _STYLE_GAIN * layers.Dense(2 * x.shape[-1], name=f"{name}_style")(style)
    scale, shift = ops.split(ops.reshape(ops.cast(steering, x.dtype), (-1, 1, 1, steering.shape[-1])), 2, -1)
    return x * (1 + scale) + shift


def _site_heads(x: Tensor, sites: int) -> Tensor:
    """A style for each site. Sites start far apart, or the generator would learn to ignore the style.

    The seed gives a site the same start in the style encoder and in the mapping net.
    """
    starts = (keras.initializers.RandomNormal(stddev=1 / _HEAD_GAIN, seed=site) for site in range(sites))
    dense = [layers.Dense(STYLE_SIZE, bias_initializer=start, name=f"head{site}") for site, start in enumerate(starts)]
    return _HEAD_GAIN * ops.stack([head(x) for head in dense], 1)
