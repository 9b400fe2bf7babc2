"""The `compact` configuration: full resolution, a 13-voxel receptive field, and no instance statistics.

A style is the measured appearance followed by a few learned numbers. The measured part cannot be bent by
training, which keeps styles comparable between scanners.
"""

from typing import Any

import keras
import numpy as np
from keras import layers, ops

from murd.imaging.appearance import MEASURES, measure
from murd.networks.base import EntryPoint, Murd, Tensor, convolve, dense_stack, heads, leaky
from murd.store.architectures import LATENT_SIZE
from murd.store.blueprint import Blueprint

LEARNED = 5
STYLE_SIZE = len(MEASURES) + LEARNED
_TONE_TERMS = 6
_RESIDUAL_GAIN = 0.03
# The style loss's weight for too much, and for too little, of each measure. Noise is never worth inventing,
# and the darkness of fluid still says something about the person.
_STYLE_WEIGHTS = {
    "contrast": (2.0, 2.0),
    "white_level": (0.5, 0.5),
    "grey": (0.5, 0.5),
    "midtone": (0.6, 0.6),
    "fluid": (0.2, 0.2),
    "sharpness": (2.0, 2.0),
    "coarse_sharpness": (1.0, 1.0),
    "sharpness_across_slices": (0.4, 0.4),
    "sharpness_along_rows": (0.3, 0.3),
    "noise": (2.5, 0.3),
    "coarse_noise": (0.7, 0.1),
    "noise_across_slices": (0.1, 0.1),
    "noise_along_rows": (0.1, 0.1),
}


class Affine(layers.Layer):
    """A shift and a scale that are set from the data, not by gradients."""

    def build(self, input_shape: tuple[int, ...]) -> None:
        self.shift = self.add_weight(input_shape[1:], "zeros", trainable=False, name="shift")
        self.scale = self.add_weight(input_shape[1:], "ones", trainable=False, name="scale")

    def call(self, x: Tensor) -> Tensor:
        return self.shift + self.scale * x


