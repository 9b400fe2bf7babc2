"""Rigid registration of two scans of one person, by ANTs."""

import numpy as np
from scipy import ndimage

from murd.imaging.ants_tools import ants_image, import_ants, own_temporary_files

LEAST_CORRELATION = 0.7  # below this, two aligned brains are not the same person's


def find_rigid(
    fixed: np.ndarray, fixed_spacing: np.ndarray, moving: np.ndarray, moving_spacing: np.ndarray
) -> np.ndarray:
    """The 4×4 matrix from voxels of `fixed` to voxels of `moving`. Both are brains with the same axis order."""
    ants = import_ants()
    with own_temporary_files():
        found = ants.registration(
            ants_image(fixed, fixed_spacing), ants_image(moving, moving_spacing), "Rigid",
            aff_iterations=(200, 100, 30), aff_shrink_factors=(6, 3, 2), aff_smoothing_sigmas=(2, 1, 0),
        )  # fmt: skip
        transform = ants.read_transform(found["fwdtransforms"][0])
    turn, shift, centre = transform.parameters[:9].reshape(3, 3), transform.parameters[9:], transform.fixed_parameters
    in_mm = np.eye(4)
    in_mm[:3, :3], in_mm[:3, 3] = turn, shift + centre - turn @ centre
    return np.diag([*(1 / moving_spacing), 1]) @ in_mm @ np.diag([*fixed_spacing, 1])


def move(moving: np.ndarray, matrix: np.ndarray, shape: tuple[int, ...], order: int = 3) -> np.ndarray:
    """`moving` on the fixed grid. Cubic splines blur less than linear interpolation; order 0 is for labels."""
    return ndimage.affine_transform(np.asarray(moving, np.float32), matrix, output_shape=shape, order=order)
