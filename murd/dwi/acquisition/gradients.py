"""A gradient table, its shells, and FSL's axes."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from murd._utils.extras import import_extra

B0_LIMIT = 50.0  # s/mm²
_SHELL_GAP = 75.0  # s/mm²; scanners scatter the b of one shell by less
_GOLDEN_ANGLE = np.pi * (3 - 5**0.5)  # no multiple of it comes near a whole turn


@dataclass(frozen=True)
class Shell:
    b: float
    volumes: np.ndarray
    directions: np.ndarray


@dataclass(frozen=True)
class Gradients:
    """A gradient table. It is in world (RAS) axes, so it does not depend on how the voxels are stored.

    Attributes:
        bvals: Each volume's b-value, in s/mm².
        directions: Each volume's unit vector, or zeros if it has none.
        b0_limit: The highest b-value that counts as a b0.
    """

    bvals: np.ndarray
    directions: np.ndarray
    b0_limit: float = B0_LIMIT

    @property
    def b0s(self) -> np.ndarray:
        return np.flatnonzero(self.bvals <= self.b0_limit)

    @property
    def traces(self) -> np.ndarray:
        """Weighted volumes without a direction: the mean image that some scanners append."""
        return np.flatnonzero((self.bvals > self.b0_limit) & ~self.directions.any(1))

    @cached_property
    def shells(self) -> list[Shell]:
        """From the lowest b upwards. A new shell starts at each gap that jitter cannot explain."""
        weighted = np.flatnonzero((self.bvals > self.b0_limit) & self.directions.any(1))
        weighted = weighted[np.argsort(self.bvals[weighted], kind="stable")]
        values = self.bvals[weighted]
        starts = np.flatnonzero(np.diff(values) > np.maximum(_SHELL_GAP, 0.05 * values[1:])) + 1
        groups = [np.sort(group) for group in np.split(weighted, starts) if len(group)]
        return [Shell(float(self.bvals[group].mean()), group, self.directions[group]) for group in groups]

    def rotated(self, rotation: np.ndarray) -> "Gradients":
        return replace(self, directions=self.directions @ rotation.T)

    def is_like(self, other: "Gradients") -> bool:
        """Whether the two are one table, but for rounding."""
        same_b = self.bvals.shape == other.bvals.shape and np.allclose(self.bvals, other.bvals, atol=1)
        return same_b and np.allclose(self.directions, other.directions, atol=1e-3)

    def nearest_shell(self, b: float) -> int:
        return int(np.argmin([abs(shell.b - b) for shell in self.shells]))

    def for_dipy(self, volumes: np.ndarray, b0_count: int = 1) -> Any:
        """These volumes after some b0s."""
        bvals = np.append(np.zeros(b0_count), self.bvals[volumes])
        directions = np.vstack([np.zeros((b0_count, 3)), self.directions[volumes]])
        return import_extra("dipy.core.gradients").gradient_table(bvals, bvecs=directions)

    def fsl_text(self, affine: np.ndarray) -> tuple[str, str]:
        """The content of the .bval and the .bvec for an image with this affine."""
        return " ".join(f"{b:g}" for b in self.bvals) + "\n", bvec_text((self.directions @ fsl_axes(affine)).T)


def hemisphere(count: int) -> np.ndarray:
    """Unit vectors that cover the upper half of the sphere evenly, along a spiral."""
    height = (np.arange(count) + 0.5) / count
    around = _GOLDEN_ANGLE * np.arange(count)
    radius = np.sqrt(1 - height**2)
    return np.column_stack([radius * np.cos(around), radius * np.sin(around), height])


def bvec_text(vectors: np.ndarray) -> str:
    rounded = vectors.round(6) + 0.0  # adding zero turns -0.0 into 0.0
    return "".join(" ".join(map(str, row)) + "\n" for row in rounded)


def nearest_rotation(matrix: np.ndarray) -> np.ndarray:
    left, _, right = np.linalg.svd(matrix[:3, :3] / np.linalg.norm(matrix[:3, :3], axis=0))
    return left @ right


def fsl_axes(affine: np.ndarray) -> np.ndarray:
    """From a .bvec's axes to the world's. They are the voxel axes, with the first reversed in a right-handed image."""
    axes = nearest_rotation(affine)
    return axes * [-1, 1, 1] if np.linalg.det(axes) > 0 else axes
