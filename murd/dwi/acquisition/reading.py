"""Reading a diffusion scan with its gradients and mask, or a map that was made from one."""

import re
import tempfile
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from nibabel.orientations import apply_orientation
from nibabel.spatialimages import SpatialImage

from murd._utils.files import PathLike, real_path
from murd.dwi.acquisition.b0s import check_has_b0, with_unlisted_b0s
from murd.dwi.acquisition.deviation import at_nominal_table
from murd.dwi.acquisition.gaps import blank_slices, fill_gaps
from murd.dwi.acquisition.gradient_files import choose_files, files_beside, read_gradients, read_nrrd_gradients
from murd.dwi.acquisition.gradients import Gradients, fsl_axes
from murd.dwi.acquisition.mask import find_brain
from murd.dwi.acquisition.scans import FREE_WATER, MD_UNIT, Diffusion, Maps, Masked, tissues_from_maps
from murd.errors import MurdError, warn
from murd.imaging.formats import convert_dicom, image_stem
from murd.imaging.mask import fill_holes, read_mask
from murd.imaging.read import ImageLike, Scan, open_given, path_of, read_scan
from murd.imaging.registration import labels_on
from murd.tables.scans import ScanRecord

_FEWEST_VOXELS = 30
_UNITS = (MD_UNIT, 1e-9, 1.0)  # of a diffusivity: mm²/s, m²/s, µm²/ms
_LEAST_TYPICAL = {"MD": 0.2, "RD": 0.2, "AD": 0.6}  # µm²/ms; "AD" also names patients, whose FA must not pass for it
_LARGEST_DEVIATION = 0.5  # of a gradient's strength; within a head, coils stay well below it
_SAME_GRID = 0.01  # mm, between two affines
# Words in a file's name, as FSL, MRtrix, DIPY and BIDS write them. Values alone cannot tell these maps apart.
_MAP_NAMES = {
    **dict.fromkeys(("fa",), "FA"),
    **dict.fromkeys(("md", "adc"), "MD"),
    **dict.fromkeys(("rd", "radial", "l2", "l3", "l23"), "RD"),
    **dict.fromkeys(("ad", "axd", "l1"), "AD"),
    **{word: word.upper() for word in ("mk", "ak", "rk", "kfa", "gfa", "odi", "ndi", "icvf", "isovf", "fw", "mo")},
}


@dataclass(frozen=True)
class _Table:
    """What the user says of a scan's gradient table."""

    bval: PathLike | None
    bvec: PathLike | None
    b0_threshold: float | None


def read_row(row: ScanRecord, b0_threshold: float | None = None) -> Diffusion | Maps:
    return read_diffusion(row.path, row.mask, row.bval, row.bvec, grad_dev=row.grad_dev, b0_threshold=b0_threshold)


def read_diffusion(
    image: ImageLike,
    mask: ImageLike | None = None,
    bval: PathLike | None = None,
    bvec: PathLike | None = None,
    *,
    grad_dev: ImageLike | None = None,
    b0_threshold: float | None = None,
) -> Diffusion | Maps:
    """A 4D scan with its gradients, or a 3D map of FA or of a diffusivity."""
    scan = _read_file_or_dicom(image, mask, _Table(bval, bvec, b0_threshold))
    if grad_dev is None:
        return scan
    if isinstance(scan, Maps):
        raise MurdError(f"{scan.scan.name} is a map, but grad_dev corrects the 4D signal. Give that, or no grad_dev.")
    matrices = _read_deviation(grad_dev, scan)
    return scan if matrices is None else at_nominal_table(scan, matrices)


def _read_file_or_dicom(image: ImageLike, mask: ImageLike | None, given: _Table) -> Diffusion | Maps:
    path = path_of(image)
    if path is None or not path.is_dir():
        return _read(image, read_scan(image, series=True), mask, given)
    with tempfile.TemporaryDirectory(prefix="murd-") as scratch:
        converted = convert_dicom(path, Path(scratch))  # with its gradients beside it
        beside = files_beside(path)
        if not given.bval and not given.bvec and beside[0]:
            given = replace(given, bval=beside[0], bvec=beside[1])
        try:
            scan = replace(read_scan(converted, series=True), name=str(image))
            return _read(converted, scan, mask, given)
        except MurdError as error:
            raise MurdError(str(error).replace(str(converted), str(image)).replace(scratch, str(image))) from error


