"""The objective of the `spectral` networks, in the words of Liu and Yap (2024) where it has their losses.

    y = x + G(E^C(x), E^S(x), s)        x has been through the linear filter, and s is the target's style

Identity holds by construction. There is no way back, since noise that was removed cannot be restored, and the mapping
net is set from each site's scans. So the losses of identity, the cycle, alignment and diversity would not act.
"""

from collections.abc import Callable
from dataclasses import asdict
from operator import getitem

import numpy as np

from murd.errors import MurdError
from murd.imaging.cosines import along_axes
from murd.imaging.grid import blur_matrix
from murd.imaging.spectrum import band_powers, taper
from murd.imaging.texture import LEARNED_NUMBERS
from murd.learning import losses
from murd.learning.structural import losses as murd_losses
from murd.learning.structural.config import Config
from murd.learning.structural.objective import HARMONIZED, Losses, Tensors, choose
from murd.networks.backend import keras, tf
from murd.networks.base import Tensor
from murd.networks.spectral import Spectral
from murd.networks.texture_discriminator import PATCH, STRIDE

_LOSSES = ("adversarial", "r1", "content", "style", "travelling", "distillation")
_BORDER = 2  # voxels on each side of a crop, which padding disturbs too much to score
_CONTENT_BLUR = 1.5  # voxels; what survives this blur is anatomy, and no scanner's texture
_VISIBLE_CHANGE = 0.01  # a coarse change costs its square: regional contrast may move, but no small lesion may fade
_ANYWHERE = 0.2  # the weight of a line beside that which it gains in white matter, where it is most easily lost
_LEAST_PLANTED = 3.0  # summed over a crop; less than this counts less
_NOISE_FLOOR = 1e-5  # a power below this is invisible
_ENOUGH_WHITE = 0.02  # of a crop's window is pure white matter, if its noise is to count in full
_SITE_FREE = -1


