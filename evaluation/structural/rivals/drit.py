"""DRIT++ (Lee et al., 2020) between two sites: a shared content space, and an attribute space for each site.

Each site has its own encoders, generator and discriminator, and the two share the layers nearest to the content.
Mode seeking takes the form of MURD's diversity, since its own is infinite for networks that start from the scan.
"""

from dataclasses import asdict
from typing import Any

import numpy as np

from evaluation.structural.rivals.base import DISCRIMINATORS, GENERATORS, Rival, encode, generate
from murd.learning import losses
from murd.learning.structural.config import Config
from murd.learning.structural.losses import content_alignment, style_diversity
from murd.learning.structural.objective import Tensors
from murd.learning.structural.paper.sampling import PaperSampler
from murd.learning.structural.sampling import Batch
from murd.learning.structural.training import Cohort
from murd.networks.backend import keras, tf
from murd.networks.base import Tensor, convolve, leaky
from murd.networks.build import build_networks
from murd.networks.paper import STYLE_SIZE, Paper

_ATTRIBUTE_SIZE = 8
_CONTENT_JUDGE_WIDTH = 64
# Each of its losses, and the like one of MURD's, whose weight it takes.
_LIKE = {
    "adversarial": "adversarial",
    "content_adversarial": "content",
    "cross_cycle": "cycle",
    "self_reconstruction": "identity",
    "latent_regression": "style",
    "kl": "alignment",
    "mode_seeking": "diversity",
}
_SHARED = ("content_encoder", "generator")  # the deep layers of each
_SITES = _SOURCE, _TARGET = 0, 1


class Site:
    """One site's networks."""

    def __init__(self, cohort: Cohort) -> None:
        networks = build_networks(cohort.blueprint, 1, training=True)
        assert isinstance(networks, Paper)
        self.networks = networks
        features, attribute = keras.Input(networks.style_trunk.output_shape[1:]), keras.Input((_ATTRIBUTE_SIZE,))
        moments = [
            keras.layers.Dense(_ATTRIBUTE_SIZE, kernel_initializer="zeros", name=name) for name in ("mean", "log")
        ]
        self._moments = keras.Model(features, [layer(features) for layer in moments])
        self._to_style = keras.Model(attribute, keras.layers.Dense(STYLE_SIZE, name="style")(attribute))

    def own_parts(self) -> dict[str, Any]:
        parts = {name: getattr(self.networks, name) for name in ("stem", "to_voxels", "style_trunk")}
        return parts | {"moments": self._moments, "to_style": self._to_style}

    def content(self, crops: Tensor) -> Tensor:
        return encode(self.networks, crops)

    def attribute(self, crops: Tensor, core: Tensor) -> list[Tensor]:
        """Its mean, and the logarithm of its variance."""
        return self._moments(self.networks.describe(crops, core))

    def generate(self, content: Tensor, attribute: Tensor) -> Tensor:
        return generate(self.networks, content, self._to_style(attribute))


