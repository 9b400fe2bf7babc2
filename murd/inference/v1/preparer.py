"""How pipeline 1 prepares a scan: by its intensities alone, and in its own tone."""

import numpy as np

from murd.imaging.appearance import measure_stack
from murd.imaging.read import Scan
from murd.imaging.slices import Stack
from murd.inference.inspection.anatomy import Anatomy
from murd.inference.preparer import Preparer
from murd.inference.preprocess import Corrected, Prepared, prepare
from murd.inference.v1.correction import correct_scan


class IntensityPreparer(Preparer):
    def correct(self, scan: Scan, mask: np.ndarray | None, anatomy: Anatomy | None) -> Corrected:
        return correct_scan(scan, mask, mask_model=self.blueprint.pipeline["mask"])

    def describe(self, corrected: Corrected) -> tuple[Prepared, np.ndarray]:
        prepared = prepare(corrected, self.blueprint.voxel_mm)
        return prepared, measure_stack(prepared.stack, self.blueprint.contrast)

    def remeasure(self, stack: Stack, appearance: np.ndarray) -> np.ndarray:
        return measure_stack(stack, self.blueprint.contrast)
