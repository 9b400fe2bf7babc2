"""Three standard intensity normalisations.

Each takes a bias-corrected scan's brain voxels and the `profile` of a target, and returns the new values.
"""

from collections.abc import Callable

import numpy as np

PERCENTILES = np.array([0.01, 0.1, 0.5, *range(1, 100), 99.5, 99.9, 99.99])
_NYUL_LANDMARKS = np.isin(PERCENTILES, [1, *range(10, 100, 10), 99])
_STRIPE = 5  # percentiles on either side of the white-matter peak


def profile(values: np.ndarray) -> np.ndarray:
    """Describe a brain's histogram by its percentiles. The mean of several scans' profiles describes their site.

    Args:
        values: The intensities within the mask of a bias-corrected scan.

    Returns:
        An array of 105 intensities, at every whole percentile from 1 to 99 and at three more in each tail.

    Example:
        >>> scan = nib.load("scan.nii.gz").get_fdata()
        >>> murd.classical.profile(scan[scan > 0]).shape
        (105,)
    """
    return np.percentile(values, PERCENTILES)


def match_histogram(values: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Give every percentile of a brain the intensity that it has in the target.

    This also gives everyone the target's shares of each tissue, and so removes atrophy.

    Args:
        values: The intensities within the mask of a bias-corrected scan.
        target: The `profile` to match.

    Returns:
        The new intensities, in the order of `values`.

    Example:
        >>> target = murd.classical.profile(np.linspace(100, 200, 1001))
        >>> murd.classical.match_histogram(np.linspace(1, 2, 1001), target)[[250, 500]].round()
        array([125., 150.])
    """
    return _through(values, profile(values), target)


def nyul(values: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Match a brain's deciles to the target's, with straight lines between them (Nyúl, Udupa and Zhang, 2000).

    Args:
        values: The intensities within the mask of a bias-corrected scan.
        target: The `profile` to match. Its deciles are used, with its 1st and 99th percentiles.

    Returns:
        The new intensities, in the order of `values`.

    Example:
        >>> scan, other = (nib.load(name).get_fdata() for name in ("scan.nii.gz", "other.nii.gz"))
        >>> matched = murd.classical.nyul(scan[scan > 0], murd.classical.profile(other[other > 0]))
        >>> print(np.isclose(np.median(matched), np.median(other[other > 0])))
        True
    """
    return _through(values, profile(values)[_NYUL_LANDMARKS], target[_NYUL_LANDMARKS])


def white_stripe(values: np.ndarray, target: np.ndarray, *, fluid_sign: int = -1) -> np.ndarray:
    """Match the mean and spread of normal-appearing white matter to the target's (Shinohara et al., 2014).

    The published method stops at z-scores. Here they are then put on the target's scale.

    Args:
        values: The intensities within the mask of a bias-corrected scan.
        target: The `profile` to match.
        fluid_sign: -1 if fluid is darker than white matter, as in T1w, and 1 if it is brighter, as in T2w.

    Returns:
        The new intensities, in the order of `values`. Dark voxels may turn negative.

    Example:
        >>> scan, other = (nib.load(name).get_fdata() for name in ("scan.nii.gz", "other.nii.gz"))
        >>> scan[scan > 0] = murd.classical.white_stripe(scan[scan > 0], murd.classical.profile(other[other > 0]))
    """
    mean, spread = _stripe(values, fluid_sign)
    target_mean, target_spread = _stripe(np.interp(np.linspace(0, 100, 20_001), PERCENTILES, target), fluid_sign)
    return target_mean + (values - mean) * (target_spread / spread if spread else 1)


METHODS: dict[str, Callable[..., np.ndarray]] = {
    "histogram": match_histogram,
    "nyul": nyul,
    "whitestripe": white_stripe,
}


def _through(values: np.ndarray, landmarks: np.ndarray, goals: np.ndarray) -> np.ndarray:
    """The broken line through the landmarks. Beyond them, intensities keep their ratio to the nearest."""
    knots, which = np.unique(landmarks, return_inverse=True)
    levels = np.bincount(which, goals) / np.bincount(which)  # ties, as in integer images, share one goal
    nearest = np.clip(values, knots[0], knots[-1])
    return np.interp(values, knots, levels) * np.divide(values, nearest, out=np.ones(values.shape), where=nearest > 0)


def _stripe(values: np.ndarray, fluid_sign: int) -> tuple[float, float]:
    from scipy import ndimage

    counts, edges = np.histogram(values, 400, (0, np.percentile(values, 99.5) * 1.1))
    density = ndimage.gaussian_filter1d(counts.astype(float), 5, mode="constant")
    # Not scipy.signal.find_peaks: importing it takes a second or more.
    peaks = np.flatnonzero((density == ndimage.maximum_filter1d(density, 3)) & (density >= 0.25 * density.max()))
    # White matter is the last tall peak of a T1w histogram, and the tallest of a T2w one.
    peak = peaks[-1] if fluid_sign < 0 else density.argmax()
    rank = 100 * np.mean(values <= edges[peak + 1])
    low, high = np.percentile(values, np.clip([rank - _STRIPE, rank + _STRIPE], 0, 100))
    stripe = values[(values >= low) & (values <= high)]
    return float(stripe.mean()), float(stripe.std())
