"""The `anchored` configuration: `compact` for scans in a standard tone, with tissue maps and a limited residual.

A style starts with two tissue levels, which only the tone curves follow. The networks follow the rest.
"""

from typing import Any

import keras
import numpy as np
from keras import layers, ops

from murd.imaging.appearance import FEATURES, LEVELS, TEXTURE
from murd.networks.base import EntryPoint, Tensor, dense_stack, leaky
from murd.networks.compact import LEARNED, Compact, content_encoder, conv, modulate
from murd.store.architectures import LATENT_SIZE, TISSUE_MAPS

_STYLE_SIZE = len(FEATURES) + LEARNED
_FOLLOWED = _STYLE_SIZE - len(LEVELS)
LARGEST_RESIDUAL = 0.4  # of white matter; in the standard tone, about its distance from the cortex
_RESIDUAL_GAIN = 0.05
# The style loss's weight for too much, and for too little, of each feature. Noise is never worth inventing.
_STYLE_WEIGHTS = {
    "grey_depth": (0.0, 0.0),
    "fluid_level": (0.0, 0.0),
    "sharpness": (2.0, 2.0),
    "coarse_sharpness": (0.7, 0.7),
    "sharpness_across_slices": (0.4, 0.4),
    "sharpness_along_rows": (0.3, 0.3),
    "noise": (2.0, 0.3),
    "coarse_noise": (0.2, 0.1),
    "noise_across_slices": (0.1, 0.1),
    "noise_along_rows": (0.1, 0.1),
}


class Anchored(Compact):
    style_weights = np.array([_STYLE_WEIGHTS[name] for name in FEATURES], np.float32)

    def build_translator(self, width: int) -> tuple[Any, Any]:
        return content_encoder(self.depth, width, _FOLLOWED, TISSUE_MAPS), _generator(self.depth, width)

    def describe(self, crops: Tensor, core: Tensor) -> Tensor:
        texture = super().describe(crops, core)[:, TEXTURE]
        return ops.pad(texture, [(0, 0), (len(LEVELS), 0)])

    def content_of(self, slabs: Tensor, own: Tensor) -> Tensor:
        return self.content_encoder([slabs, own[:, len(LEVELS) :]])

    def slabs_from(self, content: Tensor, own: Tensor, style: Tensor) -> Tensor:
        return self.generator([content, own[:, len(LEVELS) :], style[:, len(LEVELS) :]])

    def reconstruct(self, content: Tensor, own: Tensor) -> Tensor:
        # The generator's gate is shut in a scan's own style, so it need not run.
        return self.averaged(content[..., : self.depth])

    def translate_slab(self, slab: Tensor, own: Tensor, style: Tensor) -> Tensor:
        return self.slabs_from(self.content_of(slab, own), own, style)

    def initialize_site_styles(self, appearances: list[np.ndarray]) -> None:
        super().initialize_site_styles(appearances)
        centre = self.style_encoder.get_layer("centre").shift
        centre.assign(ops.zeros_like(centre))  # the tone curves read the levels as they were measured

    def entry_points(self) -> dict[str, EntryPoint]:
        slab = (1, None, None, self.depth + TISSUE_MAPS)
        return {
            "translate": (self.translate_slab, [slab, (1, _STYLE_SIZE), (1, _STYLE_SIZE)]),
            "encode": (self.style_encoder, [(1, len(FEATURES))]),
            "sample": (self.sample, [(1, LATENT_SIZE)]),
        }


def _generator(depth: int, width: int) -> Any:
    content = keras.Input((None, None, depth + width))
    own = keras.Input((_FOLLOWED,))
    style = keras.Input((_FOLLOWED,))
    code = ops.concatenate([0.5 * dense_stack(ops.concatenate([0.5 * style, style - own], -1), 48, 2), style - own], -1)
    x = modulate(content[..., depth:], code, "content")
    x = x + leaky(modulate(conv(x, width, "conv0", "lecun_normal"), code, "conv0"))
    residual = layers.Conv2D(depth, 3, padding="same", use_bias=False, kernel_initializer="zeros", name="residual")
    change = residual(x * _gate(own, style, width))
    limited = LARGEST_RESIDUAL * ops.tanh(_RESIDUAL_GAIN / LARGEST_RESIDUAL * change)
    return keras.Model([content, own, style], content[..., :depth] + limited)


def _gate(own: Tensor, style: Tensor, width: int) -> Tensor:
    """A weight per channel that is zero where the two styles are one, so that such a scan stays exactly as it is."""
    hidden = layers.Dense(48, kernel_initializer="he_normal", name="gate_hidden")
    out = layers.Dense(width, use_bias=False, name="gate")
    asked, kept = (leaky(hidden(ops.concatenate([0.5 * own, wanted - own], -1))) for wanted in (style, own))
    return ops.reshape(out(asked - kept), (-1, 1, 1, width))
