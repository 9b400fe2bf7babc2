"""The bias field and the white-matter level, from a coarse sample of the brain.

Like N4, this looks for the smooth field that makes the log-intensity histogram sharpest. Voxels count by
how flat their surroundings are and how tall their histogram peak is, so white matter leads and the amount
of CSF has no say. Where the tissues are known, the field can be fitted to them instead.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from murd.imaging.grid import Box, apply_matrices, axis_matrix, gaussian

Stages = tuple[tuple[float, float], ...]  # each a histogram blur, in log intensity, and the field's stiffness
_SAMPLE_MM = 3.0
_TERMS = 8  # cosines per axis
_ORDERS = np.array([orders for orders in np.ndindex((_TERMS,) * 3) if np.linalg.norm(orders) < _TERMS]).T
_BENDING = np.maximum(np.sum(_ORDERS**2, 0) - 1, 0) ** 2.0  # a plain ramp is free
_SPAN_MM = 260.0  # half the period of the slowest cosine
_BIN = 0.005
_REACH = 2.0  # log intensities further than this from the median are not brain tissue
_CENTRES = np.arange(-_REACH, _REACH, _BIN)
_ROUNDS = 6
_RIDGE = 1e-8  # keeps the equations solvable where little of a brain is in view
# A strong field bends more too, as at 7 T, so the stiffness falls with its variance beyond the usual.
_TISSUE_STIFFNESS = 1.5e-4
_USUAL_VARIANCE = 0.12**2  # of the field's logarithm
_TISSUE_ROUNDS = 3
_GREY_WEIGHT = 0.4  # beside white matter's, since the cortex's own level varies from lobe to lobe
_TISSUE_SPREAD = 0.15  # in log intensity; voxels further than this from their tissue's level count little


@dataclass(frozen=True)
class BiasField:
    """A smooth gain whose removal leaves white matter at 1."""

    coefficients: np.ndarray
    box: Box
    spacing: np.ndarray
    limits: tuple[float, float]

    def field(self, shape: tuple[int, ...]) -> np.ndarray:
        """The gain on the whole grid. Outside the brain it stays within the range found inside."""
        return self.at([np.arange(size) for size in shape])

    def times(self, factor: float) -> "BiasField":
        coefficients = self.coefficients.copy()
        shift = float(np.log(factor))
        coefficients[0, 0, 0] += shift
        return replace(self, coefficients=coefficients, limits=(self.limits[0] + shift, self.limits[1] + shift))

    def at(self, positions: Sequence[np.ndarray]) -> np.ndarray:
        """The gain on another grid, given by the positions of its voxels along each of the scan's axes."""
        field = apply_matrices(self.coefficients, _bases(positions, self.box, self.spacing))
        return np.exp(np.clip(field, *self.limits, out=field), out=field)


def estimate_bias_field(data: np.ndarray, mask: np.ndarray, box: Box, spacing: np.ndarray, stages: Stages) -> BiasField:
    logs, flatness, inside, bases = _sample(data[box], mask[box], spacing)
    median = float(np.median(logs))
    logs = logs - median
    coefficients = np.zeros((_TERMS,) * 3)
    used = tuple(_ORDERS)
    precise = [basis.astype(float) for basis in bases]
    field = np.zeros_like(logs)
    for blur, stiffness in stages:
        for number in range(_ROUNDS):
            pull, height = _pull_to_peaks(logs - field, flatness, blur)
            if number % 3 == 0:  # the weights change slowly, and their matrix is the costly part
                weights = flatness * np.sqrt(height)
                weights /= weights.sum()
                matrix = _gram(weights, inside, bases) + np.diag(stiffness * _BENDING + _RIDGE)
            # Overshooting makes up for the shortness of mean-shift steps.
            wanted = field - (1.4 + (0.03 / blur) ** 2) * pull
            coefficients[used] = np.linalg.solve(matrix, _project(weights * wanted, inside, precise)[used])
            field = apply_matrices(coefficients, bases)[inside]
    level = median + _tallest_peak(logs - field, flatness**2)
    coefficients[0, 0, 0] += level
    limits = (float(field.min() + level), float(field.max() + level))
    return BiasField(coefficients, box, spacing, limits)


def fit_bias_to_tissues(
    values: np.ndarray,
    white: np.ndarray,
    grey: np.ndarray,
    neighbours: Sequence[np.ndarray],
    positions: Sequence[np.ndarray],
    box: Box,
    spacing: np.ndarray,
) -> BiasField:
    """The field under which known white matter is 1 and known grey matter is even. Lesions have no say.

    `values` and the two masks are on a coarse grid, whose voxels lie at `positions` along the scan's axes. Each of
    `neighbours` is the share of another tissue around each voxel. Their effects are fitted beside the field, or it
    would take the brain's own shape, since thin gyri are mixed with darker tissue.
    """
    inside = (white | grey) & (values > 0)
    is_grey = grey[inside]
    logs = np.log(values[inside], dtype=float)
    level = np.median(logs[~is_grey])
    logs -= level
    covariates = np.array([is_grey, *(share[inside] for share in neighbours)], float)
    bases = [basis.astype(float) for basis in _bases(positions, box, spacing)]
    field = residuals = np.zeros_like(logs)
    for _ in range(_TISSUE_ROUNDS):
        weights = np.where(is_grey, _GREY_WEIGHT, 1.0) / (1 + (residuals / _TISSUE_SPREAD) ** 2)
        stiffness = _TISSUE_STIFFNESS * _USUAL_VARIANCE / max(field.var(), _USUAL_VARIANCE)
        coefficients, effects = _fit_with_covariates(
            logs, covariates, weights / weights.sum(), inside, bases, stiffness
        )
        field = apply_matrices(coefficients, bases)[inside]
        residuals = logs - field - effects @ covariates
    level += np.median((logs - field)[~is_grey])
    coefficients[0, 0, 0] += level
    return BiasField(coefficients, box, spacing, (float(field.min() + level), float(field.max() + level)))


