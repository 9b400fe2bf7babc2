"""Resampling and smoothing, one axis at a time, as matrix products."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

Box = tuple[slice, ...]
Kernel = Callable[[np.ndarray], np.ndarray]
_ROWS_AT_ONCE = 32
_BLURS_KEPT = 32  # one scan asks for the same few again and again
_LINES_AT_ONCE = 512  # along the last axis; so many stay in the cache while all bands pass over them


def lanczos(distance: np.ndarray) -> np.ndarray:
    return np.sinc(distance) * np.sinc(distance / 4) * (np.abs(distance) < 4)


def wide_lanczos(distance: np.ndarray) -> np.ndarray:
    """It keeps a scan's spectrum almost up to the limit of its grid, where `lanczos` halves it."""
    return np.sinc(distance) * np.sinc(distance / 8) * (np.abs(distance) < 8)


def linear(distance: np.ndarray) -> np.ndarray:
    return np.maximum(1 - np.abs(distance), 0)


def gaussian(distance: np.ndarray) -> np.ndarray:
    return np.exp(-0.5 * distance**2) * (np.abs(distance) < 3.5)


def axis_matrix(size: int, positions: np.ndarray, kernel: Kernel, width: float = 1.0) -> np.ndarray:
    """Weights that sample an axis at `positions` (in voxels); more than a voxel outside, they give zero."""
    inside = np.clip(positions, 0, size - 1)
    weights = kernel((inside[:, None] - np.arange(size)) / width)
    weights /= np.maximum(weights.sum(1, keepdims=True), 1e-12)
    return (weights * (np.abs(positions - inside) <= 1)[:, None]).astype(np.float32)


def apply_matrices(volume: np.ndarray, matrices: Sequence[np.ndarray | None]) -> np.ndarray:
    """Multiply each axis by its matrix; None leaves an axis alone."""
    volume = np.asarray(volume, np.float32)
    steps = [(axis, matrix) for axis, matrix in enumerate(matrices) if matrix is not None]
    for axis, matrix in sorted(steps, key=lambda step: step[1].shape[0] / step[1].shape[1]):
        volume = _apply_banded(volume, matrix, axis)
    return volume


def _apply_banded(volume: np.ndarray, matrix: np.ndarray, axis: int) -> np.ndarray:
    # Working in blocks skips the zeros, so the cost grows with the voxel count alone.
    before, after = volume.shape[:axis], volume.shape[axis + 1 :]
    flat = volume.reshape(int(np.prod(before)), volume.shape[axis], -1)
    result = np.empty((flat.shape[0], len(matrix), flat.shape[2]), np.float32)
    bands = _bands(matrix)
    if after:
        for rows, band in bands:
            np.matmul(matrix[rows, band], flat[:, band], out=result[:, rows])
    else:
        for start in range(0, len(flat), _LINES_AT_ONCE):
            lines = slice(start, start + _LINES_AT_ONCE)
            for rows, band in bands:
                np.matmul(flat[lines, band, 0], matrix[rows, band].T, out=result[lines, rows, 0])
    return result.reshape(*before, len(matrix), *after)


