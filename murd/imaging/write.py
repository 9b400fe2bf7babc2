"""Putting voxels back in a scan's own storage order and header, and on disk."""

import gzip
from collections.abc import Sequence

import nibabel as nib
import numpy as np
from nibabel.orientations import apply_orientation, axcodes2ornt, ornt_transform

from murd.errors import MurdError
from murd.files import PathLike, refuse_overwrite, same_file, write_bytes
from murd.imaging.read import Scan

_GEOMETRY_FIELDS = (
    *("pixdim", "xyzt_units", "dim_info", "qform_code", "sform_code", "srow_x", "srow_y", "srow_z"),
    *("quatern_b", "quatern_c", "quatern_d", "qoffset_x", "qoffset_y", "qoffset_z"),
)


def like_scan(scan: Scan, data: np.ndarray) -> nib.Nifti1Image:
    """`data`, given on the grid of `scan.data`, with the input's shape, affine, qform and sform."""
    original = scan.original
    stored = apply_orientation(data, ornt_transform(axcodes2ornt("RAS"), scan.orientation)).reshape(original.shape)
    if not isinstance(original.header, nib.Nifti1Header):
        image = nib.Nifti1Image(stored, original.affine)
        image.header.set_xyzt_units("mm")
        return image
    # A fresh header, because the input's scale factor and display range do not describe the output.
    header = nib.Nifti1Header()
    header.set_data_shape(stored.shape)
    header.set_data_dtype(stored.dtype)
    for field in _GEOMETRY_FIELDS:
        header[field] = original.header[field]
    return nib.Nifti1Image(stored, original.affine, header)


def check_image_name(path: PathLike) -> None:
    if not str(path).lower().endswith((".nii", ".nii.gz")):
        raise MurdError(f"Cannot write {path}: an output image's name must end in .nii or .nii.gz.")


def check_outputs(outputs: Sequence[PathLike | None], inputs: Sequence[PathLike | None]) -> None:
    """Refuse, before any work, image names that cannot be written or that would replace an input or each other."""
    wanted = [path for path in outputs if path is not None]
    for index, path in enumerate(wanted):
        refuse_overwrite(path, inputs)
        check_image_name(path)
        if any(same_file(path, earlier) for earlier in wanted[:index]):
            raise MurdError(f"Two outputs would both be written to {path}. Give each its own name.")


def write_image(image: nib.Nifti1Image, path: PathLike) -> None:
    check_image_name(path)
    content = image.to_bytes()
    write_bytes(path, gzip.compress(content, 1, mtime=0) if str(path).lower().endswith(".gz") else content)
