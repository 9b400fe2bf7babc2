"""Contrast, sharpness and noise, from an image and its tissue labels on one isotropic grid.

These share no code with the measures that the model is trained to match, so they can catch it out.
"""

import numpy as np
from scipy import ndimage

from murd.errors import MurdError
from murd.metrics.tissue import TISSUES


def contrast(image: np.ndarray, labels: np.ndarray) -> float:
    """Measure the contrast between grey and white matter.

    Args:
        image: A bias-corrected scan, as an array.
        labels: Its tissue labels, on the same grid.

    Returns:
        The difference between the two tissues' median intensities, as a share of white matter's.

    Raises:
        MurdError: If the labels lack grey or white matter.

    Example:
        >>> murd.metrics.contrast(np.array([75, 75, 100, 100]), np.array([2, 2, 3, 3]))
        0.25
    """
    return abs(1 - _median(image, labels == TISSUES["gm"]) / _median(image, labels == TISSUES["wm"]))


def sharpness(image: np.ndarray, labels: np.ndarray) -> float:
    """Measure how steep the border between grey and white matter is.

    Args:
        image: A bias-corrected scan, as an array with cubic voxels.
        labels: Its tissue labels, on the same grid.

    Returns:
        The share of the step from grey to white matter that is climbed in one voxel at their border. Blur lowers it.

    Raises:
        MurdError: If the labels lack grey matter, white matter or a border between them.

    Example:
        >>> labels = np.tile([2, 2, 2, 3, 3, 3], (4, 4, 1))
        >>> sharp = np.tile([60, 60, 60, 100, 100, 100], (4, 4, 1))
        >>> blurred = np.tile([60, 60, 70, 90, 100, 100], (4, 4, 1))
        >>> murd.metrics.sharpness(sharp, labels), murd.metrics.sharpness(blurred, labels)
        (0.5, 0.375)
    """
    grey, white = labels == TISSUES["gm"], labels == TISSUES["wm"]
    border = (white & ndimage.binary_dilation(grey)) | (grey & ndimage.binary_dilation(white))
    slope = np.sqrt(sum(component**2 for component in np.gradient(image)))
    return _median(slope, border) / abs(_median(image, white) - _median(image, grey))


def noise(image: np.ndarray, labels: np.ndarray) -> float:
    """Measure the noise in deep white matter.

    Args:
        image: A bias-corrected scan, as a 3D array with cubic voxels.
        labels: Its tissue labels, on the same grid.

    Returns:
        The standard deviation of the noise from voxel to voxel, as a share of white matter's intensity.

    Raises:
        MurdError: If the labels lack white matter.

    Example:
        >>> image = np.random.default_rng(0).normal(1000, 30, (20, 20, 20))
        >>> round(murd.metrics.noise(image, np.full(image.shape, 3)), 2)
        0.03
    """
    white = labels == TISSUES["wm"]
    deep = ndimage.binary_erosion(white, iterations=2)
    # For white Gaussian noise, the Laplacian's median magnitude is 0.6745 × √42 standard deviations.
    return _median(np.abs(ndimage.laplace(image)), deep if deep.any() else white) / 4.371 / _median(image, white)


def _median(image: np.ndarray, where: np.ndarray) -> float:
    if not where.any():
        raise MurdError("The tissue labels lack grey matter (2), white matter (3) or a border between them.")
    return float(np.median(image[where]))
