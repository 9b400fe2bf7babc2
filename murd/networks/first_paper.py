"""The `paper` networks of murd 0.1 and 0.2. Users' models and checkpoints depend on every layer here."""

from typing import Any

import keras
from keras import layers, ops

from murd.networks.base import EntryPoint, Murd, Tensor, convolve, dense_stack, heads, instance_norm, leaky
from murd.store.architectures import LATENT_SIZE
from murd.store.blueprint import Blueprint

STYLE_SIZE = 64
_BLOCKS = 4


class FirstPaper(Murd):
    def __init__(self, blueprint: Blueprint, sites: int) -> None:
        super().__init__(blueprint, sites)
        width = blueprint.width
        # The intensities 0 to 2 × `middle` become -1 to 1. Bright fluid needs the wider range.
        middle = 1.0 if self.contrast.fluid_side < 0 else 2.0
        self.content_encoder = _content_encoder(self.depth, width, middle)
        self.generator = _generator(self.depth, width, middle)

        slabs = keras.Input((None, None, self.depth))
        self.style_trunk = keras.Model(slabs, _trunk(slabs / middle - 1, width))
        features = keras.Input((8 * width,))
        free = layers.Dense(STYLE_SIZE, name="site_free")(features)[:, None]
        self.style_encoder = keras.Model(features, ops.concatenate([heads(features, sites, STYLE_SIZE), free], 1))
        latent = keras.Input((LATENT_SIZE,))
        self.mapping = keras.Model(latent, heads(dense_stack(latent, 128, 6), sites, STYLE_SIZE))
        self.discriminator = keras.Model(slabs, heads(_trunk(slabs / middle - 1, width), sites, 1)[..., None])

    def describe(self, crops: Tensor, core: Tensor) -> Tensor:
        features = self.style_trunk(ops.reshape(crops, (-1, *crops.shape[2:])))
        return ops.mean(ops.reshape(features, (*crops.shape[:2], -1)), 1)

    def translate(self, slabs: Tensor, own: Tensor, style: Tensor, tissues: Tensor | None = None) -> Tensor:
        rows, columns = ops.shape(slabs)[1:3]
        padded = ops.pad(slabs, [(0, 0), (0, -rows % 4), (0, -columns % 4), (0, 0)])
        return self.generator([self.content_encoder([padded, own]), style])[:, :rows, :columns]

    def entry_points(self) -> dict[str, EntryPoint]:
        slab = (1, None, None, self.depth)
        return {
            "translate": (self.translate, [slab, (1, STYLE_SIZE), (1, STYLE_SIZE)]),
            "describe": (self.style_trunk, [slab]),
            "encode": (self.style_encoder, [(1, self.style_trunk.output_shape[-1])]),
            "sample": (self.sample, [(1, LATENT_SIZE)]),
        }

    def parts(self) -> dict[str, Any]:
        return super().parts() | {"style_trunk": self.style_trunk}


def _residual(x: Tensor, name: str, beside: Tensor | None = None) -> Tensor:
    width = x.shape[-1]
    y = ops.relu(instance_norm(convolve(x, width, f"{name}a"), f"{name}a"))
    if beside is not None:
        # Tiling the style and convolving it equals adding a projection of it. It goes after the norm, which
        # would remove anything constant over the slice.
        y = ops.relu(y + layers.Dense(width, name=f"{name}_style")(beside)[:, None, None])
    return x + instance_norm(convolve(y, width, f"{name}b"), f"{name}b")


def _content_encoder(depth: int, width: int, middle: float) -> Any:
    slabs = keras.Input((None, None, depth))
    unused_style = keras.Input((STYLE_SIZE,))
    x = ops.relu(instance_norm(convolve(slabs / middle - 1, width, "stem", 7), "stem"))
    for level in (1, 2):
        x = ops.relu(instance_norm(convolve(x, width * 2**level, f"down{level}", stride=2), f"down{level}"))
    for block in range(_BLOCKS):
        x = _residual(x, f"block{block}")
    return keras.Model([slabs, unused_style], x)


def _generator(depth: int, width: int, middle: float) -> Any:
    content = keras.Input((None, None, 4 * width))
    style = keras.Input((STYLE_SIZE,))
    x = content
    for block in range(_BLOCKS):
        x = _residual(x, f"block{block}", style)
    for level in (1, 0):
        x = layers.Conv2DTranspose(width * 2**level, 3, 2, "same", name=f"up{level}")(x)
        x = ops.relu(layers.LayerNormalization(name=f"up{level}_norm")(x))
    return keras.Model([content, style], middle * (1 + ops.tanh(convolve(x, depth, "image", 7))))


def _trunk(x: Tensor, width: int) -> Tensor:
    """Four halving residual blocks, from `width` to eight times that, pooled over the slice."""
    x = convolve(x, width, "stem")
    for block in range(_BLOCKS):
        wider = width * 2**block
        y = convolve(leaky(convolve(leaky(x), x.shape[-1], f"block{block}a")), wider, f"block{block}b")
        x = ops.average_pool(y + convolve(x, wider, f"block{block}_skip", 1), 2, 2, "same") / 2**0.5
    return ops.mean(leaky(x), (1, 2))