def _fit_with_covariates(
    logs: np.ndarray,
    covariates: np.ndarray,
    weights: np.ndarray,
    inside: np.ndarray,
    bases: list[np.ndarray],
    stiffness: float,
) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients of a field and the effect of each covariate, by weighted least squares."""
    used = tuple(_ORDERS)
    weighted = weights * covariates
    of_field = _gram(weights, inside, bases) + np.diag(stiffness * _BENDING)
    crossed = np.array([_project(row, inside, bases)[used] for row in weighted])
    matrix = np.block([[of_field, crossed.T], [crossed, weighted @ covariates.T]])
    wanted = np.concatenate([_project(weights * logs, inside, bases)[used], weighted @ logs])
    solution = np.linalg.solve(matrix + _RIDGE * np.eye(len(matrix)), wanted)
    coefficients = np.zeros((_TERMS,) * 3)
    coefficients[used], effects = np.split(solution, [len(of_field)])
    return coefficients, effects


def _bases(positions: Sequence[np.ndarray], box: Box, spacing: np.ndarray) -> list[np.ndarray]:
    bases = []
    for places, span, step in zip(positions, box, spacing, strict=True):
        length = span.stop - span.start
        bases.append(_cosines(np.clip(places - span.start, 0, length - 1), length, step))
    return bases


def _cosines(positions: np.ndarray, size: int, step: float) -> np.ndarray:
    span = max(_SPAN_MM, 1.1 * size * step)
    place = 0.5 + (positions - (size - 1) / 2) * step / span
    return np.cos(np.pi * place[:, None] * np.arange(_TERMS)).astype(np.float32)


def _sample(data: np.ndarray, mask: np.ndarray, spacing: np.ndarray) -> tuple:
    """Log intensity and flatness of the sampled brain voxels, where they lie, and the basis on their grid."""
    places = [np.arange(0, n, max(round(_SAMPLE_MM / s), 1)) for n, s in zip(data.shape, spacing, strict=True)]
    axes = list(zip(data.shape, places, spacing, strict=True))
    near = [axis_matrix(n, p, gaussian, 0.8 / s) for n, p, s in axes]
    wide = [axis_matrix(n, p, gaussian, 1.6 / s) for n, p, s in axes]
    tissue = mask & (data > 0)
    unit = np.median(data[tissue][:: max(np.count_nonzero(tissue) // 50_000, 1)])
    brain = np.minimum(data / unit, 10) * tissue
    cover = apply_matrices(tissue, near)
    inside = cover >= 0.9 * cover.max()
    values = np.maximum(apply_matrices(brain, near)[inside] / cover[inside], 1e-6)
    mean = apply_matrices(brain, wide)[inside]
    roughness = np.sqrt(np.maximum(apply_matrices(brain**2, wide)[inside] - mean**2, 0)) / values
    flatness = 1 / (1 + (roughness / (np.percentile(roughness, 30) + 1e-3)) ** 2)
    return np.log(values.astype(float) * unit), flatness, inside, [_cosines(p, n, s) for n, p, s in axes]


def _places(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The bin below each value, and the share of the way to the next."""
    place = np.clip((logs + _REACH) / _BIN, 0, len(_CENTRES) - 1.001)
    low = place.astype(int)
    return low, place - low


def _density(logs: np.ndarray, weights: np.ndarray, blur: float) -> np.ndarray:
    """The weighted histogram, smoothed."""
    low, beyond = _places(logs)
    weights = weights * (np.abs(logs) < _REACH)
    upper = weights * beyond
    counts = np.bincount(low, weights - upper, len(_CENTRES)) + np.bincount(low + 1, upper, len(_CENTRES))
    reach = round(4 * blur / _BIN)
    return np.convolve(counts, np.exp(-0.5 * (np.arange(-reach, reach + 1) * _BIN / blur) ** 2), "same")


def _pull_to_peaks(logs: np.ndarray, weights: np.ndarray, blur: float) -> tuple[np.ndarray, np.ndarray]:
    """Each voxel's mean-shift step towards its histogram peak, and the histogram's relative height there."""
    density = _density(logs, weights, blur)
    pull = blur**2 * np.gradient(density, _BIN) / (density + 1e-3 * density.max())
    low, beyond = _places(logs)
    height = density / density.max()
    return pull[low] + beyond * np.diff(pull)[low], height[low] + beyond * np.diff(height)[low]


def _tallest_peak(logs: np.ndarray, weights: np.ndarray) -> float:
    density = _density(logs, weights, 0.025)
    near = np.abs(_CENTRES - _CENTRES[density.argmax()]) < 0.1
    return float(np.average(_CENTRES[near], weights=(density[near] / density.max()) ** 8))


def _project(values: np.ndarray, inside: np.ndarray, bases: list[np.ndarray]) -> np.ndarray:
    """The sum over sampled voxels of `values` times each product of three basis columns."""
    grid = np.zeros(inside.shape, bases[0].dtype)
    grid[inside] = values
    x, y, z = bases
    return np.tensordot(x, y.T @ (grid @ z), (0, 0))


def _gram(weights: np.ndarray, inside: np.ndarray, bases: list[np.ndarray]) -> np.ndarray:
    """The matrix of the normal equations. The basis is separable, so they are too."""
    squares = [(basis[:, :, None] * basis[:, None, :]).reshape(len(basis), -1).astype(float) for basis in bases]
    return _project(weights, inside, squares)[tuple(order[:, None] * _TERMS + order for order in _ORDERS)]
