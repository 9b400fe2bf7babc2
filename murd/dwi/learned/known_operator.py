"""Weninger et al.'s known operator: histogram warping, then a network per shell with a tensor fit in its loss."""

from functools import partial

import numpy as np

from murd.dwi.acquisition.reading import read_tissues
from murd.dwi.acquisition.scans import TISSUE_LABELS, Diffusion, Maps, as_signal
from murd.dwi.classical.mica import Mica
from murd.dwi.harmonics import highest_order
from murd.dwi.learned.attenuation import Matched, discriminator, generator
from murd.dwi.learned.base import Learned, Losses, Networks, PairTask, PatchTask, brain_weights, with_signal
from murd.dwi.learned.patches import store_pairs
from murd.dwi.learned.settings import Settings
from murd.dwi.learned.tensor_fit import fa_and_md
from murd.dwi.learned.volumes import CONTEXT, network_volume
from murd.dwi.method import Fitted, Request, SignalMethod, Study
from murd.imaging.read import ImageLike
from murd.learning import losses
from murd.learning.descent import adam
from murd.networks.backend import tf
from murd.networks.base import Tensor

_CONTEXT = CONTEXT + len(TISSUE_LABELS)


class KnownOperator(Learned, SignalMethod):
    needs_pairs = True
    presets = (
        Settings(architecture="compact", width=12, patch=8, batch=8, learning_rate=6e-3),
        Settings(architecture="paper", width=64, patch=40, batch=1, learning_rate=1e-4),
    )

    @classmethod
    def first_step(cls, study: Study) -> Fitted:
        return Mica.fit(study)

    @property
    def shells(self) -> list[Matched]:
        return [Matched.of(self.protocol, [number]) for number in range(len(self.protocol.shells))]

    def build(self) -> Networks:
        return {
            f"shell{n}": generator(one, _CONTEXT, self.settings, residual=True) for n, one in enumerate(self.shells)
        }

    def task(self, study: Study, networks: Networks) -> PatchTask:
        return KnownOperatorTask(self, study, networks)

    def volume(self, scan: Diffusion | Maps, tissues: ImageLike | None, is_source: bool) -> np.ndarray:
        """All shells side by side."""
        scan = as_signal(scan)
        signals = self._warped(scan) if is_source else scan.attenuation
        return self._volume(scan, tissues, list(enumerate(zip(scan.gradients.shells, signals, strict=True))))

    def attenuation(self, scan: Diffusion, request: Request) -> list[np.ndarray]:
        results = []
        shells = self.protocol.match(scan.gradients, scan.scan.name)
        for (number, shell), signal in zip(shells, self._warped(scan), strict=True):
            matched = self.shells[number]
            volume = self._volume(scan, request.tissues, [(number, (shell, signal))])
            change = self.change(f"shell{number}", scan, volume, matched.channels)
            results.append(signal + change @ matched.conversion(matched.shells, [shell]))
        return results

    def _warped(self, scan: Diffusion) -> list[np.ndarray]:
        return Mica(self.protocol, Fitted(self.arrays)).attenuation(scan, Request())

    def _volume(self, scan: Diffusion, tissues: ImageLike | None, shells: list[tuple[int, tuple]]) -> np.ndarray:
        labels = read_tissues(tissues, scan)
        signals = [signal @ self.shells[n].conversion([shell], self.shells[n].shells) for n, (shell, signal) in shells]
        return network_volume(scan, np.hstack(signals), labels[:, None] == TISSUE_LABELS)


class KnownOperatorTask(PairTask):
    def __init__(self, method: KnownOperator, study: Study, networks: Networks) -> None:
        self._shells = method.shells
        self._generators = list(networks.values())
        settings = method.settings
        self._edges = np.cumsum([0, *(shell.channels for shell in self._shells)]).tolist()
        self._discriminators = [discriminator(shell, _CONTEXT, settings) for shell in self._shells]
        # Checkpoints store the discriminators under these names.
        groups = [networks, {f"judge{number}": one for number, one in enumerate(self._discriminators)}]
        pairs = store_pairs(study, method.volume, self._edges[-1])
        super().__init__(settings, study.options.seed, groups, partial(adam, 0.5), pairs)
        # Each loss is scaled to 1 for the untrained networks, which are the same when a run resumes.
        first = [self._losses(tf.constant(self.replica_batch(number, 0)))[0] for number in range(4)]
        self._scales = {name: 1 / max(float(np.mean([one[name] for one in first])), 1e-8) for name in first[0]}

    def _losses(self, batch: Tensor) -> tuple[Losses, list[tuple[Tensor, Tensor]]]:
        """The unscaled losses of every shell, and each shell's made and real volume."""
        terms = {}
        volumes = []
        context = batch[0][..., self._edges[-1] :]
        weights = brain_weights(context, 0)
        for number, (matched, network) in enumerate(zip(self._shells, self._generators, strict=True)):
            source, target = tf.unstack(batch[..., self._edges[number] : self._edges[number + 1]])
            volume = tf.concat([source, context], -1)
            (shell,) = matched.shells
            made = network(volume, training=True)
            volumes.append((with_signal(volume, made), with_signal(volume, target)))
            terms[f"raw{number}"] = losses.squared_error(made, target, weights)
            terms[f"adversarial{number}"] = losses.adversarial(self._discriminators[number](volumes[-1][0]))
            if highest_order(shell.directions) >= 2:
                maps = (fa_and_md(signal, shell.directions, shell.b) for signal in (made, target))
                for name, ours, theirs in zip(("fa", "md"), *maps, strict=True):
                    terms[f"{name}{number}"] = losses.mean_error(ours, theirs, weights)
        return terms, volumes

    def errors(self, batch: Tensor) -> Losses:
        return {
            name: self._scales[name] * loss
            for name, loss in self._losses(batch)[0].items()
            if "adversarial" not in name
        }

    def step(self, batch: Tensor) -> Losses:
        with tf.GradientTape() as tape:
            terms, volumes = self._losses(batch)
            terms = {name: self._scales[name] * loss for name, loss in terms.items()}
            total = sum(terms.values())
        self.descend(0, tape, total)
        with tf.GradientTape() as tape:
            pairs = zip(self._discriminators, volumes, strict=True)
            discriminator_loss = sum(
                losses.discriminator(network(real), network(made)) for network, (made, real) in pairs
            )
        self.descend(1, tape, discriminator_loss)
        return terms | {"discriminator": discriminator_loss}
