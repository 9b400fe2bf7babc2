"""Filtering by the cosine transform, for one volume or for a stack of blocks.

It is done as matrix products, so the same code works on NumPy's arrays and, with `ops` from Keras, gives gradients.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from murd._utils.threads import in_threads
from murd.imaging.grid import blur_matrix

_SIZES_KEPT = 16  # a scan or a training run asks for the same few again and again


def frequencies(size: int) -> np.ndarray:
    """Of the transform along an axis of this size, in cycles per voxel."""
    return np.arange(size, dtype=np.float32) / (2 * size)


def radii(shape: Sequence[int]) -> np.ndarray:
    """The distance of each of a block's frequencies from zero."""
    return np.sqrt(sum(along**2 for along in np.ix_(*map(frequencies, shape))))


def tents(knots: np.ndarray, size: int) -> np.ndarray:
    """Shape (frequency, knot): the weights that interpolate between knots. Beyond the outermost, its value holds."""
    return np.transpose([np.interp(frequencies(size), knots, one) for one in np.eye(len(knots))]).astype(np.float32)


def along_axes(blocks: Any, matrices: Sequence[np.ndarray], ops: Any = np) -> Any:
    """Each of the last three axes, multiplied by its matrix."""
    first, second, third = matrices
    leading = tuple(blocks.shape[:-3])
    blocks = ops.matmul(ops.reshape(blocks, (-1, third.shape[1])), third.T)
    blocks = ops.matmul(second, ops.reshape(blocks, (-1, second.shape[1], len(third))))
    blocks = ops.matmul(first, ops.reshape(blocks, (-1, first.shape[1], len(second) * len(third))))
    return ops.reshape(blocks, (*leading, len(first), len(second), len(third)))


def blurred(blocks: Any, sigma: float, ops: Any = np) -> Any:
    return along_axes(blocks, [blur_matrix(size, sigma) for size in blocks.shape[-3:]], ops)


def transform(blocks: Any, ops: Any = np) -> Any:
    return along_axes(blocks, [_cosines(size) for size in blocks.shape[-3:]], ops)


def transform_back(coefficients: np.ndarray) -> np.ndarray:
    return along_axes(coefficients, [_cosines(size).T for size in coefficients.shape[-3:]])


def filtered(blocks: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """`gains` are logarithms of power, at the frequencies of a block of any size."""
    coefficients = transform(blocks)
    coefficients *= _amplitudes(gains, blocks.shape[-3:])
    return transform_back(coefficients)


def filtered_volume(volume: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """As `filtered`, for one large block. Its planes stay in the cache, and are shared among the cores."""
    slices, rows, columns = map(_cosines, volume.shape)
    to_slices, to_rows, to_columns = map(_interpolation, gains.shape, volume.shape)
    logs = to_rows @ (np.float32(0.5) * gains.astype(np.float32))
    result = np.empty(volume.shape, np.float32)

    def into_slice(index: int) -> None:
        result[index] = rows @ volume[index] @ columns.T

    def across_slices(row: int) -> None:
        amplitudes = np.exp(to_slices @ logs[:, row] @ to_columns.T)
        result[:, row] = slices.T @ (amplitudes * (slices @ result[:, row]))

    def out_of_slice(index: int) -> None:
        result[index] = rows.T @ result[index] @ columns

    in_threads(into_slice, len(slices))
    in_threads(across_slices, len(rows))
    in_threads(out_of_slice, len(slices))
    return result


def coloured_noise(spectrum: np.ndarray, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """Gaussian noise. Its `spectrum` is given as the gains of `filtered` are."""
    return transform_back(white_noise(shape, rng) * _amplitudes(spectrum, shape[-3:]))


def white_noise(shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """The transform of noise with a variance of 1. Uniform numbers are cheap, and the way back makes them Gaussian."""
    return (rng.random(shape, np.float32) - 0.5) * np.float32(12**0.5)


def _amplitudes(logs: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    spread = along_axes(np.float32(0.5) * logs.astype(np.float32), list(map(_interpolation, logs.shape, shape)))
    return np.exp(spread, out=spread)


@lru_cache(_SIZES_KEPT)
def _interpolation(size: int, new_size: int) -> np.ndarray:
    return tents(frequencies(size), new_size)


@lru_cache(_SIZES_KEPT)
def _cosines(size: int) -> np.ndarray:
    """Orthonormal, with a row for each frequency."""
    rows = np.cos(np.pi * np.outer(np.arange(size), np.arange(size) + 0.5) / size)
    return (rows / np.linalg.norm(rows, axis=1, keepdims=True)).astype(np.float32)
