"""Contrast, sharpness and noise, from an image and its tissue labels on one isotropic grid.

These share no code with the measures that the model is trained to match, so they can catch it out.
"""

import numpy as np
from scipy import ndimage

from murd.errors import MurdError
from murd.metrics.tissue import TISSUES


def contrast(image: np.ndarray, labels: np.ndarray) -> float:
    """The step between grey and white matter, as a share of white."""
    return abs(1 - _median(image, labels == TISSUES["gm"]) / _median(image, labels == TISSUES["wm"]))


def sharpness(image: np.ndarray, labels: np.ndarray) -> float:
    """The share of that step which is climbed in one voxel, at the border of the two."""
    grey, white = labels == TISSUES["gm"], labels == TISSUES["wm"]
    border = (white & ndimage.binary_dilation(grey)) | (grey & ndimage.binary_dilation(white))
    slope = np.sqrt(sum(component**2 for component in np.gradient(image)))
    return _median(slope, border) / abs(_median(image, white) - _median(image, grey))


def noise(image: np.ndarray, labels: np.ndarray) -> float:
    """The standard deviation of voxel-to-voxel noise in deep white matter, as a share of its intensity."""
    white = labels == TISSUES["wm"]
    deep = ndimage.binary_erosion(white, iterations=2)
    # For white Gaussian noise, the Laplacian's median magnitude is 0.6745 × √42 standard deviations.
    return _median(np.abs(ndimage.laplace(image)), deep if deep.any() else white) / 4.371 / _median(image, white)


def _median(image: np.ndarray, where: np.ndarray) -> float:
    if not where.any():
        raise MurdError("The tissue labels lack grey matter (2), white matter (3) or a border between them.")
    return float(np.median(image[where]))
