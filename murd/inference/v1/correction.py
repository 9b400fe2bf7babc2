"""How pipeline 1 finds a scan's brain and removes its bias field."""

from functools import partial

import numpy as np

from murd.imaging.mask import brain_mask
from murd.imaging.read import ImageLike, Scan
from murd.inference.inspection.anatomy import Anatomy
from murd.inference.inspection.mask_network import find_brain
from murd.inference.inspection.scan import Examination
from murd.inference.preprocess import Corrected, correct
from murd.store.released import FIRST_PIPELINE, FIRST_TISSUE_MODEL

MASK_MODEL: str = FIRST_PIPELINE["mask"]
# Histogram blur (log intensity) and stiffness. A wide blur needs a stiff field, or grey matter is pulled to white.
BIAS_STAGES = ((0.15, 7.5e-3), (0.07, 1.5e-3), (0.035, 5e-4), (0.03, 2.7e-4), (0.025, 1.8e-4))


def correct_scan(
    scan: Scan, mask: np.ndarray | None = None, anatomy: Anatomy | None = None, *, mask_model: str = MASK_MODEL
) -> Corrected:
    """Find the brain of a magnitude image unless `mask` is given, and remove the bias field. `anatomy` has no say."""
    if mask is None:
        mask = brain_mask(scan, partial(find_brain, model=mask_model))
    return correct(scan, mask, BIAS_STAGES)


def read_corrected(image: ImageLike, mask: ImageLike | None = None) -> Corrected:
    """Read, inspect and preprocess a scan, where there is no model yet or there are several."""
    return Examination(image, mask).corrected(correct_scan, FIRST_TISSUE_MODEL)
