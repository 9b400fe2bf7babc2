"""The `paper` networks as a task, scored by how close their outputs come to the target site."""

import numpy as np

from murd.imaging.appearance import measure
from murd.learning.structural.murd_task import MurdTask
from murd.learning.structural.objective import HARMONIZED
from murd.learning.structural.paper.objective import PaperObjective
from murd.learning.structural.sampling import Batch


class PaperTask(MurdTask):
    objective_class = PaperObjective
    paces = (1.0, 1.6)  # the discriminators must keep ahead, since nothing else tells the generator what a site is
    discriminator_beta1 = 0.5
    validation_steps = 2000  # ten validations would lie hours apart

    def validate(self) -> dict[str, float]:
        """The losses cannot be the score, since an autoencoder that ignores the style has the lowest."""
        before = [self._distances(batch, batch["input"]) for batch in self.held_out]
        after = [self._distances(batch, self.inspect(batch)[1][HARMONIZED].numpy()) for batch in self.held_out]
        return super().validate() | {"distance_before": float(np.mean(before)), "score": float(np.mean(after))}

    def _distances(self, batch: Batch, crops: np.ndarray) -> np.ndarray:
        """How far each scan lies from its target site's mean appearance, if its crops look like these.

        The unit is a typical difference between scanners. No gradient comes from these measures.
        """
        groups = [self.training.by_site[site] for site in batch["site"].argmax(1)]
        wanted = [np.mean([scan.appearance for scan in group], 0) for group in groups]
        sent = slice(len(groups))
        as_scanned = batch["as_scanned"][sent]
        crops = crops.reshape(-1, *as_scanned.shape[1:])[sent]
        # A few crops measure a scan poorly, but they measure a change to it well.
        old, new = (measure(x, batch["core"][sent], self.networks.contrast) for x in (as_scanned, crops))
        return np.sqrt(np.mean((batch["appearance"][sent] + new - old - wanted) ** 2, 1))
