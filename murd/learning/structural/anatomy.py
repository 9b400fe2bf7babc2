"""Simulated anatomy, so that the networks learn to leave it alone: atrophy, lesions, cavities, residual bias."""

import numpy as np

from murd.imaging.contrasts import Contrast


def vary_anatomy(blocks: np.ndarray, grey_step: float, contrast: Contrast, rng: np.random.Generator) -> np.ndarray:
    """Blocks (crop, slice, row, column) of one person, as they might be in another state of health.

    `grey_step` is their distance from white to grey matter.
    """
    depth = contrast.grey_side * (blocks - 1)
    to_fluid = contrast.grey_side * contrast.fluid_side  # the sign of fluid's depth
    if rng.random() < 0.25:
        depth = to_fluid * _widen_fluid(to_fluid * depth, grey_step, rng.uniform(0.2, 0.8))
    lesion_rate, cavity_rate = rng.choice([0.0, 0.5]), rng.choice([0.0, 0.0, 0.15])
    for block in depth:
        if rng.random() < lesion_rate:
            blob = _blob(block.shape, rng.uniform(1.2, 4), rng)
            block += blob * (block < grey_step) * np.float32(grey_step * rng.uniform(*contrast.lesions))
        if rng.random() < cavity_rate:
            fluid = to_fluid * rng.uniform(*contrast.cavities)
            block += _blob(block.shape, rng.uniform(5, 13), rng) * (np.float32(fluid) - block)
    bias = rng.normal(1, 0.012, (len(blocks), 1, 1, 1)).astype(np.float32)
    return np.maximum(1 + contrast.grey_side * depth, 0) * bias


def add_vessels(blocks: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A thin bright line through each block, as flow or a contrast agent leaves."""
    places = np.moveaxis(np.indices(blocks.shape[1:], np.float32), 0, -1)
    lines = np.empty_like(blocks)
    for line in lines:
        offsets = places - (rng.uniform(0.3, 0.7, 3) * (np.array(line.shape) - 1)).astype(np.float32)
        direction = rng.standard_normal(3, np.float32)
        squared_distance = np.sum(offsets**2, -1) - (offsets @ direction) ** 2 / (direction @ direction)
        line[...] = rng.uniform(0.5, 2) * np.exp(-squared_distance / rng.uniform(0.8, 3))
    return blocks + lines


def _widen_fluid(depth: np.ndarray, grey_step: float, amount: float) -> np.ndarray:
    """Move every wall of a sulcus or ventricle outwards by part of a voxel, within each slice."""
    fluid = np.maximum(depth - 1.1 * grey_step, 0)
    spread = np.maximum.reduce([fluid, *(np.roll(fluid, shift, axis) for shift in (-1, 1) for axis in (2, 3))])
    return depth + np.float32(amount) * (spread - fluid)


def _blob(shape: tuple[int, ...], radius: float, rng: np.random.Generator) -> np.ndarray:
    axes = np.ogrid[tuple(slice(size) for size in shape)]
    offsets = [(axis - rng.uniform(0.25, 0.75) * (size - 1)) for axis, size in zip(axes, shape, strict=True)]
    distance = np.sqrt(sum((offset * rng.uniform(0.7, 1.3)).astype(np.float32) ** 2 for offset in offsets))
    return np.clip((radius - distance) / 1.5 + 0.5, 0, 1).astype(np.float32)
