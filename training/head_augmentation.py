"""Random poses, contrasts and faults, so that a few dozen heads stand for many scanners."""

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from murd.imaging.grid import Regrid, linear, smooth
from murd.imaging.mask import normalise_view

Shape = tuple[int, ...]


def pose(head: np.ndarray, mask: np.ndarray, shape: Shape, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The head and its soft mask, turned, stretched and shifted within a view of this shape."""
    turn = Rotation.from_euler("xyz", rng.normal(0, (13, 6, 7)), degrees=True).as_matrix()
    matrix = turn @ (np.diag(rng.uniform(0.9, 1.2) * rng.uniform(0.92, 1.08, 3)) + rng.normal(0, 0.03, (3, 3)))
    matrix[:, 0] *= rng.choice([-1, 1])
    centre = np.array(ndimage.center_of_mass(mask[::2, ::2, ::2])) * 2 + rng.normal(0, 5, 3)
    offset = centre - matrix @ (np.array(shape) / 2)
    head, mask = (ndimage.affine_transform(v, matrix, offset, shape, order=1) for v in (head, mask))
    return head, mask


def restyle(head: np.ndarray, mask: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The same pose as another scanner and sequence might show it."""
    acquired = head > 0
    view = head ** rng.uniform(0.7, 1.5)
    if rng.random() < 0.45:
        # Any order of tissue brightness inside the skull, fluid brightest included.
        knots = np.array([0, 0.25, 0.55, 0.85, 1.2, 3], np.float32)
        levels = np.sort(rng.uniform(0.4, 2, 6))[::-1] if rng.random() < 0.5 else rng.uniform(0.15, 1.4, 6)
        inside = smooth(mask, [rng.uniform(0.3, 0.8)] * 3) ** rng.uniform(0.6, 1.6)
        view += inside * (np.interp(head, knots, levels).astype(np.float32) - view)
    if rng.random() < 0.5:
        view *= 1 + (rng.uniform(0.4, 1.8) - 1) * (1 - smooth(mask, [1.5] * 3))  # scalp fat, dim or bright
    view *= np.exp(rng.uniform(0, 0.3) * _smooth_field(view.shape, 4, rng))
    if rng.random() < 0.25:
        view *= 1 + rng.uniform(-0.9, 1) * (_smooth_field(view.shape, 9, rng) > 1.3) * (smooth(mask, [2] * 3) > 0.95)
    if rng.random() < 0.35:
        view = smooth(view, np.roll([rng.uniform(0.5, 1.3), 0, 0], rng.integers(3)))  # thick slices
    view = np.abs(view + rng.uniform(0, 0.08) * rng.standard_normal(view.shape, np.float32))
    if rng.random() < 0.7:
        view *= acquired
    if rng.random() < 0.25:
        view *= (smooth(head, [2] * 3) > 0.15) | (mask > 0)  # air set to zero
    if rng.random() < 0.08:
        view *= smooth(mask, [1] * 3) > rng.uniform(0.2, 0.5)  # already stripped
    if rng.random() < 0.3:
        covered = _partial_coverage(view.shape, rng)
        view, mask = view * covered, mask * covered
    return normalise_view(view) * np.float32(rng.uniform(0.85, 1.15)), mask


def _smooth_field(shape: Shape, knots: int, rng: np.random.Generator) -> np.ndarray:
    coarse = rng.standard_normal((knots,) * 3, np.float32)
    return Regrid.covering(coarse.shape, np.array(shape) / knots, 1.0).forward(coarse, linear)


def _partial_coverage(shape: Shape, rng: np.random.Generator) -> np.ndarray:
    axis = rng.choice(3, p=(0.2, 0.15, 0.65))
    place = np.linspace(0, 1, shape[axis])
    covered = (place >= rng.uniform(0, 0.45)) & (place <= rng.uniform(0.65, 1.2))
    return covered.reshape(np.roll([-1, 1, 1], axis))
