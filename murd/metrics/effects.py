"""Effect sizes, and intervals over subjects."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import stats

from murd.errors import MurdError

Numbers = Sequence[float] | np.ndarray
_MOST_FOLDS = 20  # each computes the statistic once more, which for FID takes long


def cohens_d(a: Numbers, b: Numbers) -> float:
    """Measure the difference between two groups as Cohen's d.

    Args:
        a, b: The values of each group.

    Returns:
        The mean of `a` minus that of `b`, in pooled standard deviations. It is NaN if a group is empty, or neither
        varies.

    Example:
        >>> murd.metrics.cohens_d([3, 4, 5], [1, 2, 3])
        2.0
    """
    a, b = np.asarray(a, float), np.asarray(b, float)
    if min(len(a), len(b)) == 0 or not (squares := np.sum((a - a.mean()) ** 2) + np.sum((b - b.mean()) ** 2)):
        return float("nan")
    return float((a.mean() - b.mean()) / np.sqrt(squares / (len(a) + len(b) - 2)))


def correlation(a: Numbers, b: Numbers) -> float:
    """Measure Pearson's correlation between two variables.

    Args:
        a, b: The values of each variable, for the same people in the same order.

    Returns:
        The coefficient r, from -1 to 1. It is NaN if either variable is constant.

    Raises:
        MurdError: If the variables differ in length.

    Example:
        >>> round(murd.metrics.correlation([20, 40, 60, 80], [700, 690, 640, 630]), 2)
        -0.96
    """
    if len(a) != len(b):
        raise MurdError(f"Give two variables of one length; received {len(a)} and {len(b)} values.")
    return float(np.corrcoef(a, b)[0, 1]) if len(a) and np.ptp(a) and np.ptp(b) else float("nan")


def jackknife(statistic: Callable[[np.ndarray], float], subjects: Sequence[str]) -> tuple[float, float] | None:
    """Find a 95 % interval for any statistic, by leaving out whole people in turn.

    More than 20 people are left out in 20 groups. For the mean of up to 20 people with one row each, the result is
    Student's t interval.

    Args:
        statistic: A function that takes a boolean array, which says which rows to use, and returns a number.
        subjects: The person behind each row.

    Returns:
        The two ends of the interval. It is None if there are fewer than two people, or the statistic is not finite.

    Example:
        >>> volumes = np.array([600, 610, 650, 660, 700])
        >>> low, high = murd.metrics.jackknife(lambda used: volumes[used].mean(), ["a", "a", "b", "b", "c"])
        >>> round(low), round(high)
        (538, 750)
    """
    folds = np.unique(subjects, return_inverse=True)[1] % _MOST_FOLDS
    count = folds.max(initial=0) + 1
    if count < 2:
        return None
    value = statistic(folds >= 0)
    others = [statistic(folds != fold) for fold in range(count)]
    if not np.isfinite([value, *others]).all():
        return None
    margin = stats.t.ppf(0.975, count - 1) * np.sqrt((count - 1) * np.var(others))
    return float(value - margin), float(value + margin)