def _bands(matrix: np.ndarray) -> list[tuple[slice, slice]]:
    """Each block of rows, with the columns that it uses."""
    bands = []
    for start in range(0, len(matrix), _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        used = np.flatnonzero(matrix[rows].any(0))
        bands.append((rows, slice(used[0], used[-1] + 1) if len(used) else slice(0)))
    return bands


def smooth(volume: np.ndarray, sigmas: Sequence[float] | np.ndarray) -> np.ndarray:
    """A Gaussian blur, with one standard deviation per axis, in voxels."""
    sizes = zip(volume.shape, sigmas, strict=True)
    return apply_matrices(volume, [blur_matrix(n, s) if s > 0.25 else None for n, s in sizes])


@lru_cache(_BLURS_KEPT, typed=True)
def blur_matrix(size: int, sigma: float) -> np.ndarray:
    matrix = axis_matrix(size, np.arange(size), gaussian, sigma)
    matrix.flags.writeable = False  # all callers share it
    return matrix


def reordered(volume: np.ndarray, dtype: type | np.dtype) -> np.ndarray:
    """A copy in C order. Turning one plane at a time stays within the cache."""
    copy = np.empty(volume.shape, dtype)
    nearest = int(np.abs(volume.strides).argmin())
    if nearest == volume.ndim - 1:
        copy[...] = volume
        return copy
    across = 1 if nearest == 0 else 0
    for source, target in zip(np.moveaxis(volume, across, 0), np.moveaxis(copy, across, 0), strict=True):
        target[...] = source
    return copy


def bounding_box(mask: np.ndarray, margins: Sequence[int] | np.ndarray = (0, 0, 0)) -> Box:
    box = []
    for axis, margin in enumerate(margins):
        used = np.flatnonzero(mask.any(tuple(a for a in range(mask.ndim) if a != axis)))
        box.append(slice(max(used[0] - margin, 0), min(used[-1] + 1 + margin, mask.shape[axis])))
    return tuple(box)


@dataclass(frozen=True)
class Regrid:
    """The way from a scan's grid to another with the same axes, and back."""

    shape: tuple[int, ...]
    new_shape: tuple[int, ...]
    steps: np.ndarray  # the new voxel size, in the scan's voxels
    starts: np.ndarray  # where the first new voxel lies, in the scan's voxels

    @classmethod
    def covering(cls, shape: Sequence[int], spacing: np.ndarray, new_spacing: np.ndarray | float) -> "Regrid":
        """The same field of view at another voxel size. An axis within 1 % of that size is left alone."""
        steps = new_spacing / spacing
        steps = np.where(np.abs(steps - 1) < 0.01, 1.0, steps)
        new_shape = np.maximum(np.round(np.array(shape) / steps), 1).astype(int)
        return cls.centred(shape, new_shape.tolist(), steps, (np.array(shape) - 1) / 2)

    @classmethod
    def centred(cls, shape: Sequence[int], new_shape: Sequence[int], steps: np.ndarray, centre: np.ndarray) -> "Regrid":
        return cls(tuple(shape), tuple(new_shape), steps, centre - steps * (np.array(new_shape) - 1) / 2)

    def positions(self, axis: int) -> np.ndarray:
        return self.starts[axis] + self.steps[axis] * np.arange(self.new_shape[axis])

    def nearest(self, volume: np.ndarray) -> np.ndarray:
        """The nearest voxels on the new grid, and zero beyond the scan. It costs next to nothing."""
        for axis, size in enumerate(self.shape):
            index = np.round(self.positions(axis)).astype(int)
            volume = volume.take(index, axis, mode="clip")
            np.moveaxis(volume, axis, 0)[(index < 0) | (index >= size)] = 0
        return volume

    def forward(self, volume: np.ndarray, kernel: Kernel = lanczos) -> np.ndarray:
        """Resample to the new grid. Shrinking widens the kernel, against aliasing."""
        return self._resample(
            volume, lambda a: axis_matrix(self.shape[a], self.positions(a), kernel, max(self.steps[a], 1))
        )

    def back(self, volume: np.ndarray, kernel: Kernel = lanczos) -> np.ndarray:
        def matrix(axis: int) -> np.ndarray:
            positions = (np.arange(self.shape[axis]) - self.starts[axis]) / self.steps[axis]
            return axis_matrix(self.new_shape[axis], positions, kernel)

        return self._resample(volume, matrix)

    def _resample(self, volume: np.ndarray, matrix: Callable[[int], np.ndarray]) -> np.ndarray:
        same = (self.steps == 1) & (self.starts == 0) & np.equal(self.shape, self.new_shape)
        return apply_matrices(volume, [None if same[axis] else matrix(axis) for axis in range(3)])
