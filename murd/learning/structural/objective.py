"""MURD's objective: which loss sees which image, in the words of Liu and Yap (2024).

The modules are the content encoder E^C, the style encoder E^S, the style generator G^S (here the mapping net), the
generator G and each site's discriminator D. A scan x goes through their content-style disentangled cycle:

    forward    y = G(E^C(x), s)         s is a target site's style, from G^S or from a real scan of that site
    backward   x' = G(E^C(y), E^S(x))
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from murd.learning import losses
from murd.learning.structural import losses as murd_losses
from murd.learning.structural.config import Config
from murd.networks.backend import tf
from murd.networks.base import Murd, Tensor

Tensors = Mapping[str, Tensor]
HARMONIZED = "sent to a site"  # the caption of y, which the discriminators are trained against
_SITE_FREE = -1  # the style encoder's head for any scanner
_BORDER = 2  # pixels of each crop that padding disturbs too much to score
_OUTER_SLICES = 0.03  # how much a slice counts in the losses beyond its share of the output


@dataclass(frozen=True)
class Source:
    """A batch's crops, split into content and style. Each tensor has a row per crop, unless it says otherwise."""

    x: Tensor
    core: Tensor  # (scan, crop, row, column): where the brain is scored
    tissues: Tensor | None  # for the networks that take maps
    style: Tensor  # E^S(x)
    content: Tensor  # E^C(x)
    perturbed_content: Tensor  # what the generator gets
    reconstruction: Tensor  # G(E^C(x), E^S(x))
    unseen: Tensor  # per scan: what its crops miss of its features, as they will after translation too


@dataclass
class Losses:
    """What one step has found so far."""

    terms: dict[str, Tensor] = field(default_factory=dict)  # unweighted, by the names of `LossWeights`
    images: dict[str, Tensor] = field(default_factory=dict)  # by their caption in the sample pictures
    style_gaps: list[Tensor] = field(default_factory=list)  # of every translation, for one style consistency loss
    logits: Tensor = None  # of the outputs, where the discriminators learn from the same pass


