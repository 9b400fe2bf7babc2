"""StarGAN v2 (Choi, Uh, Yoo and Ha, 2020): one generator for all sites, steered by a style, with no loss on content.

Each scan of a batch takes its style from a latent code or from a reference, where the paper takes a step for each.
"""

from typing import Any

import numpy as np

from evaluation.structural.rivals.base import (
    BLOCKS,
    DEPTH,
    HALVINGS,
    Rival,
    centred,
    normalised,
    sampler,
    slab_input,
    trunk,
    uncentred,
)
from murd.learning import losses
from murd.learning.structural.config import Config
from murd.learning.structural.objective import Tensors, choose, flat
from murd.learning.structural.sampling import Batch
from murd.learning.structural.training import Cohort
from murd.networks.backend import keras, tf
from murd.networks.base import Tensor, convolve, dense_stack, heads, leaky
from murd.store.architectures import LATENT_SIZE

_STYLE_SIZE = 64
_MAPPING_WIDTH, _MAPPING_LAYERS = 128, 4
_DRAWS = 256  # of the mapping net, whose mean is the target's style
_GENERATOR, _MAPPING, _DISCRIMINATOR = range(3)


class StarGan(Rival):
    """All its losses have a weight of 1, as in the paper, where that of diversity also falls to 0 over the run."""

    paces = (1.0, 0.01, 1.0)

    def __init__(self, cohort: Cohort, config: Config, target: str, steps: int) -> None:
        sites = len(cohort.sites)
        self._sampler = sampler(cohort, config, cohort.sites)
        self._target = cohort.sites.index(target)
        self._steps = steps
        self.generator = _generator(config.width)
        self.style_encoder = _by_site(config.width, sites, _STYLE_SIZE)
        self.discriminator = _by_site(config.width, sites, 1)
        latent = keras.Input((LATENT_SIZE,))
        self.mapping = keras.Model(
            latent, heads(dense_stack(latent, _MAPPING_WIDTH, _MAPPING_LAYERS), sites, _STYLE_SIZE)
        )
        groups = [
            {"generator": self.generator, "style_encoder": self.style_encoder},
            {"mapping": self.mapping},
            {"discriminator": self.discriminator},
        ]
        super().__init__(groups, 0.0, self._sampler)

    def replica_batch(self, number: int, step: int) -> Batch:
        diversity = {"diversity": np.array(max(1 - step / self._steps, 0), np.float32)}
        return self._sampler.batch(number) | self._sampler.targets(number) | diversity

    def step(self, batch: Tensors) -> dict[str, Tensor]:
        x, real, site = flat(batch["input"]), flat(batch["real"]), batch["site"]

        def discriminate(slabs: Tensor) -> Tensor:
            return choose(self.discriminator(slabs), site)

        with tf.GradientTape(persistent=True) as tape:
            first, second = (choose(self.mapping(batch["latents"][:, draw]), site) for draw in range(2))
            style = tf.where(batch["mapped"] > 0, first, choose(self.style_encoder(real), site))
            y = self.generator([x, style])
            x_again = self.generator([y, choose(self.style_encoder(x), batch["own_site"])])
            another = tf.stop_gradient(self.generator([x, second]))
            terms = {
                "adversarial": losses.adversarial(discriminate(y)),
                "style": losses.mean_error(choose(self.style_encoder(y), site), style),
                "diversity": -batch["diversity"] * losses.mean_error(centred(y), centred(another)),
                "cycle": losses.mean_error(centred(x_again), centred(x)),
            }
            total = sum(terms.values())
        self.descend(_GENERATOR, tape, total)
        self.descend(_MAPPING, tape, total)

        with tf.GradientTape() as tape:
            penalty, real_logits = losses.r1_penalty(lambda image: discriminate(uncentred(image)), centred(real))
            judged = {"discriminator": losses.discriminator(real_logits, discriminate(y)), "r1": penalty}
            total = sum(judged.values())
        self.descend(_DISCRIMINATOR, tape, total)
        return terms | judged

    def to_target(self, slabs: Tensor) -> Tensor:
        latents = np.random.default_rng(0).standard_normal((_DRAWS, LATENT_SIZE), np.float32)
        return self.generator([slabs, tf.reduce_mean(self.mapping(latents)[:, self._target], 0, keepdims=True)])


def _block(x: Tensor, width: int, name: str, style: Tensor | None = None) -> Tensor:
    y = convolve(leaky(normalised(x, f"{name}a", style)), width, f"{name}a")
    y = convolve(leaky(normalised(y, f"{name}b", style)), width, f"{name}b")
    shortcut = x if x.shape[-1] == width else convolve(x, width, f"{name}_shortcut", 1)
    return (y + shortcut) / 2**0.5


def _generator(width: int) -> Any:
    slabs, style = slab_input(), keras.Input((_STYLE_SIZE,))
    x = convolve(centred(slabs), width, "stem")
    for level in range(1, HALVINGS + 1):
        x = keras.ops.average_pool(_block(x, width * 2**level, f"down{level}"), 2)
    for block in range(2 * BLOCKS):
        x = _block(x, x.shape[-1], f"block{block}", style if block >= BLOCKS else None)
    for level in reversed(range(HALVINGS)):
        x = _block(keras.layers.UpSampling2D()(x), width * 2**level, f"up{level}", style)
    return keras.Model([slabs, style], uncentred(convolve(leaky(normalised(x, "image")), DEPTH, "image", 1)))


def _by_site(width: int, sites: int, size: int) -> Any:
    slabs = slab_input()
    return keras.Model(slabs, heads(keras.ops.mean(trunk(centred(slabs), width), (1, 2)), sites, size))
