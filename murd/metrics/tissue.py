"""Tissue labels by ANTs Atropos, their overlap and their volumes; and quick tissue shares that need no ANTs."""

from collections.abc import Sequence

import numpy as np

from murd.errors import MurdError
from murd.imaging.ants_tools import atropos
from murd.imaging.contrasts import Contrast, from_fluid_sign
from murd.imaging.grid import bounding_box, smooth

TISSUES = {"csf": 1, "gm": 2, "wm": 3}
Spacing = Sequence[float] | np.ndarray
_VOXELS_FITTED = 120_000
_RIM_MM = 3.0  # masks from different tools disagree about this much of the brain's surface
_QUANTILES = 2000  # they give a share to 0.05 % of the brain
_BRIGHTEST_PERCENTILE = 99.5  # vessels would otherwise claim a class
_FIRST_CENTRES = (5, 45, 85)  # percentiles; k-means from equal thirds can split white matter and miss the fluid
_MOST_ROUNDS = 100


def segment(image: np.ndarray, mask: np.ndarray, spacing: Spacing = (1, 1, 1), *, fluid_sign: int = -1) -> np.ndarray:
    """Label a brain's fluid, grey matter and white matter with ANTs Atropos. It needs the `all` extra.

    Atropos (Avants et al., 2011) fits its three classes to an even sample of the voxels. The intensities that part
    them then label every voxel, which is several times faster. A blur of 0.5 mm stands in for its spatial prior.

    Args:
        image: A bias-corrected scan, as a 3D array.
        mask: An array of the same shape that is above zero in the brain.
        spacing: The voxel size along each axis, in mm.
        fluid_sign: -1 if fluid is darker than white matter, as in T1w, and 1 if it is brighter, as in T2w.

    Returns:
        An array with 1 for CSF, 2 for grey matter, 3 for white matter and 0 outside the mask.

    Raises:
        MurdError: If the image is not 3D, the shapes differ, or the mask is empty.

    Example:
        >>> scan = nib.load("scan.nii.gz").get_fdata()
        >>> np.unique(murd.metrics.segment(scan, scan > 0)).tolist()
        [0, 1, 2, 3]
    """
    return segment_as(image, mask, spacing, contrast=from_fluid_sign(fluid_sign))


def segment_as(image: np.ndarray, mask: np.ndarray, spacing: Spacing, *, contrast: Contrast) -> np.ndarray:
    """As `segment`, for any order of the tissues."""
    mask = _checked_mask(image, mask)
    spacing = np.asarray(spacing, float)
    calm = smooth(image * mask, 0.5 / spacing) / np.maximum(smooth(mask, 0.5 / spacing), 1e-3)
    stride = max(round((np.count_nonzero(mask) / _VOXELS_FITTED) ** (1 / 3)), 1)
    sample, inside = (volume[::stride, ::stride, ::stride] for volume in (calm, mask))
    top = np.percentile(sample[inside], _BRIGHTEST_PERCENTILE)
    sample = np.minimum(sample / top, 1)
    found = atropos(sample, inside, spacing * stride)
    shares = np.cumsum(np.bincount(found[inside], minlength=4)[1:]) / np.count_nonzero(inside)
    ranks = np.digitize(calm / top, np.quantile(sample[inside], shares[:2]))
    return mask * np.array([TISSUES[name] for name in contrast.order], np.uint8)[ranks]


def dice(a: np.ndarray, b: np.ndarray, *, labels: Sequence[int] = (1, 2, 3)) -> float:
    """Measure the overlap of two label maps as Dice's coefficient.

    Args:
        a, b: The label maps, as arrays of one shape.
        labels: The labels to score. One that occurs in neither map is skipped.

    Returns:
        The mean over those labels, from 0 for no overlap to 1 for equal maps.

    Raises:
        MurdError: If the shapes differ, or neither map has any of the labels.

    Example:
        >>> murd.metrics.dice(np.array([3, 3, 2, 0]), np.array([3, 2, 3, 0]), labels=[3])
        0.5
    """
    a, b = np.asarray(a), np.asarray(b)
    if a.shape != b.shape:
        raise MurdError(f"Give label maps of one shape; received {a.shape} and {b.shape}.")
    sizes = {label: np.count_nonzero(a == label) + np.count_nonzero(b == label) for label in labels}
    if not any(sizes.values()):
        raise MurdError(f"Neither map has any of the labels {list(labels)}.")
    return float(np.mean([2 * np.count_nonzero((a == k) & (b == k)) / size for k, size in sizes.items() if size]))


def tissue_volumes(labels: np.ndarray, spacing: Spacing = (1, 1, 1)) -> dict[str, float]:
    """Measure the volume of each tissue in a label map.

    Args:
        labels: The tissue labels, such as `segment` gives.
        spacing: The voxel size along each axis, in mm.

    Returns:
        A dictionary with the millilitres of "csf", "gm" and "wm".

    Example:
        >>> murd.metrics.tissue_volumes(np.full((10, 10, 10), 3), spacing=(2, 2, 2))
        {'csf': 0.0, 'gm': 0.0, 'wm': 8.0}
    """
    return {name: float(np.count_nonzero(labels == k) * np.prod(spacing) / 1000) for name, k in TISSUES.items()}


