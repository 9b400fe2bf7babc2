"""Distances between two sets of image features, each of shape (samples, features)."""

import numpy as np

from murd.errors import MurdError, warn


def fid(a: np.ndarray, b: np.ndarray) -> float:
    """Measure the Fréchet distance (FID) between two sets of image features (Heusel et al., 2017).

    It is too high when the samples are few, so compare only sets of equal size. A `MurdWarning` says when the samples
    are fewer than the features.

    Args:
        a, b: The two sets, each with a row for each image and a column for each feature.

    Returns:
        The distance between Gaussians that are fitted to the sets. It is 0 for equal sets.

    Raises:
        MurdError: If the sets differ in their number of features, one has fewer than two rows, or a number is not
            finite.

    Example:
        >>> a = np.random.default_rng(0).normal(size=(100, 4))
        >>> round(murd.metrics.fid(a, a + 1), 3)
        4.0
    """
    a, b = _check(a, b)
    if (fewest := min(len(a), len(b))) < a.shape[1]:
        message = f"FID from {fewest} samples of {a.shape[1]} features is biased upwards."
        warn(f"{message} Compare only equal counts, or use KID.")
    # With covariances AᵀA and BᵀB, the trace of the root of their product is the nuclear norm of ABᵀ.
    root_a, root_b = (np.asarray(np.linalg.qr((x - x.mean(0)) / np.sqrt(len(x) - 1), "r")) for x in (a, b))
    spread = np.sum(root_a**2) + np.sum(root_b**2) - 2 * np.linalg.norm(root_a @ root_b.T, "nuc")
    return max(float(np.sum((a.mean(0) - b.mean(0)) ** 2) + spread), 0.0)


def kid(a: np.ndarray, b: np.ndarray, *, groups: tuple[np.ndarray, np.ndarray] | None = None) -> float:
    """Measure the kernel distance (KID) between two sets of image features (Bińkowski et al., 2018).

    Unlike `fid`, it does not grow as the samples get fewer.

    Args:
        a, b: The two sets, each with a row for each image and a column for each feature.
        groups: Two arrays that name the person behind each row of `a` and of `b`. Pairs of rows from one person are
            then left out, as they must be when a scan gives several slices.

    Returns:
        The squared maximum mean discrepancy under a cubic kernel. For sets that are alike it lies near 0, on either
        side.

    Raises:
        MurdError: If the sets differ in their number of features, one has fewer than two rows or people, a number is
            not finite, or `groups` does not match the rows.

    Example:
        >>> a, b = np.random.default_rng(0).normal(size=(2, 200, 4))
        >>> abs(murd.metrics.kid(a, b)) < 0.1 < murd.metrics.kid(a, b + 1)
        True
    """
    a, b = _check(a, b)
    of_a, of_b = (np.arange(len(a)), -1 - np.arange(len(b))) if groups is None else map(np.asarray, groups)
    if (len(of_a), len(of_b)) != (len(a), len(b)):
        raise MurdError(f"Give one group for each sample: {len(a)} and {len(b)}; received {len(of_a)} and {len(of_b)}.")

    def mean_kernel(x: np.ndarray, of_x: np.ndarray, y: np.ndarray, of_y: np.ndarray) -> float:
        total, pairs = 0.0, 0
        for start in range(0, len(x), 1000):
            apart = of_x[start : start + 1000, None] != of_y
            total += np.sum((x[start : start + 1000] @ y.T / x.shape[1] + 1) ** 3, where=apart)
            pairs += int(apart.sum())
        if not pairs:
            raise MurdError("KID needs at least two people in each set.")
        return total / pairs

    return float(mean_kernel(a, of_a, a, of_a) + mean_kernel(b, of_b, b, of_b) - 2 * mean_kernel(a, of_a, b, of_b))


def _check(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    a, b = np.asarray(a, float), np.asarray(b, float)
    if a.ndim != 2 or a.shape[1:] != b.shape[1:] or min(len(a), len(b)) < 2:
        raise MurdError(
            f"Give two arrays (samples, features) of two or more samples; received {a.shape} and {b.shape}."
        )
    if not (np.isfinite(a).all() and np.isfinite(b).all()):
        raise MurdError("Some features are not finite. Check the images for NaN.")
    return a, b
