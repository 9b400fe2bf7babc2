"""Which volumes are b0s, where a table does not simply list them at b = 0."""

from dataclasses import replace

import numpy as np

from murd._utils.checks import check_number
from murd.dwi.acquisition.gradients import B0_LIMIT, Gradients
from murd.errors import MurdError, warn

RAISED_B0_LIMIT = 80.0  # s/mm². Imaging gradients bring the b0s of the HCP's 7 T scans to about 60
_LOWEST_SHELL = 240.0  # a table with a b between the two is for perfusion, and means its low b-values
_HIGHEST_THRESHOLD = 500
_SAMPLE = 20_000  # voxels
_LIKE_A_B0 = 0.3  # the typical gap between two b0s' logarithms, with noise and a little motion
_SLOWEST_DIFFUSION = 0.35e-3  # mm²/s, half that of a brain. A b0 outshines a shell by at least what this gives


def check_b0_threshold(threshold: float | None) -> None:
    if threshold is not None:
        check_number("b0_threshold", threshold, 0, _HIGHEST_THRESHOLD)


def b0_limit(bvals: np.ndarray, threshold: float | None) -> float:
    """The highest b that counts as a b0 in this table: the user's `threshold`, if there is one."""
    if threshold is not None:
        return float(threshold)
    above = bvals[bvals > B0_LIMIT]
    low = above <= RAISED_B0_LIMIT
    return RAISED_B0_LIMIT if low.any() and not low.all() and above[~low].min() >= _LOWEST_SHELL else B0_LIMIT


def check_has_b0(gradients: Gradients, name: object) -> None:
    if not len(gradients.b0s):
        raise MurdError(
            f"{name} has no b0 volume (b of {gradients.b0_limit:g} or less), so attenuation cannot be measured. Its "
            f"lowest b is {gradients.bvals.min():g}. If such volumes are b0s, give a higher --b0-threshold."
        )


def with_unlisted_b0s(gradients: Gradients, data: np.ndarray, name: str) -> Gradients:
    """GE lists further b0s with a shell's b and no direction, as others list a trace. Only the signal tells which."""
    if not len(gradients.traces):
        return gradients
    stride = max(round((np.prod(data.shape[:3]) / _SAMPLE) ** (1 / 3)), 1)
    rows = data[::stride, ::stride, ::stride].reshape(-1, data.shape[3])
    found = [volume for volume in gradients.traces.tolist() if _is_b0(volume, rows, gradients)]
    if not found:
        return gradients
    warn(
        f"{name} lists volume {', '.join(map(str, found))}, counting from 0, at b = {gradients.bvals[found[0]]:g} "
        "without a direction. Their signal is that of a b0, so they are kept as b0s, and get b = 0."
    )
    bvals = gradients.bvals.copy()
    bvals[found] = 0
    return replace(gradients, bvals=bvals)


def _is_b0(volume: int, rows: np.ndarray, gradients: Gradients) -> bool:
    shell = gradients.shells[gradients.nearest_shell(gradients.bvals[volume])]
    weighted = rows[:, shell.volumes].mean(1)
    b0 = rows[:, gradients.b0s if len(gradients.b0s) else [volume]].mean(1)
    tissue = (weighted >= weighted.mean()) & (np.minimum(weighted, b0) > 0) & (rows[:, volume] > 0)
    if not tissue.any():
        return False
    own, weighted, b0 = np.log([rows[tissue, volume], weighted[tissue], b0[tissue]])
    if not len(gradients.b0s):
        return bool(np.median(own - weighted) > _SLOWEST_DIFFUSION * shell.b)
    # A map of ADC is listed in the same way, and is like neither.
    return bool(np.median(np.abs(own - b0)) < min(_LIKE_A_B0, np.median(np.abs(own - weighted))))
