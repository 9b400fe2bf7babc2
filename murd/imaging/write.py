"""Putting voxels back in a scan's own storage order and header, and on disk."""

import itertools
import math
import os
import shutil
from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path

import nibabel as nib
import numpy as np
from isal import igzip
from nibabel.orientations import apply_orientation, axcodes2ornt, inv_ornt_aff, ornt_transform

from murd._utils.files import PathLike, atomic, real_path, refuse_overwrite, refuse_special_file, same_file
from murd.errors import MurdError, warn
from murd.imaging.formats import OUTPUT_MARK, files_of, is_marked, read_nifti_header
from murd.imaging.grid import reordered
from murd.imaging.read import Scan, read_scan

_SAME_PLACE_MM = 1e-3  # a header holds its affine as float32
_GEOMETRY_FIELDS = (
    *("pixdim", "xyzt_units", "dim_info", "qform_code", "sform_code", "srow_x", "srow_y", "srow_z"),
    *("quatern_b", "quatern_c", "quatern_d", "qoffset_x", "qoffset_y", "qoffset_z"),
)


def like_scan(scan: Scan, data: np.ndarray) -> nib.Nifti1Image:
    """`data`, given on the grid of `scan.data`, with the input's shape, affine, qform and sform, marked as ours."""
    original = scan.original
    stored = _storage_order(scan, data)
    if stored.size == math.prod(original.shape):
        stored = stored.reshape(original.shape)  # with any trailing axes of length 1
    if not isinstance(original.header, nib.Nifti1Header):
        image = nib.Nifti1Image(stored, original.affine)
        image.header.set_xyzt_units("mm")
        image.header["descrip"] = OUTPUT_MARK
        # Without a code, NIfTI puts the origin at the centre. One that SPM set elsewhere needs the sform.
        if not original.has_orientation and np.allclose(image.header.get_base_affine(), original.affine):
            image.header["sform_code"] = 0
        return image
    # A fresh header, because the input's scale factor and display range do not describe the output.
    header = nib.Nifti1Header()
    header["descrip"] = OUTPUT_MARK
    header.set_data_shape(stored.shape)
    header.set_data_dtype(stored.dtype)
    for field in _GEOMETRY_FIELDS:
        header[field] = original.header[field]
    affine = original.affine
    if not original.has_orientation:
        affine = header.get_best_affine()  # given any other, nibabel would write it as a real sform
    elif isinstance(original.header, nib.Nifti2Header) and np.allclose(affine, original.header.get_best_affine()):
        affine = header.get_best_affine()  # rounded to float32, or nibabel would see a conflict and rewrite both forms
    return nib.Nifti1Image(stored, affine, header)


def on_other_grid(scan: Scan, data: np.ndarray, to_scan: np.ndarray) -> nib.Nifti1Image:
    """`data` in the scan's storage order and spaces. The matrix `to_scan` takes its voxels to those of `scan.data`."""
    old = like_scan(scan, np.zeros(scan.data.shape[:3], np.uint8))
    stored = _storage_order(scan, data)
    step = (
        inv_ornt_aff(scan.orientation, old.shape)
        @ to_scan
        @ np.linalg.inv(inv_ornt_aff(scan.orientation, stored.shape))
    )
    image = nib.Nifti1Image(stored, old.affine @ step)
    image.header["xyzt_units"] = old.header["xyzt_units"]
    image.header["descrip"] = OUTPUT_MARK
    if old.header["qform_code"] or old.header["sform_code"]:
        image.set_qform(old.get_qform() @ step, int(old.header["qform_code"]))
        image.set_sform(old.get_sform() @ step, int(old.header["sform_code"]))
    else:
        image.header["sform_code"] = 0
    return image


def _storage_order(scan: Scan, data: np.ndarray) -> np.ndarray:
    turned = apply_orientation(data, ornt_transform(axcodes2ornt("RAS"), scan.orientation))
    return reordered(turned.T, data.dtype).T  # in the file's own order, which is quick to write