def brain_quantiles(image: np.ndarray, mask: np.ndarray, spacing: Spacing = (1, 1, 1)) -> np.ndarray:
    """Reduce a brain to evenly spaced quantiles, which stand in for its voxels in `tissue_shares`.

    The outer 3 mm are left out, since the masks of different tools disagree there.

    Args:
        image: A bias-corrected scan, as a 3D array.
        mask: An array of the same shape that is above zero in the brain.
        spacing: The voxel size along each axis, in mm.

    Returns:
        An array of 2,000 intensities, in rising order.

    Raises:
        MurdError: If the image is not 3D, the shapes differ, or the mask is empty.

    Example:
        >>> scan = nib.load("scan.nii.gz").get_fdata()
        >>> murd.metrics.brain_quantiles(scan, scan > 0).shape
        (2000,)
    """
    mask = _checked_mask(image, mask)
    box = bounding_box(mask)
    # Two standard deviations inside a flat border, a blurred mask reaches 0.977. This is faster than an erosion.
    sigmas = _RIM_MM / 2 / np.asarray(spacing, float)
    margin = int(np.ceil(3 * sigmas.max()))
    inner = mask[box] & (smooth(np.pad(mask[box], margin), sigmas)[(slice(margin, -margin),) * 3] > 0.977)
    values = np.sort(np.asarray(image, np.float32)[box][inner if inner.any() else mask[box]])
    return values[((np.arange(_QUANTILES) + 0.5) * len(values) / _QUANTILES).astype(int)]


def tissue_thresholds(values: np.ndarray) -> np.ndarray:
    """Find the two intensities that part a brain's voxels into three classes, by k-means.

    Args:
        values: The intensities within the mask of a bias-corrected scan, or their `brain_quantiles`.

    Returns:
        An array of the lower and the upper threshold.

    Raises:
        MurdError: If there are no values, or one is not finite.

    Example:
        >>> murd.metrics.tissue_thresholds(np.repeat([20, 60, 100], [10, 50, 40]))
        array([40., 80.])
    """
    values = _checked_values(values)
    values = np.minimum(values, np.percentile(values, _BRIGHTEST_PERCENTILE))
    centres = np.percentile(values, _FIRST_CENTRES)
    for _ in range(_MOST_ROUNDS):
        thresholds = centres[:-1] + np.diff(centres) / 2
        classes = np.searchsorted(thresholds, values)
        moved = np.array([values[classes == k].mean() if k in classes else centres[k] for k in range(3)])
        if np.array_equal(moved, centres):
            break
        centres = moved
    return thresholds


def tissue_shares(
    values: np.ndarray, thresholds: np.ndarray | None = None, *, fluid_sign: int = -1
) -> dict[str, float]:
    """Estimate each tissue's share of a brain from its intensities alone. This is a quick check, not morphometry.

    Args:
        values: The intensities within the mask of a bias-corrected scan, or their `brain_quantiles`.
        thresholds: The `tissue_thresholds` of other scans, in the same units. That makes a fixed segmenter, as a
            trained network is. Without them it adapts to this brain, as FAST and Atropos do.
        fluid_sign: -1 if fluid is darker than white matter, as in T1w, and 1 if it is brighter, as in T2w.

    Returns:
        A dictionary with the percentages of "csf", "gm" and "wm".

    Raises:
        MurdError: If there are no values, or one is not finite.

    Example:
        >>> murd.metrics.tissue_shares(np.repeat([20, 60, 100], [10, 50, 40]))
        {'csf': 10.0, 'gm': 50.0, 'wm': 40.0}
    """
    return tissue_shares_as(values, thresholds, contrast=from_fluid_sign(fluid_sign))


def tissue_shares_as(
    values: np.ndarray, thresholds: np.ndarray | None = None, *, contrast: Contrast
) -> dict[str, float]:
    """As `tissue_shares`, for any order of the tissues."""
    values = _checked_values(values)
    thresholds = tissue_thresholds(values) if thresholds is None else thresholds
    counts = np.bincount(np.searchsorted(thresholds, values), minlength=3)
    return {name: float(100 * counts[contrast.order.index(name)] / len(values)) for name in TISSUES}


def _checked_mask(image: np.ndarray, mask: np.ndarray) -> np.ndarray:
    mask = np.asarray(mask) > 0
    if mask.shape != np.shape(image) or mask.ndim != 3 or not mask.any():
        raise MurdError(f"Give a volume and a non-empty mask of one shape; received {np.shape(image)}, {mask.shape}.")
    return mask


def _checked_values(values: np.ndarray) -> np.ndarray:
    values = np.asarray(values, float).ravel()
    if not values.size or not np.isfinite(values).all():
        raise MurdError("Give the intensities of a brain: one or more, and all finite.")
    return values
