"""Reading a scan into one orientation, with everything needed to put it back."""

import math
import os
from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.orientations import apply_orientation, inv_ornt_aff, io_orientation
from nibabel.spatialimages import SpatialImage
from numpy.typing import ArrayLike

from murd._utils.files import PathLike, real_path
from murd.errors import MurdError, first_line, warn
from murd.imaging.formats import check_size, is_marked, open_image
from murd.imaging.grid import reordered
from murd.imaging.in_memory import as_nibabel, is_in_memory, is_usable, name_in_memory
from murd.imaging.memory import check_memory, within_memory

# A type checker cannot be told of the other libraries' images that `as_nibabel` takes.
ImageLike = PathLike | SpatialImage | tuple[ArrayLike, ArrayLike]
Scans = ImageLike | Iterable[ImageLike]  # a path may be a folder of them
NO_ORIENTATION = "records no orientation"  # in the warning about it
_RESCALED_BY_REGISTRATION = 0.2  # an sform to a template may differ so much in voxel size from the qform
_MILLIMETRES = {"meter": 1000.0, "micron": 0.001}


@dataclass(frozen=True)
class Original:
    """An image as it was stored, without its voxels. An unusable sform or qform has given way to the other."""

    shape: tuple[int, ...]
    affine: np.ndarray
    header: Any
    has_orientation: bool = True  # otherwise the directions in `affine` are only a convention


@dataclass(frozen=True)
class Scan:
    """Voxels with axes closest to right, anterior, superior, whatever their order on disk."""

    name: str
    data: np.ndarray  # a series has a fourth axis
    affine: np.ndarray  # of `data`, in millimetres
    original: Original
    orientation: np.ndarray  # from the stored axes to those of `data`

    @property
    def spacing(self) -> np.ndarray:
        # Rounded, so that the storage order's float error cannot change a grid's size.
        return np.linalg.norm(self.affine[:3, :3], axis=0).round(4)


def image_name(given: object) -> str:
    return name_in_memory(given) if is_in_memory(given) else str(given)


def path_of(given: ImageLike) -> Path | None:
    """The file that an image is read from, if any."""
    name = given.get_filename() if isinstance(given, SpatialImage) else given
    return real_path(name) if isinstance(name, str | os.PathLike) else None


def open_given(given: ImageLike) -> AbstractContextManager[Any]:
    """As a nibabel image."""
    return open_image(real_path(given)) if isinstance(given, str | os.PathLike) else nullcontext(as_nibabel(given))


def read_scan(given: ImageLike, *, series: bool = False) -> Scan:
    """Read a 3D image as float32; with `series`, a 4D one too. Voxels that are not finite become zero."""
    name = image_name(given)
    with within_memory(name), open_given(given) as image:
        shape = _shape(image, name, series)
        check_memory(shape, name)
        original = _original(image, name)
        affine = _affine_in_mm(original, name)
        try:
            stored = np.asarray(image.dataobj).reshape(shape, order="F")
        except MemoryError:
            raise
        except Exception as error:  # each format and compressor has its own exceptions
            message = f"{name} is truncated or damaged ({first_line(error)}). Copy or convert it again."
            raise MurdError(message) from error
    orientation = io_orientation(affine)
    with within_memory(name), np.errstate(over="ignore"):
        data = reordered(apply_orientation(stored, orientation), np.float32)
        if stored.dtype.kind == "f" and not (finite := np.isfinite(data)).all():
            data[~finite] = 0
    if not data.any():
        raise MurdError(f"{name} is empty: every voxel is zero, not a number, or beyond the range of float32.")
    regridded_by_murd = isinstance(given, SpatialImage) and is_marked(given.header) and not given.get_filename()
    if not original.has_orientation and not regridded_by_murd:
        warn(
            f"{name} {NO_ORIENTATION}, so its slices are taken to be axial. If they are not, the result is "
            "unreliable. Convert the scan again from its source, or set its sform."
        )
    return Scan(name, data, affine @ inv_ornt_aff(orientation, shape), original, orientation)


def _shape(image: Any, name: str, series: bool) -> tuple[int, ...]:
    shape = tuple(int(n) for n in image.shape)
    check_size(shape, name)
    size = "×".join(map(str, shape))
    volumes = math.prod(shape[3:])
    if len(shape) < 3 or min(shape[:3]) < 2:
        raise MurdError(f"{name} is a 2D image ({size}). Give a 3D scan.")
    if volumes > 1 and not series:
        raise MurdError(f"{name} is a 4D series ({size}). Give one 3D volume.")
    if image.get_data_dtype().kind not in "buif":
        raise MurdError(f"{name} holds colour or complex voxels. Give a magnitude image.")
    return (*shape[:3], volumes) if volumes > 1 else shape[:3]


def _original(image: Any, name: str) -> Original:
    if image.affine is None:
        raise MurdError(f"{name} has no affine, so its voxel size and orientation are unknown.")
    affine = np.array(image.affine, dtype=float)
    header = image.header
    if isinstance(header, nib.Nifti1Header):
        affine, header = _settle_forms(affine, header, name)
    return Original(image.shape, affine, header, _has_orientation(image))


def _has_orientation(image: Any) -> bool:
    header = image.header
    if isinstance(header, nib.Nifti1Header):
        return bool(header["qform_code"] or header["sform_code"])
    if not isinstance(header, nib.AnalyzeHeader):
        return True
    # Analyze has none, unless SPM's .mat file or the caller gave an affine.
    matrix_file = getattr(image.file_map.get("mat"), "filename", None)
    return bool(matrix_file and os.path.isfile(matrix_file)) or not np.allclose(image.affine, header.get_best_affine())


def _affine_in_mm(original: Original, name: str) -> np.ndarray:
    affine = original.affine.copy()
    if isinstance(original.header, nib.Nifti1Header):
        unit = nib.nifti1.unit_codes.label.get(int(original.header["xyzt_units"]) % 8)  # the rest is the unit of time
        affine[:3] *= _MILLIMETRES.get(str(unit), 1.0)
    if not is_usable(affine):
        raise MurdError(f"{name} has an affine with a zero or undefined voxel size. Repair its header.")
    return affine


def _settle_forms(affine: np.ndarray, header: Any, name: str) -> tuple[np.ndarray, Any]:
    """The sform, as in nibabel and FSL, unless only the qform is usable; and the header without an unusable form."""
    try:
        qform = header.get_qform()
    except (ValueError, nib.spatialimages.HeaderDataError):
        qform = np.full((4, 4), np.nan)
    header = header.copy()
    if not is_usable(qform):
        if is_usable(affine):
            header.set_qform(affine, code=0)
    elif not is_usable(affine):
        if header["qform_code"]:
            header.set_sform(qform, code=0)
            affine = qform
    elif header["qform_code"] and header["sform_code"] and not _agree(affine, qform):
        warn(f"The qform and sform of {name} disagree on orientation or voxel size. The sform is used; both are kept.")
    return affine, header


def _agree(sform: np.ndarray, qform: np.ndarray) -> bool:
    sizes = [np.linalg.norm(form[:3, :3], axis=0) for form in (sform, qform)]
    same_sizes = np.allclose(sizes[0], sizes[1], rtol=_RESCALED_BY_REGISTRATION)
    return same_sizes and np.array_equal(io_orientation(sform), io_orientation(qform))
