"""How pipeline 2 prepares a scan: by its tissues, and in the standard tone."""

from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar

import numpy as np

from murd.imaging.appearance import LEVELS, TEXTURE, measure_stack
from murd.imaging.mask import stripped_or_found
from murd.imaging.read import Scan
from murd.imaging.slices import Stack
from murd.imaging.tissues import Tissue
from murd.inference.inspection.anatomy import Anatomy
from murd.inference.preparer import Preparer
from murd.inference.preprocess import Corrected, Prepared, check_brain, remove_bias
from murd.inference.v1.correction import correct_scan
from murd.inference.v2.anchors import find_anchors
from murd.inference.v2.description import describe_scan
from murd.inference.v2.tone import ToneCurve


class AnchoredPreparer(Preparer):
    # What the content encoder is told of.
    mapped_tissues: ClassVar[Sequence[Sequence[Tissue]]] = (
        (Tissue.WHITE_MATTER, Tissue.CEREBELLAR_WHITE_MATTER, Tissue.BRAINSTEM),
        (Tissue.CAUDATE, Tissue.PUTAMEN, Tissue.PALLIDUM, Tissue.THALAMUS),
        (Tissue.CEREBELLAR_CORTEX,),
    )

    def correct(self, scan: Scan, mask: np.ndarray | None, anatomy: Anatomy | None) -> Corrected:
        """Where no human brain was recognised, as in a phantom, only intensity is left to go by, as in pipeline 1."""
        if anatomy is None:
            return correct_scan(scan, mask)
        if mask is None:
            mask = stripped_or_found(scan, anatomy.tissues.mask_on_scan)
        check_brain(scan, mask)
        anchors, white = find_anchors(anatomy, self.blueprint.contrast, self.mapped_tissues)
        return replace(remove_bias(scan, mask, anatomy.bias.times(white)), anchors=anchors)

    def describe(self, corrected: Corrected) -> tuple[Prepared, np.ndarray]:
        return describe_scan(corrected, self.blueprint.voxel_mm, self.blueprint.contrast)

    def remeasure(self, stack: Stack, appearance: np.ndarray) -> np.ndarray:
        """In the standard tone, only texture can be measured again."""
        return np.concatenate([appearance[: len(LEVELS)], measure_stack(stack, self.blueprint.contrast)[TEXTURE]])

    def tone(self, corrected: Corrected, appearance: np.ndarray) -> ToneCurve:
        return ToneCurve.from_standard(appearance[: len(LEVELS)], self.blueprint.contrast, corrected.anchored)
