"""What the learned methods share: fitting through the project's training loop, and running the stored networks."""

import json
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from murd._utils.checksums import sha256
from murd.dwi.acquisition.scans import Masked
from murd.dwi.learned.patches import Stored, draw_patches, hold_out, patch_shape
from murd.dwi.learned.settings import Settings, read_settings
from murd.dwi.learned.volumes import predicted_change
from murd.dwi.method import Fitted, Method, Study
from murd.dwi.preparation.preprocess import SAME_B, Preprocessing
from murd.learning.descent import Descent
from murd.learning.loop import fit
from murd.learning.task import warm_cosine
from murd.networks.backend import keras, tf
from murd.networks.base import Tensor
from murd.networks.devices import training_scope
from murd.networks.precision import in_float32
from murd.networks.weights import named_variables, set_weights
from murd.study.folder.checksums import content_hash

Networks = dict[str, Any]
Losses = dict[str, Tensor]
_AVERAGING = 0.995
_VALIDATION_BATCHES = 8


class Learned(Method):
    """A subclass builds the networks that it keeps, and the task that trains them."""

    tiled: ClassVar[bool] = True  # its networks see only what is near, so they can predict a part at a time

    @property
    def settings(self) -> Settings:
        return replace(self.presets[0], **self.facts["settings"])

    @classmethod
    def first_step(cls, study: Study) -> Fitted:
        """What is fitted before the networks."""
        return Fitted()

    @abstractmethod
    def build(self) -> Networks:
        """From the source to the target. Each takes a network volume and returns its signal channels."""

    @abstractmethod
    def task(self, study: Study, networks: Networks) -> "PatchTask": ...

    @classmethod
    def fit(cls, study: Study) -> Fitted:
        facts: dict[str, Any] = {"settings": read_settings(study.options.config, cls.presets).as_json()}
        arrays = cls.first_step(study).arrays
        method = cls(study.protocol, Fitted(arrays, facts))
        scans = [(row.site, row.path.name, row.path.stat().st_size) for row in (*study.sources, *study.targets)]
        digest = sha256(
            json.dumps([cls.__name__, facts, study.options.seed, scans, study.pairs, *_preparation(study)]).encode()
        )
        with training_scope(), in_float32():
            keras.utils.set_random_seed(study.options.seed % 2**31)
            networks = method.build()
            run = fit(
                method.task(study, networks), study.options.budget, study.folder, digest, show_progress=study.progress
            )
        weights = {f"network/{name}": run.best[name] for name in named_variables(networks)}
        facts["training"] = {"steps": run.step, "minutes": round(run.seconds / 60, 2), "chosen_step": run.best_step}
        return Fitted(arrays | weights, facts)

    @cached_property
    def _networks(self) -> dict[str, Callable[[np.ndarray], np.ndarray]]:
        with in_float32():
            networks = self.build()
        weights = {k.removeprefix("network/"): v for k, v in self.arrays.items() if k.startswith("network/")}
        set_weights(named_variables(networks), weights, "The diffusion fit")
        return networks

    def change(self, network: str, scan: Masked, volume: np.ndarray, channels: int) -> np.ndarray:
        return predicted_change(self._networks[network], scan, volume, channels, self.protocol.spacing, self.tiled)


class PatchTask(Descent):
    """Trains generators, and perhaps discriminators. With no loss that tracks quality, it keeps the last weights."""

    def __init__(self, settings: Settings, seed: int, groups: Sequence[Networks], optimizer: Callable[[], Any]) -> None:
        self.settings = settings
        self.seed = seed
        super().__init__([named_variables(one) for one in groups], [optimizer() for _ in groups], _AVERAGING)

    def learning_rate(self, step: int, progress: float) -> float:
        return self.settings.learning_rate * warm_cosine(step, progress)

    def random(self, number: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, number])

    def validate(self) -> dict[str, float]:
        return {"score": 0.0}


class PairTask(PatchTask):
    """Supervised by registered pairs. A batch is the source's patches and the target's."""

    def __init__(
        self,
        settings: Settings,
        seed: int,
        groups: Sequence[Networks],
        optimizer: Callable[[], Any],
        pairs: list[Stored],
    ) -> None:
        super().__init__(settings, seed, groups, optimizer)
        (self._training, held_out) = hold_out(pairs)
        self._shape = patch_shape(settings, pairs)
        rng = np.random.default_rng(0)
        self.held_out = [draw_patches(held_out, self._shape, settings.batch, rng) for _ in range(_VALIDATION_BATCHES)]
        self._errors = tf.function(self.errors, autograph=False)

    @abstractmethod
    def errors(self, batch: Tensor) -> Losses:
        """The weighted supervised losses."""

    def replica_batch(self, number: int, step: int) -> np.ndarray:
        return draw_patches(self._training, self._shape, self.settings.batch, self.random(number))

    def validate(self) -> dict[str, float]:
        results: list[Mapping[str, Tensor]] = [self._errors(batch) for batch in self.held_out]
        terms = {name: float(np.mean([result[name] for result in results])) for name in results[0]}
        return terms | {"score": sum(terms.values())}


def _preparation(study: Study) -> list[Any]:
    """How the scans were changed on reading. Plain scans add nothing, so the first release's checkpoints resume."""
    protocol = study.protocol
    same_b = np.allclose(protocol.source_shells or protocol.shells, protocol.shells, rtol=SAME_B)
    chosen = study.options.order is not None or study.options.shells or protocol.preprocessing != Preprocessing()
    changes: list[Any] = [asdict(protocol)] if chosen or not same_b else []
    return changes + [content_hash(row.grad_dev) for row in (*study.sources, *study.targets) if row.grad_dev]


def with_signal(volume: Tensor, signal: Tensor) -> Tensor:
    """A network volume with other signal channels."""
    return tf.concat([signal, volume[..., signal.shape[-1] :]], -1)


def brain_weights(volume: Tensor, channels: int) -> Tensor:
    """The mask, scaled to a mean of 1."""
    mask = volume[..., channels : channels + 1]
    return mask / (tf.reduce_mean(mask) + 1e-6)