class Drit(Rival):
    """Each list has the source site's item and then the target's."""

    def __init__(self, cohort: Cohort, config: Config, source: str, target: str) -> None:
        self._samplers = [
            PaperSampler(cohort.training, [one], config, seed) for seed, one in enumerate((source, target))
        ]
        self.sites = [Site(cohort) for _ in _SITES]
        made = {name: getattr(self.sites[_SOURCE].networks, name) for name in _SHARED}
        for name, shared in made.items():
            setattr(self.sites[_TARGET].networks, name, shared)
        self.content_discriminator = _content_discriminator(self.sites[_SOURCE].networks)
        judges = {"content_discriminator": self.content_discriminator}
        for index, site in enumerate(self.sites):
            made |= {f"{name}{index}": part for name, part in site.own_parts().items()}
            judges[f"discriminator{index}"] = site.networks.discriminator
        super().__init__([made, judges], config, self._samplers[_SOURCE])

    def replica_batch(self, number: int, step: int) -> Batch:
        """Half a batch of each site, so that a step sees as many scans as MURD's does."""
        half = self.config.batch // 2
        batches = [one.batch(number) for one in self._samplers]
        draws = np.random.default_rng([2, number]).standard_normal((3, len(_SITES), half, _ATTRIBUTE_SIZE), np.float32)
        crops = {name: np.stack([batch[name][:half] for batch in batches]) for name in ("as_scanned", "core")}
        return crops | {"noise": draws[0], "drawn": draws[1], "drawn_again": draws[2]}

    def step(self, batch: Tensors) -> dict[str, Tensor]:
        with tf.GradientTape() as tape:
            terms, contents, made = self._generator_losses(batch)
            total = sum(asdict(self.config.weights)[_LIKE[name]] * value for name, value in terms.items())
        self.descend(GENERATORS, tape, total)

        with tf.GradientTape() as tape:
            judged = {"content_discriminator": losses.discriminator(*map(self.content_discriminator, contents))}
            for index, site in enumerate(self.sites):
                real = batch["as_scanned"][index], batch["core"][index]
                only_head = tf.ones((1, 1))
                judged[f"discriminator{index}"] = self.discriminator_loss(site.networks, real, made[index], only_head)
            total = sum(judged.values())
        self.descend(DISCRIMINATORS, tape, total)
        return terms | judged

    def to_target(self, slab: Tensor) -> Tensor:
        """With the attribute at the middle of its prior."""
        content = self.sites[_SOURCE].content(slab[None])
        return self.sites[_TARGET].generate(content, tf.zeros((1, _ATTRIBUTE_SIZE)))[0]

    def _generator_losses(self, batch: Tensors) -> tuple[dict[str, Tensor], list[Tensor], list[list[Tensor]]]:
        """The losses as a mean of both sites, each site's content, and what was made for each site with its cores."""
        x, cores = batch["as_scanned"], batch["core"]
        contents, encoded, attributes = [], [], []
        for index, site in enumerate(self.sites):
            mean, log_variance = site.attribute(x[index], cores[index])
            contents.append(site.content(x[index]))
            encoded.append((mean, log_variance))
            attributes.append(mean + tf.exp(log_variance / 2) * batch["noise"][index])
        swapped = [site.generate(contents[1 - index], attributes[index]) for index, site in enumerate(self.sites)]

        terms: dict[str, Tensor] = dict.fromkeys(_LIKE, 0.0)
        made = []
        for index, site in enumerate(self.sites):
            other = 1 - index
            codes = batch["drawn"][index], batch["drawn_again"][index]
            drawn, drawn_again = (site.generate(contents[other], code) for code in codes)
            made.append([tf.concat([swapped[index], drawn], 0), tf.concat([cores[other]] * 2, 0)])
            terms["adversarial"] += losses.adversarial(site.networks.discriminator(made[index]))

            # The content discriminator should find either site as likely.
            logits = self.content_discriminator(contents[index])
            terms["content_adversarial"] += losses.discriminator(logits, logits) / 2

            # A second swap gives each scan back.
            attribute_again, _ = site.attribute(swapped[index], cores[other])
            x_again = site.generate(self.sites[other].content(swapped[other]), attribute_again)
            terms["cross_cycle"] += losses.mean_error(x_again, x[index])

            terms["self_reconstruction"] += losses.mean_error(
                site.generate(contents[index], attributes[index]), x[index]
            )
            terms["latent_regression"] += losses.mean_error(site.attribute(drawn, cores[other])[0], codes[0])

            mean, log_variance = encoded[index]
            divergence = 0.5 * tf.reduce_sum(mean**2 + tf.exp(log_variance) - log_variance - 1, -1)
            terms["kl"] += tf.reduce_mean(divergence) + content_alignment(contents[index])

            terms["mode_seeking"] += style_diversity(drawn, drawn_again)
        return {name: value / len(_SITES) for name, value in terms.items()}, contents, made


def _content_discriminator(networks: Paper) -> Any:
    content = keras.Input((None, None, networks.voxel_channels + networks.content_encoder.output_shape[-1]))
    patterns = leaky(convolve(content, _CONTENT_JUDGE_WIDTH, "patterns", stride=2))
    return keras.Model(content, keras.ops.mean(convolve(patterns, 1, "logits", 1), (1, 2)))
