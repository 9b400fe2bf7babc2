"""Fine-tuning: new sites are learned as in training, while a frozen parent holds the old ones in place."""

from collections.abc import Callable, Sequence

import numpy as np

from murd.inference.engine import restore_networks
from murd.learning.structural import losses
from murd.learning.structural.cohort import PreparedScan
from murd.learning.structural.config import Config
from murd.learning.structural.murd_task import MurdTask, Tensors, flat, tissues_of
from murd.learning.structural.sampling import Batch, sampler_for
from murd.networks.backend import keras, tf
from murd.networks.base import Tensor
from murd.networks.build import build_networks
from murd.store.blueprint import Blueprint
from murd.store.folder import SITE_STYLES, StoredModel


class FinetuneTask(MurdTask):
    def __init__(
        self,
        parent: StoredModel,
        new_sites: Sequence[str],
        training: Sequence[PreparedScan],
        validation: Sequence[PreparedScan],
        config: Config,
        seed: int,
    ) -> None:
        keras.utils.set_random_seed(int(seed) % 2**31)
        self.parent = restore_networks(parent)
        self.old_styles = parent.weights[SITE_STYLES]
        sites = [*(site["name"] for site in parent.manifest["sites"]), *new_sites]
        networks = build_networks(Blueprint.read(parent.manifest), len(sites))
        inherited = parent.weights | parent.training_weights
        for name, variable in (networks.variables() | networks.discriminator_variables()).items():
            if name in inherited:
                value = np.array(variable.numpy())
                value[: len(inherited[name])] = inherited[name]  # tensors with a row per site have grown
                variable.assign(value)
                # What defines styles stays as it is, so that the parent's saved styles keep their meaning.
                variable.trainable &= not name.startswith(("style_", "mapping"))
        networks.meet_sites([np.array([v.appearance for v in training if v.entry.site == site]) for site in new_sites])
        super().__init__(
            networks, config, sampler_for(training, sites, config, seed), sampler_for(validation, sites, config, 0)
        )
        self.held_out = [batch | self._rehearsal(step) for step, batch in enumerate(self.held_out)]

    def replica_batch(self, number: int, step: int) -> Batch:
        return super().replica_batch(number, step) | self._rehearsal(number)

    def _rehearsal(self, step: int) -> Batch:
        """Old sites to translate to. Simulated scanners stand in for their scans, which are not at hand."""
        rng = np.random.default_rng([self.training.seed, 2, step])
        return {"old_style": self.old_styles[rng.integers(len(self.old_styles), size=self.config.batch)]}

    def further_losses(self, batch: Tensors, own: Tensor, redraw: Callable[[Tensor], Tensor]) -> dict[str, Tensor]:
        style = batch["old_style"]
        slabs = flat(batch["input"])
        parents = self.parent.translate(slabs, tf.stop_gradient(own), self.per_crop(style), tissues_of(batch))
        return {"distillation": losses.distillation(redraw(style), parents, self.emphasis)}
