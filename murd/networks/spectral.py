"""The `spectral` configuration: networks for what is left of a scanner after a tone curve and a linear filter.

They work on cells of 2 × 2 voxels, which makes them cheap enough for a whole head. A style is the measured features,
the scanner's share of the tones, and a few learned numbers. The translator gets it as a `Texture`'s summary, followed
by those numbers.
"""

from typing import Any, Self

import keras
import numpy as np
from keras import layers, ops

from murd.imaging.texture import FEATURE_COUNT, MAPS, SUMMARY_SIZE, TONES, Texture
from murd.networks.anchored import LARGEST_RESIDUAL
from murd.networks.backend import tf
from murd.networks.base import EntryPoint, Murd, Tensor, dense_stack, heads, leaky
from murd.networks.compact import LEARNED, level_and_detail, modulation
from murd.networks.scanners_tones import ScannersTones
from murd.networks.texture_discriminator import texture_discriminator
from murd.store.architectures import LATENT_SIZE
from murd.store.blueprint import Blueprint

_CODE_SIZE = SUMMARY_SIZE + LEARNED
_CODE_WIDTH = 64
_TRUNK_WIDTH = 32
_HEAD_GAIN = 0.1  # keeps the learned numbers from running into their bounds
_SCANS_FOR_HALF = 8  # with so many scans, a new site keeps half of what its head learned
_CELL = 2
_RESIDUAL_GAIN = 0.05
_NEW_DETAIL = 0.3  # the weight of what the generator draws, beside what it lets through of the scan's own detail


class Spectral(Murd):
    def __init__(self, blueprint: Blueprint, sites: int, precision: str = "float32") -> None:
        super().__init__(blueprint, sites)
        self.content_encoder = _content_encoder(self.depth, blueprint.width, precision)
        self.generator = _generator(self.depth - 2, blueprint.width, precision)  # a slab's outer slices are only read
        self.style_encoder = _style_encoder(sites)
        self.mapping = _mapping(sites)
        self.discriminator = texture_discriminator(sites, 2 * blueprint.width, precision)

    @classmethod
    def for_training(cls, blueprint: Blueprint, sites: int, precision: str) -> Self:
        return cls(blueprint, sites, precision)

    def sample(self, latent: Tensor) -> Tensor:
        drawn = self.mapping(latent)
        return ops.stack([self.style_encoder(drawn[:, site])[:, site] for site in range(self.sites)], 1)

    def slab_change(self, slabs: Tensor, own: Tensor, style: Tensor) -> Tensor:
        """What is added to the inner slices of slabs, whose last channels are the tissue maps."""
        cells = self.generator([self.content_encoder([slabs, own]), own, style])
        return tf.nn.depth_to_space(cells, _CELL)

    def crop_change(self, crops: Tensor, tissues: Tensor, own: Tensor, style: Tensor) -> Tensor:
        """What users' scans get, for crops of shape (crop, slice, row, column). `tissues` has each slab's maps."""
        count = self.slabbing.trained_together
        starts = self.slabbing.stride * np.arange(count)
        slabs = ops.take(crops, starts[:, None] + np.arange(self.depth), 1)
        slabs = ops.concatenate([ops.transpose(slabs, (0, 1, 3, 4, 2)), tissues], -1)
        per_slab = (ops.repeat(code, count, 0) for code in (own, style))
        changes = self.slab_change(ops.reshape(slabs, (-1, *slabs.shape[2:])), *per_slab)
        shares = self.shares()[:, 1:-1]
        shares = shares / np.maximum(shares.sum((0, 1)), 1e-6)
        return ops.einsum("nsrcd,sde->nerc", ops.reshape(changes, (-1, count, *changes.shape[1:])), shares)

    def translate_slab(self, slab: Tensor, own: Tensor, style: Tensor) -> Tensor:
        return slab[..., : self.depth] + ops.pad(self.slab_change(slab, own, style), [(0, 0)] * 3 + [(1, 1)])

    def initialize_site_styles(self, appearances: list[np.ndarray]) -> None:
        """Each site's draws get its scans' mean, and vary as its scans do."""
        if len(appearances) == self.sites:  # fine-tuning leaves it, so that saved styles keep their meaning
            tones = [scans[:, TONES] for scans in appearances]
            self.style_encoder.get_layer("tones").fit(tones, self.contrast.standard)
        layer = self.mapping.get_layer("sites")
        means, spreads = layer.means.numpy(), layer.spreads.numpy()
        for site, scans in enumerate(appearances, self.sites - len(appearances)):
            means[site] = scans.mean(0)
            _, sizes, directions = np.linalg.svd(scans - means[site], full_matrices=False)
            main = (sizes[:, None] * directions)[:LATENT_SIZE] / np.sqrt(len(scans))
            spreads[site] = np.pad(main, [(0, LATENT_SIZE - len(main)), (0, 0)])
        layer.means.assign(means)
        layer.spreads.assign(spreads)

    def calibrate(self, appearances: list[np.ndarray]) -> None:
        """A head that fine-tuning added is shrunk, since what it learned of a few people is partly their own."""
        self.initialize_site_styles(appearances)
        if first_new := self.sites - len(appearances):
            for site, scans in enumerate(appearances, first_new):
                for weight in self.style_encoder.get_layer(f"head{site}").weights:
                    weight.assign(weight * len(scans) / (len(scans) + _SCANS_FOR_HALF))

    def entry_points(self) -> dict[str, EntryPoint]:
        slab = (1, None, None, self.depth + len(MAPS))
        return {
            "translate": (self.translate_slab, [slab, (1, _CODE_SIZE), (1, _CODE_SIZE)]),
            "encode": (self.style_encoder, [(1, FEATURE_COUNT)]),
            "sample": (self.sample, [(1, LATENT_SIZE)]),
        }


