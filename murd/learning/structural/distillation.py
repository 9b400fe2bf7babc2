"""The frozen parent of a fine-tuned model, which lends its weights and then holds the old sites in place."""

import numpy as np

from murd.inference.engine import restore_networks
from murd.learning.structural.sampling import Batch
from murd.networks.base import Murd
from murd.store.folder import SITE_STYLES, StoredModel

_DEFINING_STYLES = ("style_", "mapping")  # the modules that stay as they are, so that saved styles keep their meaning


class Parent:
    def __init__(self, stored: StoredModel) -> None:
        self.networks = restore_networks(stored)
        self.sites = [site["name"] for site in stored.manifest["sites"]]
        self._weights = stored.weights | stored.training_weights

    def hand_down(self, child: Murd) -> None:
        """Give the parent's weights to networks that have further sites."""
        for name, variable in (child.variables() | child.discriminator_variables()).items():
            if name in self._weights:
                value = np.array(variable.numpy())
                value[: len(self._weights[name])] = self._weights[name]  # tensors with a row per site have grown
                variable.assign(value)
                variable.trainable &= not name.startswith(_DEFINING_STYLES)

    def rehearsal(self, seed: int, step: int, scans: int) -> Batch:
        """An old site for each scan of a batch to go to. Simulated scanners stand in for those sites' own scans."""
        styles = self._weights[SITE_STYLES]
        return {"old_style": styles[np.random.default_rng([seed, 2, step]).integers(len(styles), size=scans)]}
