"""The cyclic network of Weninger et al., which learns from any share of paired subjects, from none to all."""

from functools import partial

import numpy as np

from murd.dwi.acquisition.scans import Diffusion, Maps, as_signal
from murd.dwi.learned.attenuation import Matched, discriminator, generator
from murd.dwi.learned.base import Learned, Losses, Networks, PatchTask, brain_weights, with_signal
from murd.dwi.learned.patches import draw_patches, patch_shape, store_pairs, store_singles
from murd.dwi.learned.settings import Settings
from murd.dwi.learned.volumes import CONTEXT, network_volume
from murd.dwi.method import Request, SignalMethod, Study
from murd.learning import losses
from murd.learning.descent import adam
from murd.networks.backend import tf
from murd.networks.base import Tensor

_WEIGHTS = {"adversarial": 1.0, "cycle": 3.0, "identity": 1.5, "supervised": 5.0}


class Cyclic(Learned, SignalMethod):
    presets = (
        Settings(architecture="compact", width=12, patch=6, batch=10, learning_rate=6e-3),
        Settings(architecture="paper", width=64, patch=40, batch=2, learning_rate=1e-3),
    )

    @property
    def matched(self) -> Matched:
        return Matched.of(self.protocol, range(len(self.protocol.shells)))

    def build(self) -> Networks:
        return {"to_target": generator(self.matched, CONTEXT, self.settings, residual=False)}

    def volume(self, scan: Diffusion | Maps, *_: object) -> np.ndarray:
        scan = as_signal(scan)
        own = self.protocol.match_all(scan.gradients, scan.scan.name)
        return network_volume(scan, np.hstack(scan.attenuation) @ self.matched.conversion(own, self.matched.shells))

    def task(self, study: Study, networks: Networks) -> PatchTask:
        return CyclicTask(self, study, networks)

    def attenuation(self, scan: Diffusion, request: Request) -> list[np.ndarray]:
        own = scan.gradients.shells
        change = self.change("to_target", scan, self.volume(scan), self.matched.channels)
        result = np.hstack(scan.attenuation) + change @ self.matched.conversion(self.matched.shells, own)
        return np.split(result, np.cumsum([len(shell.volumes) for shell in own])[:-1], 1)


def is_supervised(step: int, share: float) -> bool:
    """Paired steps are spread evenly: with one subject in 50, every 50th."""
    return int((step + 1) * share + 1e-9) > int(step * share + 1e-9)


class CyclicTask(PatchTask):
    def __init__(self, method: Cyclic, study: Study, networks: Networks) -> None:
        matched = method.matched
        settings = method.settings
        self._channels = method.matched.channels
        self._generators = networks | {"to_source": method.build()["to_target"]}
        self._discriminators = {
            f"is_{site}": discriminator(matched, CONTEXT, settings) for site in ("target", "source")
        }
        super().__init__(settings, study.options.seed, [self._generators, self._discriminators], partial(adam, 0.5))
        self.paces = (0.3 if settings.compact else 1.0, 1.0)  # a small discriminator has to stay ahead
        self._pairs = store_pairs(study, method.volume, self._channels)
        self._share = len({source for source, _ in study.pairs}) / len(study.sources)
        groups = [] if self._share == 1 else [study.sources, study.targets]
        self._singles = [store_singles(study, rows, method.volume, self._channels) for rows in groups]
        self._shape = patch_shape(settings, [*self._pairs, *(one for group in self._singles for one in group)])

    def replica_batch(self, number: int, step: int) -> tuple[np.ndarray, np.ndarray]:
        rng = self.random(number)
        paired = is_supervised(step, self._share)
        groups = [self._pairs] if paired else self._singles
        patches = np.concatenate([draw_patches(group, self._shape, self.settings.batch, rng) for group in groups])
        return patches, np.array(paired, np.float32)

    def step(self, batch: tuple[Tensor, Tensor]) -> Losses:
        (source, target) = tf.unstack(batch[0])
        paired = batch[1]
        channels = self._channels
        ways = (("target", "source", source, target), ("source", "target", target, source))

        def make(site: str, volume: Tensor) -> Tensor:
            return with_signal(volume, self._generators[f"to_{site}"](volume, training=True))

        def discriminate(site: str, volume: Tensor) -> Tensor:
            scores = self._discriminators[f"is_{site}"](volume)
            return scores if self.settings.compact else tf.sigmoid(scores)

        def error(made: Tensor, real: Tensor) -> Tensor:
            """Half of L1 plus L2, since both directions count."""
            terms = made[..., :channels], real[..., :channels], brain_weights(real, channels)
            return 0.5 * (losses.mean_error(*terms) + losses.squared_error(*terms))

        terms = dict.fromkeys(_WEIGHTS, 0.0)
        made = {}
        with tf.GradientTape() as tape:
            for site, home, start, real in ways:
                made[site] = make(site, start)
                terms["adversarial"] += losses.least_squares(discriminate(site, made[site]), real=True)
                terms["cycle"] += error(make(home, made[site]), start)
                terms["identity"] += error(make(site, real), real)
                terms["supervised"] += paired * error(made[site], real)
            total = sum(_WEIGHTS[name] * value for name, value in terms.items())
        self.descend(0, tape, total)
        with tf.GradientTape() as tape:
            discriminator_loss = sum(
                losses.least_squares(discriminate(site, real), real=True)
                + losses.least_squares(discriminate(site, made[site]), real=False)
                for site, _, _, real in ways
            )
        self.descend(1, tape, discriminator_loss)
        return terms | {"discriminator": discriminator_loss}