class SiteDraws(layers.Layer):
    """Each site's features for a latent code. They are set from the site's scans, not by gradients."""

    def __init__(self, sites: int, **options: Any) -> None:
        super().__init__(**options)
        self.means = self.add_weight((sites, FEATURE_COUNT), "zeros", trainable=False, name="means")
        self.spreads = self.add_weight((sites, LATENT_SIZE, FEATURE_COUNT), "zeros", trainable=False, name="spreads")

    def call(self, latent: Tensor) -> Tensor:
        return self.means + ops.sum(latent[:, None, :, None] * self.spreads, 2)


def _conv(x: Tensor, width: int, name: str, precision: str, size: int = 3, stride: int = 1, **options: Any) -> Tensor:
    options = {"kernel_initializer": "lecun_normal"} | options
    return layers.Conv2D(width, size, stride, "same", dtype=precision, name=name, **options)(x)


def _modulate(x: Tensor, code: Tensor, name: str) -> Tensor:
    """In the precision of `x`."""
    scale, shift = (ops.cast(part, x.dtype) for part in modulation(code, x.shape[-1], name))
    return x * scale + shift


def _content_encoder(depth: int, width: int, precision: str) -> Any:
    """The content is each cell's detail, and features of its surroundings."""
    channels = keras.Input((None, None, depth + len(MAPS)))
    own = keras.Input((_CODE_SIZE,))
    code = dense_stack(own, _CODE_WIDTH, 1)
    seen = ops.concatenate([level_and_detail(channels[..., :depth]), channels[..., depth:]], -1)
    detail = _modulate(_conv(seen, width, "detail", precision, 2 * _CELL, _CELL), code, "detail")
    surroundings = leaky(_conv(leaky(detail), width, "surroundings", precision, kernel_initializer="he_normal"))
    return keras.Model([channels, own], [detail, surroundings])


def _generator(slices: int, width: int, precision: str) -> Any:
    """It decides from the surroundings how much of each kind of detail to add or to take away."""
    dtype = keras.DTypePolicy(precision).compute_dtype
    detail, surroundings = (keras.Input((None, None, width), dtype=dtype) for _ in range(2))
    own, style = (keras.Input((_CODE_SIZE,)) for _ in range(2))
    first, second = (layers.Dense(_CODE_WIDTH, kernel_initializer="he_normal", name=f"code{n}") for n in range(2))
    asked, kept = (leaky(second(leaky(first(ops.concatenate([0.5 * own, x - own], -1))))) for x in (style, own))

    x = _modulate(_conv(surroundings, width, "choice", precision), asked, "choice")
    x = detail * ops.clip(0.25 * x + 0.5, 0, 1) + _NEW_DETAIL * _conv(leaky(x), width, "drawn", precision, 1)
    # The gate is zero where the two styles are one, so that such a scan stays exactly as it is.
    gate = layers.Dense(width, use_bias=False, name="gate")(asked - kept)
    x = x * ops.cast(ops.reshape(gate, (-1, 1, 1, width)), dtype)
    change = _conv(x, slices * _CELL**2, "residual", precision, use_bias=False, kernel_initializer="zeros")
    limited = LARGEST_RESIDUAL * ops.tanh(_RESIDUAL_GAIN / LARGEST_RESIDUAL * ops.cast(change, "float32"))
    return keras.Model([[detail, surroundings], own, style], limited)


def _style_encoder(sites: int) -> Any:
    features = keras.Input((FEATURE_COUNT,))
    # A summary is linear in the features, apart from its offset.
    offset = Texture.of(np.zeros(FEATURE_COUNT)).summary()
    weights = np.array([Texture.of(one).summary() for one in np.eye(FEATURE_COUNT)]) - offset
    trunk = dense_stack(ops.matmul(features, weights) + offset, _TRUNK_WIDTH, 1)
    # The site-free head adds nothing to the features. What it learned of a few sites would mislead on any other.
    learned = ops.pad(ops.tanh(_HEAD_GAIN * heads(trunk, sites, LEARNED, "zeros")), [(0, 0), (0, 1), (0, 0)])
    # A site's style is the mean of many people's, so all of its tones are the scanner's.
    tones = ops.stack([features[:, TONES]] * sites + [ScannersTones(name="tones")(features[:, TONES])], 1)
    return keras.Model(features, ops.concatenate([ops.stack([features] * (sites + 1), 1), tones, learned], -1))


def _mapping(sites: int) -> Any:
    latent = keras.Input((LATENT_SIZE,))
    return keras.Model(latent, SiteDraws(sites, name="sites")(latent))
