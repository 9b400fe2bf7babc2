"""How alike two aligned images are, in 2D or 3D. `mask` limits the voxels that are scored."""

import numpy as np
from scipy import ndimage

from murd.errors import MurdError

_RADIUS = 5  # of the Gaussian window, whose standard deviation is 1.5
_SCALE_WEIGHTS = np.array([0.0448, 0.2856, 0.3001, 0.2363, 0.1333])
Mask = np.ndarray | None


def mae(a: np.ndarray, b: np.ndarray, *, mask: Mask = None) -> float:
    """Measure the mean absolute error between two aligned images.

    Args:
        a, b: The images, as arrays of one shape.
        mask: An array that is above zero at the voxels to score. The default is all voxels.

    Returns:
        The error, in the images' units.

    Raises:
        MurdError: If the shapes differ, or the mask is empty.

    Example:
        >>> murd.metrics.mae(np.array([1, 2, 9]), np.array([2, 4, 0]), mask=np.array([1, 1, 0]))
        1.5
    """
    a, b, mask = _check(a, b, mask)
    return float(np.abs(a - b)[mask].mean(dtype=float))


def psnr(a: np.ndarray, b: np.ndarray, *, mask: Mask = None, data_range: float = 1.0) -> float:
    """Measure the peak signal-to-noise ratio (PSNR) between two aligned images.

    Blur raises it, so read it beside `sharpness`.

    Args:
        a, b: The images, as arrays of one shape.
        mask: An array that is above zero at the voxels to score. The default is all voxels.
        data_range: The intensity that counts as the peak. The default suits images with white matter at 1.

    Returns:
        The ratio in dB. Higher is more alike, and equal images give infinity.

    Raises:
        MurdError: If the shapes differ, or the mask is empty.

    Example:
        >>> murd.metrics.psnr(np.full((8, 8), 1000), np.full((8, 8), 990), data_range=1000)
        40.0
    """
    a, b, mask = _check(a, b, mask)
    error = np.square(a - b)[mask].mean(dtype=float)
    return float(10 * np.log10(data_range**2 / error)) if error else float("inf")


def ssim(a: np.ndarray, b: np.ndarray, *, mask: Mask = None, data_range: float = 1.0) -> float:
    """Measure the structural similarity (SSIM) of two aligned images, with a Gaussian window (Wang et al., 2004).

    Args:
        a, b: The images, as 2D or 3D arrays of one shape.
        mask: An array that is above zero at the voxels to score. The default is all voxels.
        data_range: The range of the intensities. The default suits images with white matter at 1.

    Returns:
        The mean similarity, which is 1 for equal images. The five voxels next to each edge are not scored.

    Raises:
        MurdError: If the shapes differ, or no voxel of the mask is far enough from the edges.

    Example:
        >>> scan = nib.load("scan.nii.gz").get_fdata()
        >>> murd.metrics.ssim(scan, np.roll(scan, 2, axis=0), mask=scan > 0, data_range=scan.max()) < 0.9
        True
    """
    return _structure(*_check(a, b, mask), data_range)[0]


def ms_ssim(a: np.ndarray, b: np.ndarray, *, mask: Mask = None, data_range: float = 1.0) -> float:
    """Measure the multi-scale structural similarity of two aligned images (Wang, Simoncelli and Bovik, 2003).

    All five scales need 161 voxels along each axis. A smaller image, such as a brain at 1 mm, is scored at the scales
    that fit, so compare only images of one size.

    Args:
        a, b: The images, as 2D or 3D arrays of one shape.
        mask: An array that is above zero at the voxels to score. The default is all voxels.
        data_range: The range of the intensities. The default suits images with white matter at 1.

    Returns:
        The similarity, from 0 to 1.

    Raises:
        MurdError: If the shapes differ, or no voxel of the mask is far enough from the edges.

    Example:
        >>> scan = nib.load("scan.nii.gz").get_fdata()
        >>> round(murd.metrics.ms_ssim(scan, scan, data_range=scan.max()), 3)
        1.0
    """
    a, b, mask = _check(a, b, mask)
    scores = [_structure(a, b, mask, data_range)]
    while len(scores) < len(_SCALE_WEIGHTS):
        a = _halve(a)
        b = _halve(b)
        mask = _halve(mask) > 0.5
        if not _inner(mask).any():
            break
        scores.append(_structure(a, b, mask, data_range))
    terms = np.maximum([*(texture for _, texture in scores[:-1]), scores[-1][0]], 0)
    weights = _SCALE_WEIGHTS[: len(terms)]
    return float(np.prod(terms ** (weights * _SCALE_WEIGHTS.sum() / weights.sum())))


def _structure(a: np.ndarray, b: np.ndarray, mask: np.ndarray, data_range: float) -> tuple[float, float]:
    """Mean SSIM, and its contrast and structure part alone."""
    scored = _inner(mask)
    if not scored.any():
        raise MurdError(f"SSIM needs voxels at least {_RADIUS} from the edge; the images have shape {a.shape}.")

    def local(x: np.ndarray) -> np.ndarray:
        return _inner(ndimage.gaussian_filter(x, 1.5, radius=_RADIUS))[scored].astype(float)

    mean_a, mean_b = local(a), local(b)
    product, squares = mean_a * mean_b, mean_a**2 + mean_b**2
    c1, c2 = (0.01 * data_range) ** 2, (0.03 * data_range) ** 2
    texture = (2 * (local(a * b) - product) + c2) / (local(a * a + b * b) - squares + c2)
    return float(np.mean(texture * (2 * product + c1) / (squares + c1))), float(texture.mean())


def _inner(x: np.ndarray) -> np.ndarray:
    return x[(slice(_RADIUS, -_RADIUS),) * x.ndim]


def _halve(x: np.ndarray) -> np.ndarray:
    x = np.pad(x.astype(np.float32), [(0, n % 2) for n in x.shape], "edge")
    return x.reshape([k for n in x.shape for k in (n // 2, 2)]).mean(tuple(range(1, 2 * x.ndim, 2)))


def _check(a: np.ndarray, b: np.ndarray, mask: Mask) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    a, b = np.asarray(a, np.float32), np.asarray(b, np.float32)
    mask = np.ones(a.shape, bool) if mask is None else np.asarray(mask) > 0
    if not a.shape == b.shape == mask.shape or not mask.any():
        raise MurdError(f"Give images and a non-empty mask of one shape; received {a.shape}, {b.shape}, {mask.shape}.")
    return a, b, mask