class Compact(Murd):
    style_weights = np.array([_STYLE_WEIGHTS[name] for name in MEASURES], np.float32)  # a row per measured feature

    def __init__(self, blueprint: Blueprint, sites: int) -> None:
        super().__init__(blueprint, sites)
        self.content_encoder, self.generator = self.build_translator(blueprint.width)
        self.style_encoder = _style_encoder(sites, len(self.style_weights))
        self.mapping = _mapping(sites, len(self.style_weights))
        self.discriminator = _discriminator(self.slabbing.crop_depth, sites)

    def build_translator(self, width: int) -> tuple[Any, Any]:
        """The content encoder and the generator."""
        return content_encoder(self.depth, width, STYLE_SIZE), _generator(self.depth, width)

    def describe(self, crops: Tensor, core: Tensor) -> Tensor:
        # Odd and even slices come from different outputs of the generator, so half the crops are measured at each.
        crops = ops.concatenate([crops[:, ::2, ..., 1:], crops[:, 1::2, ..., :-1]], 1)
        return measure(crops, ops.concatenate([core[:, ::2], core[:, 1::2]], 1), self.contrast, ops)

    def features(self, crops: Tensor, core: Tensor, appearance: Tensor) -> Tensor:
        return appearance

    def sample(self, latent: Tensor) -> Tensor:
        drawn = self.mapping(latent)
        return ops.stack([self.style_encoder(drawn[:, site])[:, site] for site in range(self.sites)], 1)

    def encode(self, crops: Tensor, own: Tensor, tissues: Tensor | None = None) -> Tensor:
        """Shape (crop, slab, row, column, channel)."""
        count = self.slabbing.trained_together
        stride = self.slabbing.stride
        slabs = ops.stack([crops[..., n * stride : n * stride + self.depth] for n in range(count)], 1)
        if tissues is not None:
            slabs = ops.concatenate([slabs, tissues], -1)
        content = self.content_of(ops.reshape(slabs, (-1, *slabs.shape[2:])), self._per_slab(own))
        return ops.reshape(content, (-1, count, *content.shape[1:]))

    def generate(self, content: Tensor, own: Tensor, style: Tensor) -> Tensor:
        per_slab = ops.reshape(content, (-1, *content.shape[2:]))
        slabs = self.slabs_from(per_slab, self._per_slab(own), self._per_slab(style))
        return self.averaged(ops.reshape(slabs, (*content.shape[:-1], self.depth)))

    def content_of(self, slabs: Tensor, own: Tensor) -> Tensor:
        return self.content_encoder([slabs, own])

    def slabs_from(self, content: Tensor, own: Tensor, style: Tensor) -> Tensor:
        return self.generator([content, _request(own, style)])

    def averaged(self, slabs: Tensor) -> Tensor:
        """Crops, from their overlapping slabs."""
        shares = self.shares()
        return ops.einsum("nsrcd,sde->nrce", slabs, shares / shares.sum((0, 1)))

    def _per_slab(self, per_crop: Tensor) -> Tensor:
        copies = ops.stack([per_crop] * self.slabbing.trained_together, 1)
        return ops.reshape(copies, (-1, per_crop.shape[-1]))

    def translate_slab(self, slab: Tensor, own: Tensor, style: Tensor) -> Tensor:
        """As `translate`, for one slab. The generator's last steps are linear, so they run once, on a difference."""
        content = self.content_encoder([slab, own])
        last = self.generator.get_layer("residual")
        body = keras.Model(self.generator.inputs, [last.input, self.generator.get_layer("tone").output])
        (new, new_tone), (old, old_tone) = (body([content, _request(own, wanted)]) for wanted in (style, own))
        residual = ops.conv(new - old, _RESIDUAL_GAIN * last.kernel, padding="same")
        return slab + _tone(slab, new_tone - old_tone) + residual

    def restore(self, generated: Tensor, slabs: Tensor, reconstruction: Tensor) -> Tensor:
        # Whatever the generator fails to reconstruct is handed on, so a scan in its own style is unchanged.
        return slabs + (generated - reconstruction)

    def style_gap(self, found: Tensor, wanted: Tensor) -> Tensor:
        excess, lack = self.style_weights.T
        gap = (found - wanted)[:, : len(excess)]
        return gap * ops.where(gap > 0, excess, lack)

    def initialize_site_styles(self, appearances: list[np.ndarray]) -> None:
        means = np.array([site.mean(0) for site in appearances])
        spreads = np.array([1.5 * site.std(0) + 0.05 for site in appearances])
        known = self.sites - len(appearances)
        layer = self.mapping.get_layer("sites")
        layer.shift.assign(np.concatenate([layer.shift.numpy()[:known], means]))
        layer.scale.assign(np.concatenate([layer.scale.numpy()[:known], spreads]))
        if not known:
            self.style_encoder.get_layer("centre").shift.assign(-means.mean(0))

    def calibrate(self, appearances: list[np.ndarray]) -> None:
        # The style loss narrows the draws to what is easiest to make. This restores each site's mean and spread.
        layer = self.mapping.get_layer("sites")
        drawn = self.mapping(np.random.default_rng(0).standard_normal((4096, LATENT_SIZE), np.float32)).numpy()
        shift = layer.shift.numpy()
        scale = layer.scale.numpy()
        for site, scans in enumerate(appearances, self.sites - len(appearances)):
            gain = scans.std(0) / np.maximum(drawn[:, site].std(0), 1e-4)
            shift[site] = scans.mean(0) + gain * (shift[site] - drawn[:, site].mean(0))
            scale[site] = gain * scale[site]
        layer.shift.assign(shift)
        layer.scale.assign(scale)

    def entry_points(self) -> dict[str, EntryPoint]:
        return {
            "translate": (self.translate_slab, [(1, None, None, self.depth), (1, STYLE_SIZE), (1, STYLE_SIZE)]),
            "encode": (self.style_encoder, [(1, len(MEASURES))]),
            "sample": (self.sample, [(1, LATENT_SIZE)]),
        }


def _request(own: Tensor, style: Tensor) -> Tensor:
    # Told how far the style is from the scan's own, the generator learns small changes precisely.
    return ops.concatenate([0.5 * style, style - own], -1)


def conv(x: Tensor, width: int, name: str, initializer: str = "he_normal") -> Tensor:
    return convolve(x, width, name, start=initializer)


def _steer(code: Tensor, size: int, name: str, spread: float) -> Tensor:
    numbers = layers.Dense(size, kernel_initializer=keras.initializers.RandomNormal(0, spread), name=name)(code)
    return ops.reshape(numbers, (-1, 1, 1, size))


def modulate(x: Tensor, code: Tensor, name: str) -> Tensor:
    scale, shift = modulation(code, x.shape[-1], name)
    return x * scale + shift


def modulation(code: Tensor, width: int, name: str) -> tuple[Tensor, Tensor]:
    """A scale and a shift for each channel."""
    return 1 + _steer(code, width, f"{name}_scale", 0.05), _steer(code, width, f"{name}_shift", 0.01)


