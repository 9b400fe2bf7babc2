"""DIAMOND (Scherrer et al., 2016), as in MUSHAC: a model of each voxel predicts any gradient table, with no training.

A voxel is free water and up to three fascicles. Each fascicle is a matrix-variate gamma distribution of tensors, with
the mean D and the concentration κ, and so attenuates by (1 + b gᵀDg / κ)^-κ. Diffusivities here are in µm²/ms.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit, softmax

from murd.dwi.acquisition.gradients import Gradients, hemisphere
from murd.dwi.acquisition.scans import FREE_WATER, MD_UNIT, Diffusion
from murd.dwi.acquisition.shells import at_other_b, tensor_shells
from murd.dwi.classical.interpolation import ShInterpolation, reachable_bvals, too_few_directions
from murd.dwi.method import Request

MOST_FASCICLES = 3
# A fascicle's parameters are its axis and four logits, which keep every value within its physical range.
_AXIS = slice(0, 3)
_LOGITS = slice(3, 7)
_FRACTION = 3  # against free water's
_AXIAL = 4  # the axial diffusivity, over that of free water
_RADIAL = 5  # the radial diffusivity, over the axial
_HETEROGENEITY = 6  # 1 / κ
_FREE_PARAMETERS = 6  # of a fascicle, whose axis has unit length
_LARGEST_LOGIT = 7.0  # further out, the slope is too flat for a fit to return
_TYPICAL_AXIAL = 1.5  # of white matter, from which every fit starts
_TYPICAL_RADIAL = 0.4
_START = np.array([1.5, logit(_TYPICAL_AXIAL / FREE_WATER), logit(_TYPICAL_RADIAL / _TYPICAL_AXIAL), -1.0])
_CANDIDATE_AXES = 100  # about 14° apart, which is near enough to start from
_MOST_ITERATIONS = 30
_CONVERGED = 0.005  # the share of the squared error that a step must remove for the fit to go on
_FIRST_DAMPING = 0.02
_LEAST_DAMPING = 1e-5  # one shell leaves some parameters open, and single precision needs them held
_DAMPING_FACTOR = 4.0
_VOXELS_AT_ONCE = 1024  # their Jacobians fit in a processor's cache


class Diamond(ShInterpolation):
    """All shells are fitted together. Like the other baselines, it removes no scanner effect."""

    def attenuation(self, scan: Diffusion, request: Request) -> list[np.ndarray]:
        if not tensor_shells(scan.gradients.shells):
            raise too_few_directions(scan.scan.name, scan.gradients.shells[-1].b)
        wanted = request.gradients or scan.gradients
        reachable = reachable_bvals(scan, wanted)
        fascicles = fit_fascicles(scan.attenuation, scan.gradients)
        predicted = []
        for shell in wanted.shells:
            signal = fascicles.attenuation(reachable[shell.volumes], shell.directions)
            predicted.append(at_other_b(signal, reachable[shell.volumes], wanted.bvals[shell.volumes]))
        return predicted


@dataclass(frozen=True)
class Fascicles:
    """The model of each voxel."""

    parameters: np.ndarray  # shape (voxel, fascicle, parameter); an unused fascicle has a fraction of zero

    @property
    def axes(self) -> np.ndarray:
        return self.parameters[..., _AXIS]

    @property
    def fractions(self) -> np.ndarray:
        """Of each fascicle. The rest is free water."""
        return softmax(np.pad(self.parameters[..., _FRACTION], [(0, 0), (1, 0)]), 1)[:, 1:]

    def attenuation(self, bvals: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """Shape (voxel, direction)."""
        model = _Model(bvals, directions)
        return np.concatenate([model.signal(self.parameters[rows]) for rows in _blocks(len(self.parameters))])


def fit_fascicles(attenuation: list[np.ndarray], gradients: Gradients) -> Fascicles:
    """Fit one, two and three fascicles to each voxel, and keep the model with the lowest information criterion."""
    volumes = np.concatenate([shell.volumes for shell in gradients.shells])
    model = _Model(gradients.bvals[volumes], gradients.directions[volumes])
    candidates = hemisphere(_CANDIDATE_AXES)
    patterns = _patterns(candidates, gradients)
    parts = [
        _select(model, np.hstack([shell[rows] for shell in attenuation]), candidates, patterns)
        for rows in _blocks(len(attenuation[0]))
    ]
    return Fascicles(np.concatenate(parts))


class _Model:
    """The signal along one gradient table, for many voxels at once."""

    def __init__(self, bvals: np.ndarray, directions: np.ndarray) -> None:
        self._b = (bvals * MD_UNIT).astype(np.float32)
        self._directions = np.ascontiguousarray(directions.T, np.float32)
        self._water = np.exp(-self._b * FREE_WATER)

    def signal(self, parameters: np.ndarray) -> np.ndarray:
        return self.evaluate(parameters, with_jacobian=False)[0]

    def evaluate(self, parameters: np.ndarray, *, with_jacobian: bool) -> tuple[np.ndarray, np.ndarray]:
        """The signal, and if asked its derivatives, of shape (voxel, fascicle × parameter, direction)."""
        axes = parameters[..., _AXIS]
        fractions = Fascicles(parameters).fractions[..., None]
        axial, radial, heterogeneity = (expit(parameters[..., [n]]) for n in (_AXIAL, _RADIAL, _HETEROGENEITY))
        cosine = (axes.reshape(-1, 3) @ self._directions).reshape(*axes.shape[:2], -1)
        along_axis = self._b * FREE_WATER * axial
        exponent = along_axis * (radial + (1 - radial) * cosine**2)  # b gᵀDg
        base = 1 + heterogeneity * exponent
        decay = np.log(base) / heterogeneity
        weighted = fractions * np.exp(-decay)
        signal = weighted.sum(1) + (1 - fractions.sum(1)) * self._water
        if not with_jacobian:
            return signal, np.empty(0)
        by_exponent = -weighted / base
        by_cosine = by_exponent * along_axis * 2 * (1 - radial) * cosine
        jacobian = np.empty((*parameters.shape, len(self._b)), np.float32)
        jacobian[:, :, _AXIS] = by_cosine[:, :, None] * (self._directions - axes[..., None] * cosine[:, :, None])
        jacobian[:, :, _FRACTION] = weighted - fractions * signal[:, None]
        jacobian[:, :, _AXIAL] = by_exponent * exponent * (1 - axial)
        jacobian[:, :, _RADIAL] = by_exponent * along_axis * (1 - cosine**2) * (radial * (1 - radial))
        jacobian[:, :, _HETEROGENEITY] = (weighted * decay + by_exponent * exponent) * (1 - heterogeneity)
        return signal, jacobian.reshape(len(parameters), -1, len(self._b))


def _blocks(count: int) -> list[slice]:
    return [slice(start, start + _VOXELS_AT_ONCE) for start in range(0, count, _VOXELS_AT_ONCE)]


def _patterns(axes: np.ndarray, gradients: Gradients) -> np.ndarray:
    """How a typical fascicle along each axis varies within the shells, at unit length: shape (direction, axis)."""
    parts = []
    for shell in gradients.shells:
        diffusivity = _TYPICAL_RADIAL + (_TYPICAL_AXIAL - _TYPICAL_RADIAL) * (shell.directions @ axes.T) ** 2
        signal = np.exp(-shell.b * MD_UNIT * diffusivity)
        parts.append(signal - signal.mean(0))
    patterns = np.vstack(parts)
    return patterns / np.linalg.norm(patterns, axis=0)


def _select(model: _Model, signal: np.ndarray, candidates: np.ndarray, patterns: np.ndarray) -> np.ndarray:
    """The parameters of each voxel's best model. A new fascicle starts along the axis that the others explain least."""
    # The criterion needs three measurements more than parameters.
    most = int(np.clip((signal.shape[1] - 3) // _FREE_PARAMETERS, 1, MOST_FASCICLES))
    best = np.zeros((len(signal), MOST_FASCICLES, _LOGITS.stop), np.float32)
    best[..., _FRACTION] = -np.inf
    lowest = np.full(len(signal), np.inf)
    axes = np.empty((len(signal), 0, 3))
    unexplained = signal
    # Every number is tried, since three fascicles can fit where two do no better than one.
    for count in range(1, most + 1):
        start = np.empty_like(best[:, :count])
        start[:, :-1, _AXIS] = axes
        start[:, -1, _AXIS] = candidates[(unexplained @ patterns).argmax(1)]
        start[..., _LOGITS] = _START
        parameters = _least_squares(model, signal, start)
        axes = parameters[..., _AXIS]
        unexplained = signal - model.signal(parameters)
        score = _information_criterion(unexplained, count) if most > 1 else np.zeros(len(signal))
        better = score < lowest
        best[better, :count] = parameters[better]
        lowest[better] = score[better]
    return best


def _information_criterion(residuals: np.ndarray, fascicles: int) -> np.ndarray:
    """AICu: Akaike's criterion for small samples, with the unbiased estimate of the variance."""
    n = residuals.shape[1]
    k = fascicles * _FREE_PARAMETERS
    variance = np.sum(residuals**2, 1) / (n - k)
    return np.log(variance + np.finfo(np.float32).tiny) + (n + k) / (n - k - 2)


def _least_squares(model: _Model, signal: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Levenberg-Marquardt, with a damping for each voxel. A voxel that has converged takes no more time."""
    parameters = start.copy()
    damping = np.full(len(signal), _FIRST_DAMPING, np.float32)
    identity = np.eye(start[0].size, dtype=np.float32)
    active = np.arange(len(signal))
    for _ in range(_MOST_ITERATIONS):
        current = parameters[active]
        predicted, jacobian = model.evaluate(current, with_jacobian=True)
        residuals = signal[active] - predicted
        normal = jacobian @ jacobian.mT + damping[active, None, None] * identity
        trial = current + np.linalg.solve(normal, jacobian @ residuals[..., None]).reshape(current.shape)
        trial[..., _AXIS] /= np.linalg.norm(trial[..., _AXIS], axis=-1, keepdims=True)
        trial[..., _LOGITS] = np.clip(trial[..., _LOGITS], -_LARGEST_LOGIT, _LARGEST_LOGIT)
        error = np.sum(residuals**2, 1)
        gain = error - np.sum((signal[active] - model.signal(trial)) ** 2, 1)
        accepted = gain > 0
        parameters[active[accepted]] = trial[accepted]
        factors = np.where(accepted, 1 / _DAMPING_FACTOR, _DAMPING_FACTOR)
        damping[active] = np.maximum(damping[active] * factors, _LEAST_DAMPING)
        active = active[np.abs(gain) > _CONVERGED * error]
        if not len(active):
            break
    return parameters
