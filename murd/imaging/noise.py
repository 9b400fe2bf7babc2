"""Noise that brings a brain up to a scanner's own."""

from dataclasses import replace

import numpy as np

from murd.imaging.appearance import in_units, measure_stack
from murd.imaging.contrasts import Contrast
from murd.imaging.grid import smooth
from murd.imaging.slices import Stack

# Blurs, in voxels, of the two kinds of noise that are mixed: one as acquired, and one as interpolated or filtered.
_GRAINS = (0.0, 0.6)
_TRIAL_LEVEL = 0.02  # of the noise whose measures give the scale; so faint that all of it passes for white matter
_TRIAL_SHAPE = (12, 64, 64)


def missing_noise(
    stack: Stack, change: np.ndarray, appearance: np.ndarray, contrast: Contrast, rng: np.random.Generator
) -> np.ndarray:
    """Gaussian noise that gives the changed stack the fine and the coarse noise of `appearance`, where it has less."""
    changed = replace(stack, voxels=stack.voxels + change)
    lack = _variances(appearance) - _variances(measure_stack(changed, contrast))
    if lack[0] <= 0:
        return np.zeros_like(change)
    trials = [1 + _TRIAL_LEVEL * _noise(_TRIAL_SHAPE, grain, stack.thick, rng) for grain in _GRAINS]
    everywhere = np.ones(_TRIAL_SHAPE, bool)
    gains = np.transpose([_variances(measure_stack(Stack(t, everywhere, stack.thick), contrast)) for t in trials])
    powers = np.maximum(np.linalg.solve(gains, lack), 0)
    powers *= lack[0] / (gains[0] @ powers)  # where no mixture meets both, the fine noise is met
    levels = (_TRIAL_LEVEL * np.sqrt(powers)).astype(np.float32)
    fine, coarse = (_noise(change.shape, grain, stack.thick, rng) for grain in _GRAINS)
    return levels[0] * fine + levels[1] * coarse


def _variances(appearance: np.ndarray) -> np.ndarray:
    measures = in_units(appearance)
    return np.square([measures["noise"], measures["coarse_noise"]])


def _noise(shape: tuple[int, ...], grain: float, thick: bool, rng: np.random.Generator) -> np.ndarray:
    noise = smooth(rng.standard_normal(shape, np.float32), [0 if thick else grain, grain, grain])
    return noise / noise.std()