class Objective:
    def __init__(self, networks: Murd, config: Config, parent: Murd | None = None) -> None:
        self.networks = networks
        self.config = config
        self.parent = parent  # the frozen networks, in fine-tuning
        self.window = np.pad(np.ones((config.crop - 2 * _BORDER,) * 2, np.float32), _BORDER)
        emphasis = self.window[..., None] * (networks.shares().sum((0, 1)) + _OUTER_SLICES)
        self.emphasis = emphasis / emphasis.mean()

    def generator_losses(self, batch: Tensors, seed: Tensor | None) -> Losses:
        """The losses of every module but the discriminators. `seed` perturbs the content; None does not."""
        source = self.disentangle(batch, seed)
        found = Losses(images={"input": source.x})

        # Gradients are summed in this order, so another would round a seeded run differently.
        self.add_identity_and_alignment(found, source)  # the paper's
        if self.config.weights.travelling:
            self.add_travelling(found, source, batch)  # ours
        if "real" in batch:
            self.add_cycle(found, source, batch)  # the paper's
        if self.parent:
            self.add_distillation(found, source, batch, self.parent)  # ours

        # Style consistency, L_sty: E^S finds in each output the style that was asked for.
        found.terms["style"] = murd_losses.style_consistency(tf.concat(found.style_gaps, 0))
        return found

    def discriminator_losses(self, batch: Tensors, y: Tensor) -> dict[str, Tensor]:
        """The other side of L_adv: D tells its site's real crops from `y`, under a penalty on its gradient."""
        real_core = flat(batch["real_core"])
        penalty, real = losses.r1_penalty(lambda x: self.discriminate(x, real_core, batch), flat(batch["real"]))
        fake = self.discriminate(y, flat(batch["core"])[: y.shape[0]], batch)
        return {"discriminator": losses.discriminator(real, fake), "r1": penalty}

    # The paper's losses.

    def add_identity_and_alignment(self, found: Losses, source: Source) -> None:
        # Identity, L_id: a scan's own content and style give the scan.
        found.terms["identity"] = murd_losses.identity(source.x, source.reconstruction, self.emphasis)

        # Content alignment, L_ca: the content of all sites lies in one latent space.
        found.terms["alignment"] = murd_losses.content_alignment(source.content)

    def add_cycle(self, found: Losses, source: Source, batch: Tensors) -> None:
        """To a site and back. Only the batch's first scans go, one for each target."""
        networks = self.networks
        target_style, second_style = self.site_styles(batch)

        # Forward translation.
        y = self.translate(source, target_style)
        sent = slice(y.shape[0])

        # Backward translation.
        y_style = self.per_crop(target_style)
        y_content = networks.encode(y, y_style, None if source.tissues is None else source.tissues[sent])
        generated = networks.generate(y_content, y_style, source.style[sent])
        x_again = networks.restore(generated, y, networks.reconstruct(y_content, y_style))

        # Style consistency, L_sty: y has the target's style.
        found.style_gaps.append(networks.style_gap(choose(self.styles_in(y, source), batch["head"]), target_style))

        # Adversarial, L_adv: the target site's D takes y for real.
        found.terms["adversarial"] = losses.adversarial(self.discriminate(y, flat(source.core)[sent], batch))

        # Content consistency, L_cont: y has the content of x.
        found.terms["content"] = murd_losses.content_consistency(source.content[sent], y_content)

        # Cycle consistency, L_cyc: x comes back, in its voxels and in their gradients.
        gradient_weight = self.config.weights.cycle_gradient
        found.terms["cycle"] = murd_losses.cycle_consistency(source.x[sent], x_again, gradient_weight, self.emphasis)

        # Style diversity, L_sd: two styles of one site give two images.
        found.terms["diversity"] = murd_losses.style_diversity(y, self.translate(source, second_style))

        found.images |= {HARMONIZED: y, "and back": x_again, "that site, another person": flat(batch["real"])}

    # Our additions.

    def add_travelling(self, found: Losses, source: Source, batch: Tensors) -> None:
        """Sent to a second scanner, simulated or real, x must look as that scanner shows the same anatomy."""
        networks = self.networks
        features = networks.features(batch["guide"], batch["guide_core"], batch["guide_appearance"])
        style = networks.style_encoder(features)[:, _SITE_FREE]
        y = self.translate(source, style)
        goal = flat(batch["goal"])
        found.terms["travelling"] = murd_losses.travelling(y, goal, self.emphasis)
        found.style_gaps.append(networks.style_gap(self.styles_in(y, source)[:, _SITE_FREE], style))
        found.images |= {"sent to a second scanner": y, "on that scanner": goal}

    def add_distillation(self, found: Losses, source: Source, batch: Tensors, parent: Murd) -> None:
        """Sent to an old site, x must look as the frozen parent draws it."""
        style = batch["old_style"]
        goal = parent.translate(source.x, tf.stop_gradient(source.style), self.per_crop(style), source.tissues)
        found.terms["distillation"] = murd_losses.distillation(self.translate(source, style), goal, self.emphasis)

    # The modules, as the losses use them.

    def disentangle(self, batch: Tensors, seed: Tensor | None) -> Source:
        """E^C and E^S."""
        networks = self.networks
        x = flat(batch["input"])
        core = batch["core"] * self.window
        tissues = flat(batch["tissues"]) if "tissues" in batch else None
        features = networks.features(batch["input"], core, batch["appearance"])
        style = self.per_crop(self.own_style(features, batch))
        content = networks.encode(x, style, tissues)
        perturbed = content
        if self.config.content_noise and seed is not None:
            perturbed += self.perturbation(content, seed)
        return Source(
            x=x,
            core=core,
            tissues=tissues,
            style=style,
            content=content,
            perturbed_content=perturbed,
            reconstruction=networks.reconstruct(perturbed, style),
            unseen=features - networks.describe(batch["input"], core),
        )

    def own_style(self, features: Tensor, batch: Tensors) -> Tensor:
        """E^S(x). A simulated scanner belongs to no site."""
        return self.networks.style_encoder(features)[:, _SITE_FREE]

    def perturbation(self, content: Tensor, seed: Tensor) -> Tensor:
        return self.config.content_noise * tf.random.stateless_normal(tf.shape(content), seed)

    def translate(self, source: Source, styles: Tensor) -> Tensor:
        """G: the crops of the first scans, each scan's in one of `styles`."""
        sent = slice(styles.shape[0] * self.config.crops_per_scan)
        generated = self.networks.generate(source.perturbed_content[sent], source.style[sent], self.per_crop(styles))
        return self.networks.restore(generated, source.x[sent], source.reconstruction[sent])

    def styles_in(self, y: Tensor, source: Source) -> Tensor:
        """E^S of translated crops: a style for each scan, by each head."""
        crops = tf.reshape(y, (-1, self.config.crops_per_scan, *y.shape[1:]))
        sent = slice(crops.shape[0])
        return self.networks.style_encoder(self.networks.describe(crops, source.core[sent]) + source.unseen[sent])

    def site_styles(self, batch: Tensors) -> tuple[Tensor, Tensor]:
        """Two styles of each target site: one from G^S or from E^S of a real scan, and one from G^S."""
        networks = self.networks
        features = networks.features(batch["real"], batch["real_core"], batch["real_appearance"])
        first, second = (choose(networks.sample(batch["latents"][:, draw]), batch["site"]) for draw in range(2))
        encoded = choose(networks.style_encoder(features), batch["head"])
        return tf.where(batch["mapped"] > 0, first, encoded), second

    def discriminate(self, crops: Tensor, core: Tensor, batch: Tensors) -> Tensor:
        """D: one logit per crop, from its target site's discriminator, averaged over the brain."""
        logits = choose(self.networks.discriminator(crops), self.per_crop(batch["site"]))
        weights = tf.image.resize((core * self.window)[..., None], logits.shape[1:], "area")[..., 0] + 1e-4
        return tf.reduce_sum(logits * weights, (1, 2)) / tf.reduce_sum(weights, (1, 2))

    def per_crop(self, per_scan: Tensor) -> Tensor:
        return flat(tf.stack([per_scan] * self.config.crops_per_scan, 1))


def flat(crops: Tensor) -> Tensor:
    """From (scan, crop, ...) to a row per crop."""
    return tf.reshape(crops, (-1, *crops.shape[2:]))


def choose(per_head: Tensor, one_hot: Tensor) -> Tensor:
    return tf.reduce_sum(per_head * tf.reshape(one_hot, (*one_hot.shape, *[1] * (len(per_head.shape) - 2))), 1)
