"""The `spectral` networks as a task: the generator and the discriminators learn from one pass."""

import numpy as np

from murd.learning.structural.murd_task import DISCRIMINATORS, GENERATOR, MurdTask
from murd.learning.structural.objective import HARMONIZED, Tensors
from murd.learning.structural.sampling import Batch
from murd.learning.structural.spectral.objective import SpectralObjective, inner
from murd.networks.backend import tf
from murd.networks.base import Tensor
from murd.sites.likeness import auc, linear_auc, texture_features

_KINDS = {"real": "real", "fake": "site"}  # of crops, with how the names of their entries in a batch start


class SpectralTask(MurdTask):
    objective_class = SpectralObjective
    paces = (1.0, 0.75)  # the discriminators must not run ahead
    discriminator_beta1 = 0.5
    keeps_last = True  # the adversarial loss costs a little of those that can be validated, and is worth it
    validation_gap = 30  # a validation costs about as many steps, and would take most of a short run's time
    slice_axis = 1

    def step(self, batch: Tensors) -> dict[str, Tensor]:
        judged: dict[str, Tensor] = {}
        with tf.GradientTape(persistent=True) as tape:
            found = self.objective.generator_losses(batch)
            total = sum(self.weights[name] * value for name, value in found.terms.items())
            if self.weights["adversarial"]:
                judged = self.objective.discriminator_losses(batch, found.logits)
                judged_total = judged["discriminator"] + self.weights["r1"] * judged.get("r1", 0)
        self.descend(GENERATOR, tape, total)
        if judged:
            self.descend(DISCRIMINATORS, tape, judged_total)
        return found.terms | judged

    def replica_batch(self, number: int, step: int) -> Batch:
        return super().replica_batch(number, 0)  # every step goes to the sites

    def validate(self) -> dict[str, float]:
        """Beside the losses: how well the discriminators, and a linear classifier, tell outputs from real crops."""
        results = [self._judged(batch) for batch in self.held_out]
        found = {name: np.concatenate([result[name] for result in results]) for name in results[0]}
        sites = found["site"].argmax(1)
        aucs = []
        for own in (sites == site for site in np.unique(sites)):
            chosen = {kind: np.flatnonzero(own)[_distinct(found[f"{kind}_given"][own])] for kind in _KINDS}
            logits = (found[f"{kind}_logits"][rows] for kind, rows in chosen.items())
            features = (texture_features(found[k][rows], found[f"{k}_purity"][rows]) for k, rows in chosen.items())
            aucs.append([auc(*logits), linear_auc(*features)])
        by_discriminator, by_classifier = np.mean(aucs, 0)
        return super().validate() | {"discriminator_auc": by_discriminator, "linear_auc": by_classifier}

    @tf.function(autograph=False)
    def _judged(self, batch: Tensors) -> dict[str, Tensor]:
        """Real crops and those that were sent to their sites, with what the discriminators make of each."""
        objective = self.objective
        outputs = objective.generator_losses(batch).images[HARMONIZED]
        found = {"site": batch["site_judge"]}
        for (kind, prefix), crops in zip(_KINDS.items(), (inner(batch["real_input"]), outputs), strict=True):
            tissues, core = (tf.concat([batch[name], batch[f"{prefix}_{name}"]], 0) for name in ("tissues", "core"))
            logits = objective.discriminate(tf.concat([inner(batch["goal"]), crops], 0), tissues, core, batch)
            found[kind] = crops
            found[f"{kind}_given"] = batch[f"{prefix}_input"][:, crops.shape[1] // 2]
            found[f"{kind}_logits"] = logits[objective.sent]
            found[f"{kind}_purity"] = inner(batch[f"{prefix}_purity"])
        return found


def _distinct(given: np.ndarray) -> np.ndarray:
    """The first place of each crop. One recurs among the batches, and a classifier would know it again.

    What was computed from it would not do to tell, since rounding varies with its place in a batch.
    """
    return np.sort(np.unique(given, axis=0, return_index=True)[1])
