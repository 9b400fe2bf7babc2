"""MURD as a task for the training loop: its batches, its two descents, and its validation."""

from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

import numpy as np

from murd.learning.descent import Descent, adam
from murd.learning.structural.cohort import PreparedScan
from murd.learning.structural.config import Config
from murd.learning.structural.distillation import Parent
from murd.learning.structural.objective import HARMONIZED, Objective, Tensors
from murd.learning.structural.sampling import Batch, Sampler, sampler_for
from murd.learning.task import warm_cosine
from murd.networks.backend import keras, tf
from murd.networks.base import Murd, Tensor
from murd.networks.build import build_networks
from murd.report.pictures import save_grid
from murd.store.blueprint import Blueprint
from murd.store.folder import StoredModel

GENERATOR, DISCRIMINATORS = 0, 1  # the groups of variables; the first has the encoders and the mapping net too
_VALIDATION_BATCHES = 24
_BATCHES_DRAWN = 8
# The other losses move with the discriminator or the latent space, so steps cannot be compared by them.
_VALIDATED = ("travelling", "style", "cycle", "identity", "distillation")


class MurdTask(Descent):
    """Training and, with a `parent`, fine-tuning."""

    objective_class: Any = Objective
    discriminator_beta1 = 0.0
    slice_axis = -1  # of the objective's images

    def __init__(
        self, networks: Murd, config: Config, training: Sampler, validation: Sampler, parent: Parent | None = None
    ) -> None:
        self.networks = networks
        self.config = config
        self.training = training
        self.validation = validation
        self.parent = parent
        self.objective = self.objective_class(networks, config, parent.networks if parent else None)
        self.weights = asdict(config.weights)
        self.held_out = [self._batch(validation, number, with_sites=True) for number in range(_VALIDATION_BATCHES)]
        groups = networks.variables(), networks.discriminator_variables()
        super().__init__(groups, [adam(config.beta1), adam(self.discriminator_beta1)], config.averaging)
        self.inspect = tf.function(self._held_out_results, autograph=False)

    def step(self, batch: Tensors) -> dict[str, Tensor]:
        with tf.GradientTape() as tape:
            found = self.objective.generator_losses(batch, batch["seed"])
            total = sum(self.weights[name] * value for name, value in found.terms.items())
        self.descend(GENERATOR, tape, total)
        if "real" not in batch or not self.weights["adversarial"]:
            return found.terms

        with tf.GradientTape() as tape:
            terms = self.objective.discriminator_losses(batch, found.images[HARMONIZED])
            total = terms["discriminator"] + self.weights["r1"] * terms["r1"]
        self.descend(DISCRIMINATORS, tape, total)
        return found.terms | terms

    def replica_batch(self, number: int, step: int) -> Batch:
        with_sites = step % self.config.site_every == 0 or not self.config.weights.travelling
        batch = self._batch(self.training, number, with_sites)
        return batch | {"seed": np.array([self.training.seed % 2**31, number], np.int32)}

    def learning_rate(self, step: int, progress: float) -> float:
        return self.config.learning_rate * (warm_cosine(step, progress) if self.config.decay else 1)

    def validate(self) -> dict[str, float]:
        results = [self.inspect(batch)[0] for batch in self.held_out]
        terms = {name: float(np.mean([result[name] for result in results])) for name in results[0]}
        # Distillation is zero before the first step, so scoring it would favour having learned nothing.
        return terms | {"score": sum(self.weights[k] * value for k, value in terms.items() if k != "distillation")}

    def draw(self, path: Path) -> None:
        images = [self.inspect(batch)[1] for batch in self.held_out[:_BATCHES_DRAWN]]
        middle = images[0]["input"].shape[self.slice_axis] // 2
        rows = {name: [np.take(one[name], middle, self.slice_axis)[0] for one in images] for name in images[0]}
        save_grid(path, rows, self.networks.contrast)

    def _batch(self, sampler: Sampler, number: int, with_sites: bool) -> Batch:
        batch = sampler.batch(number)
        if with_sites:
            batch |= sampler.targets(number)
        if self.parent:
            batch |= self.parent.rehearsal(self.training.seed, number, self.config.batch)
        return batch

    def _held_out_results(self, batch: Tensors) -> tuple[Tensors, Tensors]:
        found = self.objective.generator_losses(batch, None)
        return {name: found.terms[name] for name in _VALIDATED if name in found.terms}, found.images


def new_task(
    blueprint: Blueprint,
    new_sites: Sequence[str],
    training: Sequence[PreparedScan],
    validation: Sequence[PreparedScan],
    config: Config,
    seed: int,
    stored_parent: StoredModel | None = None,
) -> MurdTask:
    """The architecture's task, with fresh networks or with those of a model that is to get further sites."""
    keras.utils.set_random_seed(int(seed) % 2**31)
    parent = Parent(stored_parent) if stored_parent else None
    sites = [*(parent.sites if parent else ()), *new_sites]
    networks = build_networks(blueprint, len(sites), training=True)
    if parent:
        parent.hand_down(networks)
    networks.initialize_site_styles(
        [np.array([scan.appearance for scan in training if scan.entry.site == site]) for site in new_sites]
    )
    samplers = sampler_for(training, sites, config, seed), sampler_for(validation, sites, config, 0)
    return resolve_name(blueprint.architecture.task)(networks, config, *samplers, parent)
