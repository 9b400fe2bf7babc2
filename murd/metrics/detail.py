"""Contrast, sharpness and noise, from an image and its tissue labels on one isotropic grid.

These share no code with the measures that the model is trained to match, so they can catch it out.
"""

import math

import numpy as np
from scipy import ndimage

from murd.errors import MurdError
from murd.metrics.tissue import TISSUES

_MEDIAN_MAGNITUDE = 0.6745  # of Gaussian noise, in standard deviations


def contrast(image: np.ndarray, labels: np.ndarray) -> float:
    """Measure the contrast between grey and white matter.

    Args:
        image: A bias-corrected scan, as an array.
        labels: Its tissue labels, on the same grid.

    Returns:
        The difference between the two tissues' median intensities, as a share of white matter's.

    Raises:
        MurdError: If the shapes differ, the labels lack grey or white matter, or white matter lies at zero.

    Example:
        >>> murd.metrics.contrast(np.array([75, 75, 100, 100]), np.array([2, 2, 3, 3]))
        0.25
    """
    image, grey, white = _tissues(image, labels)
    return abs(1 - _median(image, grey) / _white_level(image, white))


def sharpness(image: np.ndarray, labels: np.ndarray) -> float:
    """Measure how steep the border between grey and white matter is.

    Args:
        image: A bias-corrected scan, as an array with cubic voxels.
        labels: Its tissue labels, on the same grid.

    Returns:
        The share of the step from grey to white matter that is climbed in one voxel at their border. Blur lowers it.

    Raises:
        MurdError: If the shapes differ, or grey and white matter have no border or the same intensity.

    Example:
        >>> labels = np.tile([2, 2, 2, 3, 3, 3], (4, 4, 1))
        >>> sharp = np.tile([60, 60, 60, 100, 100, 100], (4, 4, 1))
        >>> blurred = np.tile([60, 60, 70, 90, 100, 100], (4, 4, 1))
        >>> murd.metrics.sharpness(sharp, labels), murd.metrics.sharpness(blurred, labels)
        (0.5, 0.375)
    """
    image, grey, white = _tissues(image, labels)
    if not (step := abs(_median(image, white) - _median(image, grey))):
        raise MurdError("Grey and white matter have the same intensity, so there is no border to measure.")
    border = (white & ndimage.binary_dilation(grey)) | (grey & ndimage.binary_dilation(white))
    slope = np.sqrt(sum(component**2 for component in np.gradient(image)))
    return _median(slope, border) / step


def noise(image: np.ndarray, labels: np.ndarray) -> float:
    """Measure the noise in deep white matter.

    Args:
        image: A bias-corrected scan, as an array with cubic voxels.
        labels: Its tissue labels, on the same grid.

    Returns:
        The standard deviation of the noise from voxel to voxel, as a share of white matter's intensity.

    Raises:
        MurdError: If the shapes differ, or white matter is not among the labels or lies at zero.

    Example:
        >>> image = np.random.default_rng(0).normal(1000, 30, (20, 20, 20))
        >>> round(murd.metrics.noise(image, np.full(image.shape, 3)), 2)
        0.03
    """
    image, _, white = _tissues(image, labels)
    deep = ndimage.binary_erosion(white, iterations=2)
    roughness = _median(np.abs(ndimage.laplace(image)), deep if deep.any() else white)
    # The Laplacian weighs each neighbour by 1, and the voxel itself by their number.
    neighbours = 2 * image.ndim
    return roughness / (_MEDIAN_MAGNITUDE * math.sqrt(neighbours**2 + neighbours)) / _white_level(image, white)


def _tissues(image: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The image, its grey matter and its white matter. In unsigned integers, differences would wrap around."""
    image, labels = np.asarray(image), np.asarray(labels)
    if image.shape != labels.shape:
        raise MurdError(f"Give an image and labels of one shape; received {image.shape} and {labels.shape}.")
    floats = image.astype(np.result_type(image, np.float32), copy=False)
    return floats, labels == TISSUES["gm"], labels == TISSUES["wm"]


def _white_level(image: np.ndarray, white: np.ndarray) -> float:
    if not (level := _median(image, white)):
        raise MurdError("White matter lies at zero, so nothing can be a share of it. Check the image and its labels.")
    return level


def _median(image: np.ndarray, where: np.ndarray) -> float:
    if not where.any():
        raise MurdError("The tissue labels lack grey matter (2), white matter (3) or a border between them.")
    return float(np.median(image[where]))
