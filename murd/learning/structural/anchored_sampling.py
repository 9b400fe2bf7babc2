"""Training batches in the standard tone, with tissue maps."""

from dataclasses import replace

import numpy as np

from murd.imaging.appearance import LEVELS, TEXTURE
from murd.learning.structural.anatomy import add_vessels, vary_anatomy
from murd.learning.structural.cohort import PreparedScan
from murd.learning.structural.sampling import Batch, Sampler, Shown
from murd.learning.structural.simulator import MARGIN, Scanner, thicken

_NO_MAPS = 0.1  # how often the tissues are not known, as in a phantom
_VESSELS = 0.15  # how often a person has bright vessels
_TONE_LEFT = 0.5  # the power of a scanner's gains that is left, since the standard tone is never hit exactly
_EXTREME = 0.12  # how often a scanner is made more extreme: edge enhancement, or the noise of low contrast


class AnchoredSampler(Sampler):
    """The two scanners differ only in texture, and the goal keeps as much of the input's noise as the target has."""

    other_person = 0.0  # it would teach the generator to go only part of the way

    def extras(self, scan: PreparedScan, places: np.ndarray, rng: np.random.Generator) -> Batch:
        stack = scan.stack
        cut = self.slabbing
        middles = cut.depth // 2 + cut.stride * np.arange(cut.trained_together)
        slices = stack.neighbours(places[:, 0], self.depth)[:, middles]
        assert stack.tissues is not None
        maps = np.stack([self.windows(tissue, slices, places) for tissue in stack.tissues], -1)
        return {"tissues": maps[:, :, MARGIN:-MARGIN, MARGIN:-MARGIN] * (rng.random() > _NO_MAPS)}

    def draw_scanners(self, rng: np.random.Generator) -> list[Scanner]:
        scanners = [s.extreme(rng) if rng.random() < _EXTREME else s for s in super().draw_scanners(rng)]
        gains = {name: getattr(scanners[1], name) ** _TONE_LEFT for name in ("grey_gain", "fluid_gain", "bright_gain")}
        return [replace(scanner, white_level=1.0, **gains) for scanner in scanners]

    def simulate(
        self,
        scan: PreparedScan,
        blocks: np.ndarray,
        core: np.ndarray,
        scanners: list[Scanner],
        thickness: int,
        rng: np.random.Generator,
    ) -> list[Shown]:
        grey_step = abs(scan.contrast.standard.cortex - 1)
        varied = vary_anatomy(thicken(blocks, thickness) if thickness else blocks, grey_step, scan.contrast, rng)
        if rng.random() < _VESSELS:
            varied = add_vessels(varied, rng)
        by_scanner, changes = self.scan_and_measure(blocks, varied, core, scanners, grey_step, scan.contrast, rng)
        shown = []
        for here, there in ((0, 1), (1, 0)):
            clean, noisy = by_scanner[here]
            kept = min(scanners[here].noise / scanners[there].noise, 1) if scanners[there].noise else 0
            goal = clean + kept * (by_scanner[there][1] - by_scanner[there][0])
            shown.append((goal, noisy, scan.appearance + np.pad(changes[here, TEXTURE], (len(LEVELS), 0))))
        return shown
