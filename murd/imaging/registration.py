"""Rigid registration of two scans of one person, by ANTs."""

import tempfile
from types import ModuleType

import numpy as np
from scipy import ndimage

from murd.errors import MurdError
from murd.quiet import silence


def import_ants() -> ModuleType:
    try:
        with silence():
            import ants
    except ImportError as error:
        raise MurdError('This needs ANTs. Install it with: pip install ".[all]" in the murd folder.') from error
    return ants


def find_rigid(fixed: np.ndarray, fixed_spacing: np.ndarray, moving: np.ndarray, moving_spacing: np.ndarray) -> np.ndarray:
    """The 4×4 matrix from voxels of `fixed` to voxels of `moving`. Both are brains with the same axis order."""
    ants = import_ants()
    images = [
        ants.from_numpy(np.asarray(data, np.float32), spacing=tuple(map(float, spacing)))
        for data, spacing in ((fixed, fixed_spacing), (moving, moving_spacing))
    ]
    with tempfile.TemporaryDirectory(prefix="murd-") as scratch:
        found = ants.registration(
            *images, "Rigid", outprefix=f"{scratch}/", random_seed=1, aff_random_sampling_rate=0.25,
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
