"""DRIT++ (Lee et al., 2020) between two sites: a shared content space, and an attribute space for each site.

Each site has one discriminator, which judges outputs for encoded and for drawn attributes alike.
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
from murd.learning.structural.objective import Tensors, flat
from murd.learning.structural.sampling import Batch
from murd.learning.structural.training import Cohort
from murd.networks.backend import keras, tf
from murd.networks.base import Tensor, convolve, leaky

_ATTRIBUTE_SIZE = 8
_WEIGHTS = {
    "adversarial": 1,
    "content_adversarial": 1,
    "cross_cycle": 10,
    "self_reconstruction": 10,
    "latent_regression": 10,
    "kl": 0.01,
    "mode_seeking": 1,
}
_LEAST_RATIO = 1e-5  # keeps the mode-seeking loss finite where two attributes give one image
_SITES = _SOURCE, _TARGET = 0, 1
_GENERATORS, _DISCRIMINATORS = 0, 1


class Drit(Rival):
    """Each list has the source site's network and then the target's."""

    def __init__(self, cohort: Cohort, config: Config, source: str, target: str) -> None:
        self._samplers = [sampler(cohort, config, [site], seed) for seed, site in enumerate((source, target))]
        width = config.width
        self.content_encoders = [_content_encoder(width) for _ in _SITES]
        self.attribute_encoders = [_attribute_encoder(width) for _ in _SITES]
        self.generators = [_generator(width) for _ in _SITES]
        self.discriminators = [_discriminator(width) for _ in _SITES]
        self.shared_encoder, self.shared_generator = (_shared_block(width) for _ in range(2))
        self.content_discriminator = _content_discriminator(width)
        made = {"shared_encoder": self.shared_encoder, "shared_generator": self.shared_generator}
        judges = {"content_discriminator": self.content_discriminator}
        for site in _SITES:
            made[f"content_encoder{site}"] = self.content_encoders[site]
            made[f"attribute_encoder{site}"] = self.attribute_encoders[site]
            made[f"generator{site}"] = self.generators[site]
            judges[f"discriminator{site}"] = self.discriminators[site]
        super().__init__([made, judges], 0.5, self._samplers[_SOURCE])

    def replica_batch(self, number: int, step: int) -> Batch:
        """Half a batch of each site, so that a step sees as many scans as MURD's does."""
        half = self._samplers[_SOURCE].config.batch // 2
        batches = [one.batch(number) for one in self._samplers]
        draws = np.random.default_rng([2, number]).standard_normal((3, len(_SITES), half, _ATTRIBUTE_SIZE), np.float32)
        slabs = {name: np.stack([batch[name][:half] for batch in batches]) for name in ("input", "as_scanned")}
        return slabs | {"noise": draws[0], "drawn": draws[1], "drawn_again": draws[2]}

    def step(self, batch: Tensors) -> dict[str, Tensor]:
        with tf.GradientTape() as tape:
            terms, contents, made = self._generator_losses(batch)
            total = sum(_WEIGHTS[name] * value for name, value in terms.items())
        self.descend(_GENERATORS, tape, total)

        with tf.GradientTape() as tape:
            judged = {
                "discriminator": sum(
                    losses.discriminator(judge(flat(batch["as_scanned"][site])), judge(made[site]))
                    for site, judge in enumerate(self.discriminators)
                ),
                "content_discriminator": losses.discriminator(*map(self.content_discriminator, contents)),
            }
            total = sum(judged.values())
        self.descend(_DISCRIMINATORS, tape, total)
        return terms | judged

    def to_target(self, slabs: Tensor) -> Tensor:
        return self._generate(_TARGET, self._content(_SOURCE, slabs), tf.zeros((1, _ATTRIBUTE_SIZE)))

    def _generator_losses(self, batch: Tensors) -> tuple[dict[str, Tensor], list[Tensor], list[Tensor]]:
        """The losses summed over both sites, each site's content, and all that was made for each site."""
        x = [flat(batch["input"][site]) for site in _SITES]
        contents = [self._content(site, x[site]) for site in _SITES]
        encoded = [self.attribute_encoders[site](x[site]) for site in _SITES]
        attributes = [mean + tf.exp(spread / 2) * batch["noise"][site] for site, (mean, spread) in enumerate(encoded)]
        swapped = [self._generate(site, contents[1 - site], attributes[site]) for site in _SITES]
        terms: dict[str, Tensor] = dict.fromkeys(_WEIGHTS, 0.0)
        made = []
        for site, (mean, log_variance) in enumerate(encoded):
            codes = batch["drawn"][site], batch["drawn_again"][site]
            drawn, drawn_again = (self._generate(site, contents[1 - site], code) for code in codes)
            made.append(tf.concat([swapped[site], drawn], 0))
            terms["adversarial"] += losses.adversarial(self.discriminators[site](made[site]))

            # The content discriminator should find either site as likely.
            logits = self.content_discriminator(contents[site])
            terms["content_adversarial"] += losses.discriminator(logits, logits) / 2

            # A second swap gives each scan back.
            attribute_again = self.attribute_encoders[site](swapped[site])[0]
            x_again = self._generate(site, self._content(1 - site, swapped[1 - site]), attribute_again)
            terms["cross_cycle"] += losses.mean_error(centred(x_again), centred(x[site]))

            redrawn = self._generate(site, contents[site], attributes[site])
            terms["self_reconstruction"] += losses.mean_error(centred(redrawn), centred(x[site]))
            terms["latent_regression"] += losses.mean_error(self.attribute_encoders[site](drawn)[0], codes[0])

            divergence = 0.5 * tf.reduce_sum(mean**2 + tf.exp(log_variance) - log_variance - 1, -1)
            terms["kl"] += tf.reduce_mean(divergence) + tf.reduce_mean(contents[site] ** 2)

            ratio = losses.mean_error(centred(drawn), centred(drawn_again)) / losses.mean_error(*codes)
            terms["mode_seeking"] += 1 / (ratio + _LEAST_RATIO)
        return terms, contents, made

    def _content(self, site: int, slabs: Tensor) -> Tensor:
        return self.shared_encoder(self.content_encoders[site](slabs))

    def _generate(self, site: int, content: Tensor, attribute: Tensor) -> Tensor:
        return self.generators[site]([self.shared_generator(content), attribute])


