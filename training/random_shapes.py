"""Noise, smooth fields, blobs and lesions, for the simulated scans that networks are trained on."""

import numpy as np

from murd.imaging.grid import Regrid, linear, smooth

Shape = tuple[int, ...]
Random = np.random.Generator
_NOISE = np.random.default_rng(0).standard_normal(2**22, np.float32)  # cheaper to cut from than to draw anew
_VENTRICLES_REACH_MM = (4, 9)  # how far from the ventricles lesions gather
_LESION_SIZES_MM = (5, 11, 25)  # of specks, plaques and whole regions of disease


def white_matter_lesions(
    deep_white: np.ndarray, ventricles: np.ndarray, voxel_mm: float, millilitres: float, rng: Random
) -> np.ndarray:
    """From 0 to 1, how much of each voxel is lesion: scattered plaques, or confluent ones around the ventricles."""
    shape = deep_white.shape
    near = np.sqrt(smooth(ventricles, [rng.uniform(*_VENTRICLES_REACH_MM) / voxel_mm] * 3))
    risk = np.float32(rng.uniform(0, 6)) * near
    for size, weight in zip(_LESION_SIZES_MM, rng.uniform(0.2, 1, 3), strict=True):
        risk += np.float32(weight) * random_field(shape, round(max(shape) * voxel_mm / size), rng)
    share = min(1000 * millilitres / voxel_mm**3 / (np.count_nonzero(deep_white) + 1), 0.5)
    threshold = np.quantile(risk[deep_white], 1 - share) if deep_white.any() else 0
    softness = np.float32(rng.uniform(0.1, 0.7))
    return smooth(np.clip((risk - np.float32(threshold)) / softness + 0.5, 0, 1) * deep_white, [0.8 / voxel_mm] * 3)


def random_field(shape: Shape, knots: int, rng: Random) -> np.ndarray:
    """Smooth noise with this many knots along each axis."""
    return Regrid.covering((knots,) * 3, np.array(shape) / knots, 1.0).forward(white_noise((knots,) * 3, rng), linear)


def white_noise(shape: Shape, rng: Random) -> np.ndarray:
    size = int(np.prod(shape))
    start = rng.integers(len(_NOISE) - size)
    return _NOISE[start : start + size].reshape(shape)


def somewhere(region: np.ndarray, rng: Random | None) -> np.ndarray:
    """A random place in a region, or without `rng` its centre."""
    places = 2 * np.argwhere(region[::2, ::2, ::2])
    if not len(places):
        return np.array(region.shape) / 2
    return places.mean(0) if rng is None else rng.choice(places)


def squared_distance(shape: Shape, centre: np.ndarray, radii: np.ndarray | list) -> np.ndarray:
    x, y, z = (
        np.square((np.arange(n) - c) / r, dtype=np.float32) for n, c, r in zip(shape, centre, radii, strict=True)
    )
    return x[:, None, None] + y[:, None] + z


def blob(shape: Shape, centre: np.ndarray, radii: np.ndarray, rng: Random) -> np.ndarray:
    return squared_distance(shape, centre, radii) < 1 + rng.uniform(0, 0.5) * random_field(shape, 10, rng)
