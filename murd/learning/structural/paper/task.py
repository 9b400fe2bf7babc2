"""The `paper` networks as a task, scored by how close their outputs come to the target site."""

from functools import cached_property

import numpy as np

from murd.imaging.appearance import measure
from murd.learning.structural.cohort import PreparedScan
from murd.learning.structural.murd_task import MurdTask
from murd.learning.structural.paper.objective import PaperObjective
from murd.learning.structural.paper.sampling import augment
from murd.learning.structural.simulator import trim
from murd.networks.backend import tf
from murd.networks.base import Tensor

_VOXELS_SCORED = 64 * 32**2  # of each scan; in fewer, a change of tone or noise is lost in the measures' own error
_SCANS_SCORED = 3  # of each site, at most
_POWERS_SCORED = (0.4, 0.65)  # a few random scanners may well include none of low contrast
_SITE_FREE = -1


class PaperTask(MurdTask):
    objective_class = PaperObjective
    paces = (1.0, 1.6)  # the discriminators must keep ahead, since nothing else tells the generator what a site is
    discriminator_beta1 = 0.5
    validation_steps = 2000  # ten validations would lie hours apart

    def validate(self) -> dict[str, float]:
        """The losses cannot be the score, since an autoencoder that ignores the style has the lowest.

        It is how far scans lie from a site's mean appearance once they are sent there, as users send them. The unit is
        a typical difference between scanners. No gradient comes from these measures.
        """
        goals = []
        for site, scans in self.training.by_site.items():
            style = np.mean([self._styles(*self._crops(scan))[site] for scan in scans[:_SCANS_SCORED]], 0)
            goals.append((style, np.mean([scan.appearance for scan in scans], 0)))
        before, after = list[float](), list[float]()
        for crops, core, unseen in self._scored:
            own = self._styles(crops, core)[_SITE_FREE]
            for style, wanted in goals:
                for distances, found in ((before, crops), (after, self._sent(crops, own, style).numpy())):
                    distances.append(np.sqrt(np.mean((self._measure(found, core) + unseen - wanted) ** 2)))
        return super().validate() | {"distance_before": float(np.mean(before)), "score": float(np.mean(after))}

    @cached_property
    def _scored(self) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Crops of held-out scans, as they are and as on other scanners, with what crops miss of the whole scan."""
        rng = np.random.default_rng(0)
        scored = []
        for scans in self.validation.by_site.values():
            for scan in scans[:_SCANS_SCORED]:
                crops, core = self._crops(scan)
                unseen = scan.appearance - self._measure(crops, core)
                versions = [crops, augment(crops, rng), *(crops**power for power in _POWERS_SCORED)]
                scored += [(version.astype(np.float32), core, unseen) for version in versions]
        return scored

    def _crops(self, scan: PreparedScan) -> tuple[np.ndarray, np.ndarray]:
        places = self.training.places(scan, -(-_VOXELS_SCORED // self.config.crop**2), np.random.default_rng(0))
        blocks, core = self.training.cut(scan, places)
        return self.training.slabs(trim(blocks)).astype(np.float32), core.astype(np.float32)

    def _measure(self, crops: np.ndarray, core: np.ndarray) -> np.ndarray:
        return measure(crops[None], core[None], self.networks.contrast)[0]

    @tf.function(autograph=False)
    def _styles(self, crops: Tensor, core: Tensor) -> Tensor:
        return self.networks.style_encoder(self.networks.describe(crops[None], core[None]))[0]

    @tf.function(autograph=False)
    def _sent(self, crops: Tensor, own: Tensor, style: Tensor) -> Tensor:
        return self.networks.translate(crops, *(tf.repeat(one[None], crops.shape[0], 0) for one in (own, style)))
