"""Attenuation images with matched directions, and the generator and discriminator that work on them.

The `paper` networks are those of Weninger et al. The `compact` generator is a small residual 3D network too, but it
predicts a gain and a sharpening per order of spherical harmonics, which leaves far less to learn.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from murd.dwi import harmonics
from murd.dwi.acquisition.gradients import Shell
from murd.dwi.learned.settings import Settings
from murd.dwi.learned.stencil import neighbours
from murd.dwi.preparation.protocol import Protocol
from murd.networks.backend import keras
from murd.networks.base import Tensor, convolve, dense_stack, instance_norm, leaky

layers = keras.layers
ops = keras.ops
_BLOCKS = 4


@dataclass(frozen=True)
class Matched:
    """Some shells of a fit, each sampled along the target's directions."""

    shells: Sequence[Shell]
    orders: Sequence[int]

    @classmethod
    def of(cls, protocol: Protocol, numbers: Sequence[int]) -> "Matched":
        return cls([protocol.gradients.shells[n] for n in numbers], [protocol.orders[n] for n in numbers])

    @property
    def channels(self) -> int:
        return sum(len(shell.volumes) for shell in self.shells)

    def conversion(self, start: Sequence[Shell], end: Sequence[Shell]) -> np.ndarray:
        """The matrix from one set of directions to another."""
        pairs = zip(start, end, self.orders, strict=True)
        return block_diag(
            *(harmonics.fit_matrix(a.directions, n) @ harmonics.synthesis_matrix(b.directions, n) for a, b, n in pairs)
        )

    def matrices(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """To coefficients, from coefficients to their orders, and back to the signal."""
        pairs = [(shell.directions, order) for shell, order in zip(self.shells, self.orders, strict=True)]
        return (
            block_diag(*(harmonics.fit_matrix(*pair) for pair in pairs)),
            block_diag(*map(harmonics.band_matrix, self.orders)),
            block_diag(*(harmonics.synthesis_matrix(*pair) for pair in pairs)),
        )

    def invariants(self, coefficients: Tensor) -> Tensor:
        """Each order's log amplitude, scaled to a spread near 1. A gain on an order shifts it."""
        first = np.concatenate([np.arange(order // 2 + 1) == 0 for order in self.orders])
        floor, centre, gain = (
            np.where(first, a, b).astype(np.float32) for a, b in ((0.1, 1e-3), (0, -3.5), (1.5, 0.7))
        )
        return (ops.log(ops.matmul(coefficients**2, self.matrices()[1]) + floor) - centre) * gain


def generator(matched: Matched, context: int, settings: Settings, residual: bool) -> Any:
    """`residual` is for `paper`: known-operator adds its output to the input, and cyclic ends in a sigmoid."""
    volume = keras.Input((None, None, None, matched.channels + context))
    signal = volume[..., : matched.channels]
    known = volume[..., matched.channels :]
    if settings.compact:
        result = signal + _compact_change(matched, signal, known, settings.width)
    elif residual:
        result = signal + convolve(_paper_body(volume, settings.width, 0.0), matched.channels, "out", 1, start="zeros")
    else:
        body = ops.concatenate([_paper_body(signal, settings.width, 0.5), signal], -1)
        result = ops.sigmoid(convolve(body, matched.channels, "out"))
    return keras.Model(volume, result * known[..., :1])


def discriminator(matched: Matched, context: int, settings: Settings) -> Any:
    """A score for each small patch of the volume."""
    volume = keras.Input((None, None, None, matched.channels + context))
    signal = volume[..., : matched.channels]
    known = volume[..., matched.channels :]
    if settings.compact:
        seen = ops.concatenate(
            [matched.invariants(ops.matmul(signal, matched.matrices()[0])) * known[..., :1], known], -1
        )
        x = dense_stack(seen, 2 * settings.width, 1)
        x = leaky(convolve(x, 2 * settings.width, "conv", 2, 2, "he_normal"))
        return keras.Model(
            volume, layers.Dense(1, name="score")(leaky(layers.Dense(2 * settings.width, name="mix")(x)))
        )
    x = signal
    for index, (factor, stride) in enumerate(((2, 2), (4, 2), (4, 1))):
        x = leaky(instance_norm(convolve(x, factor * settings.width, f"conv{index}", 4, stride), f"conv{index}"))
    return keras.Model(volume, ops.mean(convolve(x, 1, "score", 4), (1, 2, 3), keepdims=True))


def _compact_change(matched: Matched, signal: Tensor, known: Tensor, width: int) -> Tensor:
    to_coefficients, bands, to_signal = matched.matrices()
    coefficients = ops.matmul(signal, to_coefficients)
    mask = known[..., :1]
    x = layers.Dense(width, name="stem")(ops.concatenate([matched.invariants(coefficients) * mask, known], -1))
    x = x + 0.5 * convolve(leaky(x), width, "conv", start="he_normal")
    x = ops.concatenate([dense_stack(ops.concatenate([x, known], -1), 2 * width, 1), known], -1)
    gain, sharpening = (
        ops.matmul(0.1 * layers.Dense(bands.shape[1], kernel_initializer="zeros", name=name)(x), bands.T)
        for name in ("gain", "sharpening")
    )
    detail = coefficients * _neighbour_mean(mask) - _neighbour_mean(coefficients)
    return ops.matmul(gain * coefficients + sharpening * detail, to_signal)


def _neighbour_mean(x: Tensor) -> Tensor:
    return sum(neighbours(x)) / 6


def _paper_body(x: Tensor, width: int, dropout: float) -> Tensor:
    def unit(x: Tensor, name: str) -> Tensor:
        return leaky(instance_norm(convolve(x, width, name), name))

    first = unit(x, "in0")
    x = unit(first, "in1")
    for block in range(_BLOCKS):
        x = x + unit(layers.Dropout(dropout, name=f"block{block}_dropout")(unit(x, f"block{block}a")), f"block{block}b")
    return unit(unit(ops.concatenate([x, first], -1), "out0"), "out1")
