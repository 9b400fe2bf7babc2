"""Which shells stand for one another, which give the tensor, and how signal is taken to another b."""

from collections.abc import Iterable, Sequence

import numpy as np

from murd.dwi.acquisition.gradients import Shell
from murd.dwi.harmonics import highest_order

SAME_SHELL = 0.1  # the relative difference in b that counts as the same acquisition
# Between b = 500 and 1,500 the signal decays almost exponentially (Karayumak et al., 2019). Scanners miss b by 5 %.
_EXPONENTIAL = (475.0, 1575.0)
_USUAL_B = 1000.0
_TENSOR_LIMIT = 1300.0  # above this b, kurtosis bends the signal too far from a tensor
ENOUGH_WEIGHTING = 450.0  # below this b alone, a tensor is mostly noise and perfusion


def is_same_shell(b: float, other: float) -> bool:
    return abs(b - other) <= SAME_SHELL * max(b, other)


def is_exponential(b: float) -> bool:
    return _EXPONENTIAL[0] <= b <= _EXPONENTIAL[1]


def can_map(b: float, other: float) -> bool:
    return is_same_shell(b, other) or (is_exponential(b) and is_exponential(other))


def match_shells(own: Sequence[float], wanted: Sequence[float]) -> dict[int, int]:
    """For each of the `own` b-values that can stand for a `wanted` one, that one's index."""
    candidates = [
        (_rank(b, other), i, j) for i, b in enumerate(own) for j, other in enumerate(wanted) if can_map(b, other)
    ]
    matches: dict[int, int] = {}
    for _, i, j in sorted(candidates):
        keeps_order = all((i - known) * (j - match) > 0 for known, match in matches.items())
        if keeps_order:
            matches[i] = j
    return dict(sorted(matches.items()))


def _rank(b: float, other: float) -> tuple[bool, float]:
    """Like shells are matched first. Then those nearest the usual b, which protocols give the most directions."""
    if is_same_shell(b, other):
        return False, abs(b - other)
    return True, abs(np.log(b / _USUAL_B)) + abs(np.log(other / _USUAL_B))


def tensor_shells(shells: Sequence[Shell]) -> list[int]:
    """The indices of all shells up to b = 1,300, and of as many more as a tensor needs. Empty if none will do."""
    least = max(sum(shell.b <= _TENSOR_LIMIT for shell in shells), 1)
    for count in range(least, len(shells) + 1):
        weighted_enough = shells[count - 1].b >= ENOUGH_WEIGHTING or count == len(shells)
        if weighted_enough and highest_order(np.vstack([shell.directions for shell in shells[:count]])) >= 2:
            return list(range(count))
    return []


def at_other_b(attenuation: np.ndarray, b: float | np.ndarray, new_b: float | np.ndarray) -> np.ndarray:
    """The attenuation that the same apparent diffusivity gives at `new_b`."""
    return np.maximum(attenuation, 0) ** np.asarray(new_b / b, np.float32)


def listed(bs: Iterable[float]) -> str:
    return ", ".join(f"{b:.0f}" for b in bs)