def _read(image: ImageLike, scan: Scan, mask: ImageLike | None, given: _Table) -> Diffusion | Maps:
    if scan.data.ndim == 3:
        return _read_map(image, scan, mask)
    gradients = _gradients_of(scan, path_of(image), given)
    b0 = _mean_of_measured(scan.data[..., gradients.b0s])
    is_weighted = np.ones(len(gradients.bvals), np.float32)
    is_weighted[gradients.b0s] = 0
    weighted = scan.data @ (is_weighted / is_weighted.sum())
    if mask is None:
        inside = find_brain(b0, weighted, scan.spacing, scan.name)
    else:
        inside = read_mask(mask, replace(scan, data=b0))
    inside = _checked(inside & ((b0 > 0) | (weighted > 0)), scan)
    fill_gaps(scan, inside, gradients, blank_slices(scan.data, inside) | _not_finite(image, scan, inside))
    return Diffusion(scan, _checked(inside & (b0 > 0), scan), gradients)


def read_labels(image: ImageLike, on: Masked) -> np.ndarray:
    """A label image's value at each voxel of the mask."""
    labels = read_scan(image)
    values = labels_on(labels, on.scan)[on.mask]
    if not values.any():
        raise MurdError(f"The labels {labels.name} cover nothing in {on.scan.name}. Check that they belong together.")
    return values


def read_tissues(image: ImageLike | None, on: Diffusion) -> np.ndarray:
    """Tissue labels at each voxel of the mask. Without an image, FA and MD give them."""
    return tissues_from_maps(on.maps.values) if image is None else read_labels(image, on)


def named_map(name: str) -> str | None:
    """The kind of map that a file's name says it is. The last word counts, as in sub-AD01_MD."""
    words = re.split(r"[^a-z0-9]+", image_stem(Path(name)).lower())
    return next((_MAP_NAMES[word] for word in reversed(words) if word in _MAP_NAMES), None)


def _gradients_of(scan: Scan, path: Path | None, given: _Table) -> Gradients:
    bval, bvec = (real_path(file) if file else None for file in (given.bval, given.bvec))
    table, vectors = choose_files(path, bval, bvec)
    # A table beside a NRRD file was made later than the one in it, as by motion correction.
    if table is not None:
        gradients = read_gradients(table, vectors, scan.original.affine, given.b0_threshold)
    elif path is not None and not bvec and (embedded := read_nrrd_gradients(path, given.b0_threshold)):
        gradients = embedded
    else:
        raise MurdError(f"{scan.name} has no .bval and .bvec, or MRtrix .b, beside it. Give --bval and --bvec.")
    if len(gradients.bvals) != scan.data.shape[3]:
        listing = table or "its header"
        raise MurdError(f"{scan.name} has {scan.data.shape[3]} volumes, but {listing} lists {len(gradients.bvals)}.")
    gradients = with_unlisted_b0s(gradients, scan.data, scan.name)
    check_has_b0(gradients, table or scan.name)
    return gradients


