"""How pipeline 2 finds a scan's brain and removes its bias field: both from the tissues."""

from dataclasses import replace

import numpy as np

from murd.imaging.contrasts import T1W, Contrast
from murd.imaging.mask import stripped_or_found
from murd.imaging.read import Scan
from murd.inference.inspection.anatomy import Anatomy
from murd.inference.preprocess import Corrected, check_brain, remove_bias
from murd.inference.v1 import correction as first
from murd.inference.v2.anchors import find_anchors


def correct_scan(scan: Scan, mask: np.ndarray | None, anatomy: Anatomy | None, contrast: Contrast = T1W) -> Corrected:
    """Where no human brain was recognised, as in a phantom, only intensity is left to go by, as in pipeline 1."""
    if anatomy is None:
        return first.correct_scan(scan, mask)
    if mask is None:
        mask = stripped_or_found(scan, anatomy.tissues.mask_on_scan)
    check_brain(scan, mask)
    anchors, white = find_anchors(anatomy, contrast)
    return replace(remove_bias(scan, mask, anatomy.bias.times(white)), anchors=anchors)