def _content_input(width: int) -> Tensor:
    return keras.Input((None, None, width * 2**HALVINGS))


def _block(x: Tensor, name: str, attribute: Tensor | None = None) -> Tensor:
    y = keras.ops.relu(normalised(convolve(x, x.shape[-1], f"{name}a"), f"{name}a", attribute))
    return x + normalised(convolve(y, x.shape[-1], f"{name}b"), f"{name}b")


def _shared_block(width: int) -> Any:
    content = _content_input(width)
    return keras.Model(content, _block(content, "block"))


def _content_encoder(width: int) -> Any:
    slabs = slab_input()
    x = leaky(convolve(centred(slabs), width, "stem", 7))
    for level in range(1, HALVINGS + 1):
        x = keras.ops.relu(normalised(convolve(x, width * 2**level, f"down{level}", stride=2), f"down{level}"))
    for block in range(BLOCKS - 1):
        x = _block(x, f"block{block}")
    return keras.Model(slabs, x)


def _attribute_encoder(width: int) -> Any:
    slabs = slab_input()
    features = keras.ops.mean(trunk(centred(slabs), width), (1, 2))
    outputs = [keras.layers.Dense(_ATTRIBUTE_SIZE, name=name)(features) for name in ("centre", "log_variance")]
    return keras.Model(slabs, outputs)


def _generator(width: int) -> Any:
    content, attribute = _content_input(width), keras.Input((_ATTRIBUTE_SIZE,))
    x = content
    for block in range(BLOCKS - 1):
        x = _block(x, f"block{block}", attribute)
    for level in reversed(range(HALVINGS)):
        x = keras.layers.Conv2DTranspose(width * 2**level, 3, 2, "same", name=f"up{level}")(x)
        x = keras.ops.relu(keras.layers.GroupNormalization(1, name=f"up{level}_norm")(x))
    # No tanh, since vessels and fat lie above 1 here.
    return keras.Model([content, attribute], uncentred(convolve(x, DEPTH, "image", 1)))


def _discriminator(width: int) -> Any:
    slabs = slab_input()
    return keras.Model(slabs, convolve(trunk(centred(slabs), width), 1, "logits", 1))


def _content_discriminator(width: int) -> Any:
    x = content = _content_input(width)
    for level in range(2):
        x = leaky(normalised(convolve(x, x.shape[-1], f"down{level}", stride=2), f"down{level}"))
    return keras.Model(content, keras.ops.mean(convolve(x, 1, "logits", 1), (1, 2)))