class SpectralObjective:
    def __init__(self, networks: Spectral, config: Config, parent: Spectral | None = None) -> None:
        if unused := [name for name, weight in asdict(config.weights).items() if weight and name not in _LOSSES]:
            raise MurdError(f"{config.architecture} has no loss {unused[0]}. Its weights are {', '.join(_LOSSES)}.")
        self.networks = networks
        self.config = config
        self.parent = parent
        self.travelling = slice(config.batch)  # the crops that go to a simulated scanner
        self.sent = slice(config.batch, None)  # those that go to a real site
        shape = tuple(size - 2 * _BORDER for size in (networks.slabbing.crop_depth, config.crop, config.crop))
        self.window = np.sqrt(taper(shape))
        self.blur = [blur_matrix(size, _CONTENT_BLUR)[::2] for size in shape]

    def generator_losses(self, batch: Tensors, seed: Tensor | None = None) -> Losses:
        """Nothing is drawn at random here, so `seed` is not used."""
        x = inner(both(batch, "input"))
        change = self.change(self.networks, batch, both, self.target_numbers(batch))
        y = x + change
        found = Losses(images={"input": x[self.travelling]})

        # Content consistency, L_cont: at a real site, y has the anatomy of x. Everywhere, it keeps what was planted.
        goal = inner(batch["goal"])
        error = y - tf.concat([goal, x[self.sent]], 0)
        disease, lines = (inner(planted) for planted in tf.unstack(both(batch, "planted"), axis=1))
        in_white = _ANYWHERE + inner(both(batch, "white"))
        lost = _planted_contrast(error, disease) + _planted_contrast(error, lines * in_white)
        coarse = along_axes(change[self.sent], self.blur, keras.ops)
        found.terms["content"] = tf.reduce_mean(coarse**2) / _VISIBLE_CHANGE + lost

        # Style consistency, L_sty: y has the noise and the sharpness that were asked for.
        found.terms["style"] = self.style_consistency(x, y, batch)

        # Ours: y looks as the second scanner shows the same anatomy.
        found.terms["travelling"] = murd_losses.travelling(y[self.travelling], goal)

        # Ours: with the numbers of an old site, y looks as the frozen parent draws it.
        if self.parent:
            old = batch["old_style"][:, LEARNED_NUMBERS]
            now, before = (self.change(one, batch, getitem, old) for one in (self.networks, self.parent))
            found.terms["distillation"] = murd_losses.distillation(now, before)

        # Adversarial, L_adv: with the noise that it lacks, D takes y for the target's own.
        noisy = y[self.sent] + inner(batch["site_noise"])
        if self.config.weights.adversarial:
            fake = tf.concat([y[self.travelling], noisy], 0)
            found.logits = self.discriminate(fake, both(batch, "tissues"), both(batch, "core"), batch)
            found.terms["adversarial"] = losses.adversarial(found.logits)

        found.images |= {
            "sent to a second scanner": y[self.travelling],
            "on that scanner": goal,
            "another input": x[self.sent],
            HARMONIZED: noisy,
            "that site, another person": inner(batch["real_input"]),
        }
        return found

    def discriminator_losses(self, batch: Tensors, fake_logits: Tensor) -> dict[str, Tensor]:
        """The other side of L_adv. A simulated scanner's real crops are the goals."""
        tissues, core = (tf.concat([batch[name], batch[f"real_{name}"]], 0) for name in ("tissues", "core"))
        real = inner(tf.concat([batch["goal"], batch["real_input"]], 0))
        if not self.config.weights.r1:
            return {"discriminator": losses.discriminator(self.discriminate(real, tissues, core, batch), fake_logits)}
        penalty, logits = losses.r1_penalty(lambda crops: self.discriminate(crops, tissues, core, batch), real)
        return {"discriminator": losses.discriminator(logits, fake_logits), "r1": penalty}

    def target_numbers(self, batch: Tensors) -> Tensor:
        """What E^S adds to each target's features. Only the heads of sites that are given by name add anything."""
        learned = self.networks.style_encoder(batch["site_target"])[..., LEARNED_NUMBERS]
        return tf.pad(choose(learned, batch["site_head"]), [(self.config.batch, 0), (0, 0)])

    def change(
        self, networks: Spectral, batch: Tensors, take: Callable[[Tensors, str], Tensor], target_numbers: Tensor
    ) -> Tensor:
        """E^C and G, for the crops that `take` gives."""
        own = tf.pad(take(batch, "own"), [(0, 0), (0, target_numbers.shape[1])])  # the site-free head adds none
        style = tf.concat([take(batch, "wanted"), target_numbers], -1)
        return inner(networks.crop_change(take(batch, "input"), take(batch, "tissues")[:, 1:-1], own, style))

    def style_consistency(self, x: Tensor, y: Tensor, batch: Tensors) -> Tensor:
        def change_in_bands(windows: Tensor) -> Tensor:
            after, before = (band_powers(crops, windows, _NOISE_FLOOR, keras.ops) for crops in (y, x))
            return after - before

        # The first band is the anatomy's own size. Only the spectrum's shape beside it is a style.
        power = change_in_bands(tf.constant(self.window))
        power_gap = (power - both(batch, "power_change"))[:, 1:] - tf.stop_gradient(power[:, :1])
        white = inner(both(batch, "purity")) * self.window
        noise_gap = (change_in_bands(white) - both(batch, "noise_change"))[:, 1:]
        counts = tf.minimum(tf.reduce_mean(white, (1, 2, 3)) / _ENOUGH_WHITE, 1)[:, None]
        return murd_losses.style_consistency(power_gap) + murd_losses.style_consistency(noise_gap * counts)

    def discriminate(self, crops: Tensor, tissues: Tensor, core: Tensor, batch: Tensors) -> Tensor:
        """D: one logit per crop, from its patches that lie within the brain."""
        count, depth, *plane = crops.shape
        slabs = tf.transpose(tf.reshape(crops, (count, depth // PATCH, PATCH, *plane)), (0, 1, 3, 4, 2))
        covered = tf.nn.avg_pool3d(inner(core)[..., None], PATCH, (PATCH, STRIDE, STRIDE), "VALID")
        first = _BORDER + PATCH // 2
        middles = slice(first, first + STRIDE * covered.shape[2], STRIDE)
        slices = (first + PATCH * np.arange(depth // PATCH)) // self.networks.slabbing.stride
        maps = tf.gather(tissues[:, :, middles, middles], slices, axis=1)
        logits = self.networks.discriminator([slabs, maps, tf.square(tf.square(covered)), both(batch, "told")])
        return tf.concat([logits[self.travelling, _SITE_FREE], choose(logits[self.sent], batch["site_judge"])], 0)


def _planted_contrast(error: Tensor, planted: Tensor) -> Tensor:
    """How much contrast an error takes from, or adds to, what was planted. No mean over a crop would miss a line."""
    along, amount = (tf.reduce_sum(values, (1, 2, 3)) for values in (error * planted, tf.abs(planted)))
    return tf.reduce_mean(tf.abs(along) / (amount + _LEAST_PLANTED))


def both(batch: Tensors, name: str) -> Tensor:
    """Of the crops that go to a simulated scanner, and then of those that go to a real site."""
    return tf.concat([batch[name], batch[f"site_{name}"]], 0)


def inner(crops: Tensor) -> Tensor:
    return crops[:, _BORDER:-_BORDER, _BORDER:-_BORDER, _BORDER:-_BORDER]
