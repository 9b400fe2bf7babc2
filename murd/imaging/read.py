"""Reading a scan into one orientation, with everything needed to put it back."""

import math
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.orientations import apply_orientation, inv_ornt_aff, io_orientation
from nibabel.spatialimages import SpatialImage

from murd.errors import MurdError, first_line
from murd.files import PathLike

Source = PathLike | SpatialImage
IMAGE_SUFFIXES = (".nii", ".nii.gz", ".mgz", ".mgh", ".hdr")
MAX_VOXELS = 2**31
_MILLIMETRES = {"meter": 1000.0, "micron": 0.001}


@dataclass(frozen=True)
class Scan:
    """Voxels with axes closest to right, anterior, superior, whatever their order on disk."""

    name: str
    data: np.ndarray
    affine: np.ndarray  # of `data`, in millimetres
    original: Any  # the nibabel image, for its header
    orientation: np.ndarray  # from the stored axes to those of `data`

    @property
    def spacing(self) -> np.ndarray:
        # Rounded, so that the storage order's float error cannot change a grid's size.
        return np.linalg.norm(self.affine[:3, :3], axis=0).round(4)


def source_name(source: object) -> str:
    if isinstance(source, SpatialImage):
        return source.get_filename() or "the image in memory"
    return str(source)


def read_scan(source: Source) -> Scan:
    """Read a 3D image as float32. Voxels that are not finite become zero."""
    name = source_name(source)
    image = _open(source)
    shape = _volume_shape(image, name)
    affine = _affine_in_mm(image, name)
    try:
        stored = np.asarray(image.dataobj, dtype=np.float32).reshape(shape)
    except Exception as error:  # each format and compressor has its own exceptions
        raise MurdError(f"{name} is truncated or damaged ({first_line(error)}). Copy or convert it again.") from error
    orientation = io_orientation(affine)
    data = np.array(apply_orientation(stored, orientation), order="C")
    data[~np.isfinite(data)] = 0
    if not data.any():
        raise MurdError(f"{name} is empty: every voxel is zero or not a number.")
    return Scan(name, data, affine @ inv_ornt_aff(orientation, shape), image, orientation)


def list_sources(sources: object) -> list[Source]:
    """One scan, a folder of scans or a collection of either, as a flat list."""
    if isinstance(sources, SpatialImage):
        return [sources]
    if isinstance(sources, str | os.PathLike):
        if not os.path.isdir(sources):
            return [sources]
        files = sorted(Path(sources).iterdir())
        found: list[Source] = [f for f in files if f.name.lower().endswith(IMAGE_SUFFIXES) and f.name[0] != "."]
        if not found:
            raise MurdError(f"The folder {sources} holds no scans ({', '.join(IMAGE_SUFFIXES)}).")
        return found
    if isinstance(sources, np.ndarray | bytes) or not hasattr(sources, "__iter__"):
        raise _not_a_scan(sources)
    return [source for item in sources for source in list_sources(item)]


def _not_a_scan(source: object) -> MurdError:
    return MurdError(f"A scan is a file path or a nibabel image; received {type(source).__name__}.")


def _open(source: Source) -> Any:
    if isinstance(source, SpatialImage):
        return source
    if not isinstance(source, str | os.PathLike):
        raise _not_a_scan(source)
    path = Path(source).expanduser()
    if not path.exists():
        raise MurdError(f"{source} does not exist. Check the path.")
    if path.is_dir():
        raise MurdError(f"{source} is a folder. Give one image file.")
    try:
        image = nib.load(path, mmap=False)
    except Exception as error:  # as above
        raise MurdError(f"{source} is not a readable NIfTI, Analyze or MGH image ({first_line(error)}).") from error
    if not isinstance(image, SpatialImage):
        raise MurdError(f"{source} holds a {type(image).__name__}, not a volume.")
    return image


def _volume_shape(image: Any, name: str) -> tuple[int, ...]:
    shape = tuple(int(n) for n in image.shape)
    size = "×".join(map(str, shape))
    if math.prod(shape) > MAX_VOXELS:
        raise MurdError(f"{name} claims {size} voxels, above the limit of {MAX_VOXELS:,}. Its header may be damaged.")
    if math.prod(shape) <= 0:
        raise MurdError(f"{name} is empty: its shape is {size}.")
    if len(shape) < 3 or min(shape[:3]) < 2:
        raise MurdError(f"{name} is a 2D image ({size}). Give a 3D scan.")
    if math.prod(shape[3:]) > 1:
        raise MurdError(f"{name} is a 4D series ({size}). Give one 3D volume.")
    if image.get_data_dtype().kind not in "buif":
        raise MurdError(f"{name} holds colour or complex voxels. Give a magnitude image.")
    return shape[:3]


def _affine_in_mm(image: Any, name: str) -> np.ndarray:
    if image.affine is None:
        raise MurdError(f"{name} has no affine, so its voxel size and orientation are unknown.")
    affine = np.array(image.affine, dtype=float)
    if hasattr(image.header, "get_xyzt_units"):
        unit = nib.nifti1.unit_codes.label.get(int(image.header["xyzt_units"]) % 8)
        affine[:3] *= _MILLIMETRES.get(str(unit), 1.0)
    if not np.isfinite(affine).all() or np.linalg.matrix_rank(affine[:3, :3]) < 3:
        raise MurdError(f"{name} has an affine with a zero or undefined voxel size. Repair its header.")
    return affine