def _tone(slabs: Tensor, terms: Tensor) -> Tensor:
    """What a style adds to each intensity: a Chebyshev series, evaluated as a polynomial by Horner's rule."""
    series = np.array([np.polynomial.chebyshev.cheb2poly(row).tolist() + [0] * (_TONE_TERMS - 1 - index)
                       for index, row in enumerate(np.eye(_TONE_TERMS))], np.float32)  # fmt: skip
    powers = ops.reshape(ops.matmul(terms, 0.03 * series), (-1, 1, 1, _TONE_TERMS))
    place = 2 * ops.tanh(0.8 * slabs) - 1
    total = powers[..., -1:]
    for power in reversed(range(_TONE_TERMS - 1)):
        total = total * place + powers[..., power : power + 1]
    return total


def level_and_detail(slabs: Tensor) -> Tensor:
    """Detail is faint beside brightness; split and rescaled, the two are learned equally fast."""
    level = ops.average_pool(ops.mean(slabs, -1, keepdims=True), 3, 1, "same")
    return ops.concatenate([3 * ops.tanh(level - 0.85), 8 * (slabs - level)], -1)


def content_encoder(depth: int, width: int, style_size: int, tissue_maps: int = 0) -> Any:
    """Its input has the tissue maps as further channels."""
    channels = keras.Input((None, None, depth + tissue_maps))
    own = keras.Input((style_size,))
    code = dense_stack(own, 48, 2)
    slabs = channels[..., :depth] if tissue_maps else channels
    seen = level_and_detail(slabs)
    if tissue_maps:
        seen = ops.concatenate([seen, channels[..., depth:]], -1)
    first = leaky(modulate(conv(seen, width, "conv0"), code, "conv0"))
    x = leaky(conv(first, width, "conv1"))
    x = leaky(modulate(conv(x, width, "conv2"), code, "conv2"))
    x = 0.5 * conv(x, width, "conv3", "lecun_normal") + first
    return keras.Model([channels, own], ops.concatenate([slabs, x], -1))


def _generator(depth: int, width: int) -> Any:
    content = keras.Input((None, None, depth + width))
    style = keras.Input((2 * STYLE_SIZE,))
    code = ops.concatenate([0.5 * dense_stack(style, 48, 2), style[:, STYLE_SIZE:]], -1)
    image = content[..., :depth]
    x = modulate(content[..., depth:], code, "content")
    x = x + leaky(modulate(conv(x, width, "conv0", "lecun_normal"), code, "conv0"))
    tone = _tone(image, layers.Dense(_TONE_TERMS, kernel_initializer="zeros", name="tone")(code))
    return keras.Model([content, style], image + tone + _RESIDUAL_GAIN * conv(x, depth, "residual", "zeros"))


def _style_encoder(sites: int, features: int) -> Any:
    appearance = keras.Input((features,))
    measured = Affine(name="centre")(appearance)
    trunk = dense_stack(measured, 32, 1)
    # Each site's head learns only how it differs from the site-free one.
    free = layers.Dense(LEARNED, kernel_initializer="zeros", name="site_free")(trunk)[:, None]
    learned = ops.tanh(0.3 * ops.concatenate([free + heads(trunk, sites, LEARNED, "zeros"), free], 1))
    return keras.Model(appearance, ops.concatenate([ops.stack([measured] * (sites + 1), 1), learned], -1))


def _mapping(sites: int, features: int) -> Any:
    """Draws an appearance within each site's measured spread, which the diversity loss cannot stretch."""
    latent = keras.Input((LATENT_SIZE,))
    drawn = heads(dense_stack(latent, 32, 2), sites, features)
    drawn = drawn / ops.sqrt(2 * ops.mean(drawn**2, -1, keepdims=True) + 0.1)
    return keras.Model(latent, Affine(name="sites")(drawn))


def _discriminator(depth: int, sites: int) -> Any:
    """It sees five voxels at a time: enough for texture, too little to reward a site's typical anatomy."""
    slabs = keras.Input((None, None, depth))
    x = level_and_detail(slabs[..., depth // 2 - 2 : depth // 2 + 2])
    x = leaky(layers.Conv2D(24, 3, 2, "same", kernel_initializer="he_normal", name="conv0")(x))
    x = leaky(layers.Dense(24, kernel_initializer="he_normal", name="dense0")(x))
    return keras.Model(slabs, heads(x, sites, 1)[..., 0])