def check_image_name(path: PathLike) -> None:
    if not str(path).lower().endswith((".nii", ".nii.gz")):
        raise MurdError(f"Cannot write {path}: an output image's name must end in .nii or .nii.gz.")


def check_outputs(outputs: Sequence[PathLike | None], inputs: Sequence[PathLike | None]) -> None:
    """Refuse, before any work, image names that cannot be written or that would replace an input or each other."""
    wanted = [path for path in outputs if path is not None]
    given = [path for path in inputs if path is not None]
    parts = [file for path in given for file in files_of(real_path(path))]
    for index, path in enumerate(wanted):
        refuse_overwrite(path, [*given, *parts])
        check_image_name(path)
        refuse_special_file(path)
        if os.path.isdir(real_path(path)):
            raise MurdError(f"Cannot write {path}: it is a folder. Give the name of a file.")
        if any(same_file(path, earlier) for earlier in wanted[:index]):
            raise MurdError(f"Two outputs would both be written to {path}. Give each its own name.")


def check_replaceable(path: PathLike, output: nib.Nifti1Image | None = None) -> None:
    """Refuse to replace a file that may be a user's scan, as when `raw/*.nii` expands to two names.

    A file may be replaced if it is empty or is marked as ours. So may one that is what murd 0.1 would have written for
    `output`; but since a user's scan can be just that, a copy of it is set aside. --overwrite skips all of this.

    Args:
        path: Where `output` is to go.
        output: The 3D or 4D image to be written. Without it, before the work, only what can be no output is refused.
    """
    place = real_path(path)
    refuse_special_file(path)
    if is_dispensable(place):
        return
    header = read_nifti_header(place)
    if header is None or not _is_unmarked_output(place, header, output):
        raise MurdError(
            f"{path} exists, and murd did not write it. Choose another name for the output, or give --overwrite."
        )
    if output is not None:
        set_aside(place)


def is_dispensable(path: Path) -> bool:
    """Whether nothing is there, or only an empty file or an image that murd marked as its own."""
    if not os.path.lexists(path) or (path.is_file() and path.stat().st_size == 0):
        return True
    return is_marked(read_nifti_header(path))


def set_aside(path: Path) -> None:
    """Keep a copy of a file that is about to be replaced, under a name that no folder's listing takes for a scan."""
    names = (path.with_name(f"{path.name}.bak{number or ''}") for number in itertools.count())
    copy = next(name for name in names if not os.path.lexists(name))
    with atomic(copy) as scratch:
        shutil.copy2(path, scratch, follow_symlinks=False)
    warn(
        f"{path} is replaced, but may be a file of yours, so it was set aside as {copy.name}. "
        "Delete that if it is only an earlier output."
    )


def _is_unmarked_output(path: Path, header: nib.Nifti1Header, output: nib.Nifti1Image | None) -> bool:
    """murd 0.1 wrote float32 images and uint8 masks, with nothing in the header but the geometry."""
    kind = nib.nifti1.data_type_codes.label.get(int(header["datatype"]))
    if header["descrip"].item() or kind not in ("float32", "uint8"):
        return False
    if output is None:
        return True
    if kind != output.get_data_dtype().name or not on_same_grid(header, output.header):
        return False
    return kind == "float32" or read_scan(path).data.max() == 1


def on_same_grid(first: nib.Nifti1Header, second: nib.Nifti1Header) -> bool:
    if first.get_data_shape() != second.get_data_shape():
        return False
    try:
        return np.allclose(first.get_best_affine(), second.get_best_affine(), atol=_SAME_PLACE_MM, equal_nan=True)
    except (ValueError, nib.spatialimages.HeaderDataError):  # a damaged qform
        return False


def write_image(image: nib.Nifti1Image, path: PathLike) -> None:
    check_image_name(path)
    with atomic(path) as scratch, scratch.open("wb") as file:
        packed = str(path).lower().endswith(".gz")
        with igzip.IGzipFile("", "wb", 1, file, mtime=0) if packed else nullcontext(file) as stream:
            image.to_stream(stream)
