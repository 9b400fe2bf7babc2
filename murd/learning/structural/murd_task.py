"""One MURD training step: which losses see which images."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from pkgutil import resolve_name

import numpy as np

from murd.learning import losses
from murd.learning.descent import Descent, adam
from murd.learning.structural import losses as murd_losses
from murd.learning.structural.cohort import PreparedScan
from murd.learning.structural.config import Config
from murd.learning.structural.sampling import Batch, Sampler, sampler_for
from murd.learning.task import warm_cosine
from murd.networks.backend import keras, tf
from murd.networks.base import Murd, Tensor
from murd.networks.build import build_networks
from murd.report.pictures import save_grid
from murd.store.blueprint import Blueprint

Tensors = Mapping[str, Tensor]
_VALIDATION_BATCHES = 24
_VALIDATED = ("travelling", "style", "cycle", "identity", "distillation")
_BORDER = 2  # pixels of each crop that padding disturbs too much to score


class MurdTask(Descent):
    def __init__(self, networks: Murd, config: Config, training: Sampler, validation: Sampler) -> None:
        self.networks, self.config, self.training = networks, config, training
        self.held_out = [validation.batch(i) | validation.targets(i) for i in range(_VALIDATION_BATCHES)]
        self.weights = {name: w for name, w in asdict(config.weights).items() if name not in ("r1", "cycle_gradient")}
        groups = networks.variables(), networks.discriminator_variables()
        super().__init__(groups, [adam(config.beta1), adam(0.0)], config.averaging)

        self.window = np.pad(np.ones((config.crop - 2 * _BORDER,) * 2, np.float32), _BORDER)
        emphasis = self.window[..., None] * (networks.shares().sum((0, 1)) + 0.03)
        self.emphasis = emphasis / emphasis.mean()
        self._inspect = tf.function(self._held_out_results, autograph=False)

    def replica_batch(self, number: int, step: int) -> Batch:
        with_sites = step % self.config.site_every == 0 or not self.config.weights.travelling
        batch = self.training.batch(number) | (self.training.targets(number) if with_sites else {})
        return batch | {"seed": np.array([self.training.seed % 2**31, number], np.int32)}

    def learning_rate(self, step: int, progress: float) -> float:
        return self.config.learning_rate * (warm_cosine(step, progress) if self.config.decay else 1)

    def validate(self) -> dict[str, float]:
        results = [self._inspect(batch)[0] for batch in self.held_out]
        terms = {name: float(np.mean([result[name] for result in results])) for name in results[0]}
        # Distillation is zero before the first step, so scoring it would favour having learned nothing.
        return terms | {"score": sum(self.weights[k] * value for k, value in terms.items() if k != "distillation")}

    def draw(self, path: Path) -> None:
        images = [self._inspect(batch)[1] for batch in self.held_out[:8]]
        middle = self.training.depth // 2
        rows = {name: [np.asarray(one[name])[0, ..., middle] for one in images] for name in images[0]}
        save_grid(path, rows, self.networks.contrast)

    def step(self, batch: Tensors) -> dict[str, Tensor]:
        with tf.GradientTape() as tape:
            terms, images = self.generator_losses(batch, batch["seed"])
            total = sum(self.weights[name] * value for name, value in terms.items())
        self.descend(0, tape, total)
        if "real" in batch and self.weights["adversarial"]:
            with tf.GradientTape() as tape:
                core = flat(batch["real_core"])
                penalty, real = losses.r1_penalty(lambda x: self._discriminate(x, core, batch), flat(batch["real"]))
                fake = self._discriminate(
                    images["sent to a site"], flat(batch["core"][: batch["real"].shape[0]]), batch
                )
                terms |= {"discriminator": losses.discriminator(real, fake), "r1": penalty}
                total = terms["discriminator"] + self.config.weights.r1 * penalty
            self.descend(1, tape, total)
        return terms

    def _held_out_results(self, batch: Tensors) -> tuple[Tensors, Tensors]:
        terms, images = self.generator_losses(batch, None)
        # The other losses move with the discriminator or the latent space, so steps cannot be compared by them.
        return {name: terms[name] for name in _VALIDATED if name in terms}, images

    def generator_losses(self, batch: Tensors, seed: Tensor | None) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
        """Each loss, unweighted, and the images behind them. `seed` is for the content noise; None means none."""
        net = self.networks
        slabs = flat(batch["input"])
        core = batch["core"] * self.window
        features = net.features(batch["input"], core, batch["appearance"])
        own = self.per_crop(net.style_encoder(features)[:, -1])
        clean_content = net.encode(slabs, own, tissues_of(batch))
        content = clean_content
        if self.config.content_noise and seed is not None:
            content += self.config.content_noise * tf.random.stateless_normal(tf.shape(content), seed)
        as_is = net.reconstruct(content, own)
        # What the crops miss of their whole scan's features, they miss after translation too.
        offset = features - net.describe(batch["input"], core)

        def redraw(styles: Tensor) -> Tensor:
            count = styles.shape[0] * self.config.crops_per_scan
            return net.restore(
                net.generate(content[:count], own[:count], self.per_crop(styles)), slabs[:count], as_is[:count]
            )

        def styles_in(output: Tensor) -> Tensor:
            crops = tf.reshape(output, (-1, *batch["input"].shape[1:]))
            return net.style_encoder(net.describe(crops, core[: crops.shape[0]]) + offset[: crops.shape[0]])

        terms = {
            "identity": murd_losses.identity(slabs, as_is, self.emphasis),
            "alignment": murd_losses.content_alignment(clean_content),
        }
        images = {"input": slabs}
        gaps = []
        if self.weights["travelling"]:
            style = net.style_encoder(net.features(batch["guide"], batch["guide_core"], batch["guide_appearance"]))[
                :, -1
            ]
            moved = redraw(style)
            goal = flat(batch["goal"])
            terms["travelling"] = murd_losses.travelling(moved, goal, self.emphasis)
            gaps.append(net.style_gap(styles_in(moved)[:, -1], style))
            images |= {"sent to a second scanner": moved, "on that scanner": goal}
        if "real" in batch:
            style, other_style = self._site_styles(batch)
            fake = redraw(style)
            count = fake.shape[0]
            worn = self.per_crop(style)
            content_after = net.encode(fake, worn, tissues_of(batch, count))
            returned = net.restore(
                net.generate(content_after, worn, own[:count]), fake, net.reconstruct(content_after, worn)
            )
            gaps.append(net.style_gap(choose(styles_in(fake), batch["head"]), style))
            gradient_weight = self.config.weights.cycle_gradient
            terms |= {
                "adversarial": losses.adversarial(self._discriminate(fake, flat(core)[:count], batch)),
                "content": murd_losses.content_consistency(clean_content[:count], content_after),
                "cycle": murd_losses.cycle_consistency(slabs[:count], returned, gradient_weight, self.emphasis),
                "diversity": murd_losses.style_diversity(fake, redraw(other_style)),
            }
            images |= {"sent to a site": fake, "and back": returned, "that site, another person": flat(batch["real"])}
        terms |= self.further_losses(batch, own, redraw)
        return terms | {"style": murd_losses.style_consistency(tf.concat(gaps, 0))}, images

    def further_losses(self, batch: Tensors, own: Tensor, redraw: Callable[[Tensor], Tensor]) -> dict[str, Tensor]:
        """For subclasses. `redraw` translates the batch's crops to one style per scan."""
        return {}

    def _site_styles(self, batch: Tensors) -> Sequence[Tensor]:
        """Two styles of each target site: one from the mapping net or a real scan, one from the mapping net."""
        net = self.networks
        features = net.features(batch["real"], batch["real_core"], batch["real_appearance"])
        first, second = (choose(net.sample(batch["latents"][:, i]), batch["site"]) for i in range(2))
        return tf.where(batch["mapped"] > 0, first, choose(net.style_encoder(features), batch["head"])), second

    def _discriminate(self, slabs: Tensor, core: Tensor, batch: Tensors) -> Tensor:
        """One logit per crop, from its target site's discriminator, averaged over the brain."""
        logits = choose(self.networks.discriminator(slabs), self.per_crop(batch["site"]))
        weights = tf.image.resize((core * self.window)[..., None], logits.shape[1:], "area")[..., 0] + 1e-4
        return tf.reduce_sum(logits * weights, (1, 2)) / tf.reduce_sum(weights, (1, 2))

    def per_crop(self, per_scan: Tensor) -> Tensor:
        return flat(tf.stack([per_scan] * self.config.crops_per_scan, 1))


def new_task(
    blueprint: Blueprint,
    sites: Sequence[str],
    training: Sequence[PreparedScan],
    validation: Sequence[PreparedScan],
    config: Config,
    seed: int,
) -> MurdTask:
    keras.utils.set_random_seed(int(seed) % 2**31)
    networks = build_networks(blueprint, len(sites))
    networks.meet_sites([np.array([v.appearance for v in training if v.entry.site == site]) for site in sites])
    return resolve_name(blueprint.architecture.task)(
        networks, config, sampler_for(training, sites, config, seed), sampler_for(validation, sites, config, 0)
    )


def flat(crops: Tensor) -> Tensor:
    return tf.reshape(crops, (-1, *crops.shape[2:]))


def tissues_of(batch: Tensors, count: int | None = None) -> Tensor | None:
    """The tissue maps of the first `count` crops, for the networks that take them."""
    return flat(batch["tissues"])[:count] if "tissues" in batch else None


def choose(per_head: Tensor, one_hot: Tensor) -> Tensor:
    return tf.reduce_sum(per_head * tf.reshape(one_hot, (*one_hot.shape, *[1] * (len(per_head.shape) - 2))), 1)
