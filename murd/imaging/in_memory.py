"""Images as people hold them in Python: an array with its affine, or an image of ANTs, SimpleITK, TorchIO or MONAI.

None of those libraries is imported here. Whoever holds such an image has imported its library already.
"""

import os
import sys
from collections.abc import Callable
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.affines import from_matvec
from nibabel.spatialimages import SpatialImage

from murd.errors import MurdError

UNNAMED = "the image in memory"
# ITK's axes point left, posterior and superior. NIfTI's point right, anterior and superior.
_LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])

Unpack = Callable[[Any], tuple[np.ndarray, np.ndarray]]  # an image's voxels in NIfTI's order, and its affine to RAS


def is_in_memory(given: object) -> bool:
    return isinstance(given, SpatialImage) or _unpacker(given) is not None


def as_nibabel(given: object) -> SpatialImage:
    """The same voxels at the same places. They may be shared with `given`."""
    if isinstance(given, SpatialImage):
        return given
    if (unpack := _unpacker(given)) is None:
        raise not_a_scan(given)
    voxels, affine = unpack(given)
    name = name_in_memory(given)
    if affine.shape != (4, 4) or affine.dtype.kind not in "uif":
        raise MurdError(f"The affine of {name} has the shape {affine.shape}. Give (array, affine), with 4×4 numbers.")
    if not is_usable(affine):
        raise MurdError(f"The affine of {name} has a zero or undefined voxel size. Give the one of its file.")
    if voxels.dtype.kind not in "buif":
        raise MurdError(f"{name} holds voxels of the type {voxels.dtype}. Give a magnitude image.")
    if voxels.ndim not in (3, 4):
        raise MurdError(f"{name} has the shape {voxels.shape}. Give one 3D scan.")
    with np.errstate(over="ignore"):
        image = nib.Nifti1Image(voxels.astype(np.float32, copy=False), affine.astype(float))
    image.header.set_xyzt_units("mm")
    return image


def name_in_memory(given: Any) -> str:
    """For messages: the file that it was loaded from, if it remembers that. Its voxels may have changed since."""
    name = None
    if isinstance(given, SpatialImage):
        name = given.get_filename()
    elif _unpacker(given) is _from_torchio:
        name = given.path
    elif _unpacker(given) is _from_monai:
        name = given.meta.get("filename_or_obj")
    return os.fspath(name) if isinstance(name, str | os.PathLike) else UNNAMED


def is_usable(affine: np.ndarray) -> bool:
    return bool(np.isfinite(affine).all() and np.linalg.matrix_rank(affine[:3, :3]) == 3)


def is_array(given: object) -> bool:
    """Of NumPy or any library of tensors. A table has a shape too, but no one type."""
    return hasattr(given, "shape") and hasattr(given, "dtype")


def not_a_scan(given: object) -> MurdError:
    if is_array(given):
        return MurdError(
            "An array alone has no voxel size or orientation. Give it with its 4×4 affine, as (array, affine)."
        )
    return MurdError(
        "A scan is a path, (array, affine), or an image of nibabel, ANTs, SimpleITK, TorchIO or MONAI; "
        f"received {type(given).__name__}."
    )


def _unpacker(given: object) -> Unpack | None:
    for (module, name), unpack in _LIBRARIES.items():
        if isinstance(given, getattr(sys.modules.get(module), name, ())):
            return unpack
    # In a list of two scans, the second would be a scan too.
    if isinstance(given, tuple | list) and len(given) == 2 and is_array(given[0]):
        return None if is_in_memory(given[1]) or isinstance(given[1], str | os.PathLike) else _from_pair
    return None


def _from_pair(pair: Any) -> tuple[np.ndarray, np.ndarray]:
    voxels, affine = map(_as_numpy, pair)
    has_channel = voxels.ndim == 4 and len(voxels) == 1  # as PyTorch keeps a scan
    return voxels[0] if has_channel else voxels, affine


def _from_ants(image: Any) -> tuple[np.ndarray, np.ndarray]:
    return image.numpy(), _itk_affine(image.origin, image.spacing, image.direction, image.components)


def _from_simpleitk(image: Any) -> tuple[np.ndarray, np.ndarray]:
    components = image.GetNumberOfComponentsPerPixel()
    affine = _itk_affine(image.GetOrigin(), image.GetSpacing(), image.GetDirection(), components)
    return sys.modules["SimpleITK"].GetArrayFromImage(image).T, affine


def _from_torchio(image: Any) -> tuple[np.ndarray, np.ndarray]:
    return _channels_last(_as_numpy(image.data)), _as_numpy(image.affine)


def _from_monai(tensor: Any) -> tuple[np.ndarray, np.ndarray]:
    """MONAI's transforms put channels first. Straight from its loader, a series has them last."""
    voxels, affine = _as_numpy(tensor), _as_numpy(tensor.affine)
    if voxels.ndim > 4 or affine.ndim > 2:
        raise MurdError(f"The MetaTensor of the shape {voxels.shape} is a batch. Give its scans one by one.")
    if voxels.ndim == 4 and not np.array_equal(voxels.shape[:3], tensor.meta.get("spatial_shape")):
        voxels = _channels_last(voxels)
    is_lps = tensor.meta.get("space") == "LPS" and affine.shape == _LPS_TO_RAS.shape
    return voxels, _LPS_TO_RAS @ affine if is_lps else affine


def _itk_affine(origin: Any, spacing: Any, direction: Any, components: int) -> np.ndarray:
    if components > 1:
        raise MurdError(f"{UNNAMED} has {components} numbers in each voxel. Give a magnitude image.")
    if (axes := len(spacing)) < 3:
        raise MurdError(f"{UNNAMED} is a 2D image. Give a 3D scan.")
    return _LPS_TO_RAS @ from_matvec(np.reshape(direction, (axes, axes))[:3, :3] * spacing[:3], origin[:3])


def _channels_last(voxels: np.ndarray) -> np.ndarray:
    return voxels[0] if len(voxels) == 1 else np.moveaxis(voxels, 0, -1)


def _as_numpy(array: Any) -> np.ndarray:
    if hasattr(array, "detach"):  # a tensor may have a gradient, lie on a GPU, or be of a type that NumPy lacks
        array = array.detach().cpu()
        array = array.float() if array.is_floating_point() and array.element_size() < 4 else array
    return np.asarray(array)


# By each library's module and class.
_LIBRARIES: dict[tuple[str, str], Unpack] = {
    ("ants.core.ants_image", "ANTsImage"): _from_ants,
    ("SimpleITK", "Image"): _from_simpleitk,
    ("torchio", "Image"): _from_torchio,
    ("monai.data", "MetaTensor"): _from_monai,
}
