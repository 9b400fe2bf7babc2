"""Simulated people: the template's tissues, with their borders moved, as a simulated scanner would show them."""

from dataclasses import dataclass

import nibabel as nib
import numpy as np
from nibabel.affines import from_matvec
from scipy import ndimage

from murd.imaging.contrasts import T1W
from murd.imaging.grid import Regrid, apply_matrices, axis_matrix, linear, smooth
from murd.imaging.read import read_scan
from murd.imaging.template import TEMPLATE
from murd.learning.structural.simulator import MARGIN, Scanner

_VOXEL_MM = 1.5  # coarser than most T1w scans, which keeps the tutorial short
_TEMPLATE_SCALE = 1.07  # the template is larger than most brains
_WHITE_PERCENTILE = 85  # of the template's brain
_PADDING_MM = 10  # room for the bending
_BORDER_WIDTH = 0.11  # to each side of a border, in the template's intensity, so that voxels there mix two tissues
_FLUID, _GREY = 0.28, 0.68  # with white matter at 1, as in an ordinary T1w scan
_BEND_MM = 1.5  # the standard deviation of the shifts that make one person's shape differ from the next
_BEND_KNOTS = 5  # along each axis
_BIAS_PER_AXIS = 0.06  # the standard deviation of the gain's change from the centre to a side
_LESION_OFFSET_MM = (28, 22, 20)  # from the centre into the right frontal lobe
_LESION_LEVEL = 0.45  # between fluid and grey matter, as oedema is


@dataclass(frozen=True)
class Anatomy:
    """The borders are intensities of the template, with white matter at 1. Raising one shrinks the brighter tissue."""

    fluid_border: float
    white_border: float
    lesion_radius_mm: float


class BrainSimulator:
    def __init__(self) -> None:
        template = np.pad(read_scan(TEMPLATE).data, _PADDING_MM)
        grid = Regrid.covering(template.shape, np.ones(3), _VOXEL_MM * _TEMPLATE_SCALE)
        self._template = grid.forward(template / np.percentile(template[template > 0], _WHITE_PERCENTILE), linear)
        self._inside = grid.forward(template > 0, linear)

    def scan(self, anatomy: Anatomy, scanner: Scanner, rng: np.random.Generator) -> nib.Nifti1Image:
        """A stripped T1w brain, in whole numbers as a scanner writes them."""
        shape = self._inside.shape
        places = np.indices(shape, np.float32)
        from_centre_mm = (np.moveaxis(places, 0, -1) - np.array(shape) / 2) * _VOXEL_MM
        spread = [axis_matrix(_BEND_KNOTS, np.linspace(0, _BEND_KNOTS - 1, size), linear) for size in shape]
        for axis in places:
            axis += apply_matrices(rng.normal(0, _BEND_MM / _VOXEL_MM, (_BEND_KNOTS,) * 3).astype(np.float32), spread)
        bent, inside = (ndimage.map_coordinates(volume, places, order=1) for volume in (self._template, self._inside))

        borders = np.add.outer([anatomy.fluid_border, anatomy.white_border], [-_BORDER_WIDTH, _BORDER_WIDTH]).ravel()
        brain = np.interp(bent, borders, [_FLUID, _GREY, _GREY, 1])
        lesion = np.linalg.norm(from_centre_mm - _LESION_OFFSET_MM, axis=-1) < anatomy.lesion_radius_mm
        brain += smooth(lesion, np.ones(3)) * (_LESION_LEVEL - brain)

        _, noisy = scanner.scan(np.pad(brain, MARGIN)[None], 1 - _GREY, T1W, rng)
        bias = np.exp(from_centre_mm / from_centre_mm.max((0, 1, 2)) @ rng.normal(0, _BIAS_PER_AXIS, 3))
        affine = from_matvec(_VOXEL_MM * np.eye(3), from_centre_mm[0, 0, 0])
        image = nib.Nifti1Image(np.round(noisy[0] * bias * (inside > 0.5)).astype(np.int16), affine)
        image.set_qform(affine, "scanner")
        image.header.set_xyzt_units("mm")
        return image
