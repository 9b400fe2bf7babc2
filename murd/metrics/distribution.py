"""Distances between two sets of image features, each of shape (samples, features)."""

import numpy as np

from murd.errors import MurdError, warn


def fid(a: np.ndarray, b: np.ndarray) -> float:
    """The Fréchet distance between Gaussians fitted to the sets (Heusel et al., 2017).

    It is biased upwards, the more so the fewer the samples, and warns when they are fewer than the features.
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
    """The unbiased squared MMD under a cubic kernel (Bińkowski et al., 2018). Near zero it can be negative.

    `groups` gives the person behind each sample of either set. Pairs from one person are then left out.
    """
    a, b = _check(a, b)
    of_a, of_b = (np.arange(len(a)), -1 - np.arange(len(b))) if groups is None else map(np.asarray, groups)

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
    return a, b
