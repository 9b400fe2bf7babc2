"""Batches of real crops, each with its site. No crop comes with a second scan of its anatomy."""

import numpy as np

from murd.learning.structural.sampling import Batch, Sampler, collate
from murd.learning.structural.simulator import trim

_AUGMENTED = 0.7  # the share of scans that stand in for other scanners, which the site-free head must serve
# The least and the most power to which such a scan is raised. Most lower its contrast, which is the harder to undo.
# The networks fall short near the ends of this range, so it goes well beyond real scanners.
_POWERS = (0.25, 1.7)
_NOISE_RANGE = (-0.03, 0.07)  # of white matter; a draw below zero adds none
_DARKEST_TISSUE = 0.1  # of white matter; the empty background stays without noise


class PaperSampler(Sampler):
    """`own_head` says which head of the style encoder a scan takes. `as_scanned` is the input before `augment`."""

    def batch(self, step: int) -> Batch:
        if self.config.weights.travelling:  # a user has asked for the eighth loss, whose scanners belong to no site
            batch = super().batch(step)
            site_free = np.eye(self.site_count + 1, dtype=np.float32)[[-1] * self.config.batch]
            return batch | {"own_head": site_free}
        rng = np.random.default_rng([self.seed, 0, step])
        return collate([self._source(rng) for _ in range(self.config.batch)])

    def _source(self, rng: np.random.Generator) -> Batch:
        site, scan = self.draw_scan(rng)
        blocks, core = self.cut(scan, self.places(scan, self.config.crops_per_scan, rng))
        crops = self.slabs(trim(blocks))
        augmented = rng.random() < _AUGMENTED
        return {
            "input": augment(crops, rng) if augmented else crops,
            "core": core,
            "own_site": np.eye(self.site_count)[site],
            "own_head": np.eye(self.site_count + 1)[-1 if augmented else site],
            "as_scanned": crops,
            "appearance": scan.appearance,
        }


def augment(crops: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """In another tone, and perhaps noisier. No loss compares an output with the crops as they were."""
    toned = crops ** np.exp(rng.uniform(*np.log(_POWERS)))
    noise = max(rng.uniform(*_NOISE_RANGE), 0) * rng.standard_normal(crops.shape, np.float32)
    return np.abs(toned + noise * np.minimum(toned / _DARKEST_TISSUE, 1))