def _read_deviation(image: ImageLike, scan: Diffusion) -> np.ndarray | None:
    """Per voxel of the mask, the matrix from a nominal gradient to the true one, in world axes. None if all is zero.

    The image is as FSL and the HCP have it: nine volumes hold the matrix L column by column, in the axes of the
    scan's .bvec, and a voxel's gradient is (I + L) g.
    """
    try:
        given = read_scan(image, series=True)
    except MurdError:
        if _is_zero_deviation(image):  # `read_scan` refuses it as empty, but it describes linear gradients
            return None
        raise
    if given.data.shape[3:] != (9,):
        raise MurdError(f"{given.name} is no gradient-deviation image. Give one of nine volumes, as the HCP's.")
    if given.data.shape[:3] != scan.mask.shape or not np.allclose(given.affine, scan.scan.affine, atol=_SAME_GRID):
        raise MurdError(f"{given.name} is not on the grid of {scan.scan.name}. Give the grad_dev of that scan.")
    if count := np.count_nonzero(_not_finite(image, given, scan.mask)):
        raise MurdError(f"{given.name} has {count} value(s) in the brain that are NaN or infinite. Make it again.")
    deviation = given.data[scan.mask].reshape(-1, 3, 3).mT
    if (largest := np.abs(deviation).max()) > _LARGEST_DEVIATION:
        raise MurdError(
            f"{given.name} has a gradient deviation of {largest:.3g} in the brain. "
            "Give it as a fraction, not in per cent, and without the identity added."
        )
    axes = fsl_axes(scan.scan.original.affine)
    return (axes @ (np.eye(3) + deviation) @ axes.T).astype(np.float32)


def _is_zero_deviation(image: ImageLike) -> bool:
    with suppress(Exception), open_given(image) as opened:  # a damaged file keeps the message of `read_scan`
        return opened.shape[3:] == (9,) and not np.any(opened.dataobj)
    return False


def _mean_of_measured(volumes: np.ndarray) -> np.ndarray:
    return volumes.sum(-1) / np.maximum(np.count_nonzero(volumes, axis=-1), 1).astype(np.float32)


def _not_finite(image: ImageLike, scan: Scan, mask: np.ndarray) -> np.ndarray | bool:
    """Per voxel of the mask and volume. `read_scan` made such values zero, so a scan with zeros is read again."""
    stored = scan.original.header.get_data_dtype()
    if isinstance(image, SpatialImage):  # its voxels need not be of its header's type
        stored = getattr(image.dataobj, "dtype", stored)
    if stored.kind != "f" or np.all(scan.data.reshape(*mask.shape, -1).all(-1), where=mask):
        return False
    with open_given(image) as opened:
        finite = np.isfinite(opened.dataobj)
    return ~apply_orientation(finite.reshape(*finite.shape[:3], -1, order="F"), scan.orientation)[mask]


def _read_map(image: ImageLike, scan: Scan, mask: ImageLike | None) -> Maps:
    inside = fill_holes(_checked(scan.data > 0, scan)) if mask is None else read_mask(mask, scan)
    if count := np.count_nonzero(_not_finite(image, scan, inside)):
        warn(f"{scan.name} has {count} value(s) in the brain that are NaN or infinite. They are left out, as zero.")
    # A voxel without a value, such as a NaN, would lower every mean that it entered.
    inside = _checked(inside & (scan.data > 0), scan)
    values = scan.data[inside]
    typical = np.median(values)
    named = named_map(scan.name)
    if named not in (None, "FA", *_LEAST_TYPICAL):
        raise MurdError(f"By its name, {scan.name} is a map of {named}. Give FA, MD, AD or RD, or the 4D scan.")
    like_fa = typical > 0.02 and np.percentile(values, 99.9) <= 1.25  # a fit without constraints can pass 1
    if named in _LEAST_TYPICAL or not like_fa:
        kind = named if named in _LEAST_TYPICAL else "MD"
        for unit in _UNITS:
            if _LEAST_TYPICAL[kind] < typical / unit < FREE_WATER:
                return Maps(scan, inside, {kind: values / np.float32(unit)}, unit)
    if like_fa:
        return Maps(scan, inside, {"FA": values})
    raise MurdError(f"{scan.name} is one volume, with values that are neither FA nor MD. Give a 4D diffusion scan.")


def _checked(mask: np.ndarray, scan: Scan) -> np.ndarray:
    if np.count_nonzero(mask) < _FEWEST_VOXELS:
        raise MurdError(f"{scan.name} has under {_FEWEST_VOXELS} voxels with signal in its mask. Check both.")
    return mask
