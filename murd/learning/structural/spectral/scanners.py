"""Simulated scanners that work in k-space, as real ones do, and may end with a vendor's edge-preserving filter."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from murd.imaging.cosines import blurred, frequencies, radii, transform, transform_back, white_noise

_EDGE_WIDTH = 0.012  # of the acquired k-space, in cycles per voxel; so narrow that it rings
_FLAT_DETAIL = 0.02  # the edge-preserving filter takes detail this faint, beside the noise, for flat tissue


@dataclass(frozen=True)
class KSpaceScanner:
    """The defaults change nothing."""

    reach: tuple[float, ...] = (9.0, 9.0, 9.0)  # the highest frequency acquired along each axis; zeros fill the rest
    elliptical: bool = False  # whether the corners of k-space are left out
    window: float = 0.0  # how much the rim of k-space is damped against ringing
    blur: tuple[float, ...] = (0.0, 0.0, 0.0)  # of the signal alone, as a variance in voxels²; negative sharpens
    enhancement: float = 0.0  # the gain of a reconstruction that boosts middle frequencies
    noise: float = 0.0  # as acquired, with white matter at 1
    smoothing: float = 0.0  # the strength of the edge-preserving filter, from 0 to 1

    @classmethod
    def draw(cls, rng: np.random.Generator) -> Self:
        blur = rng.normal(-0.04, 0.15) + rng.normal(0, 0.08, 3) + (rng.random() < 0.1) * rng.uniform(0, 0.5)
        return cls(
            reach=tuple(np.where(rng.random(3) < 0.3, rng.uniform(0.28, 0.5, 3), rng.uniform(0.5, 0.8)).tolist()),
            elliptical=bool(rng.random() < 0.3),
            window=rng.uniform(0, 1) * (rng.random() < 0.5),
            blur=tuple(np.maximum(blur, -0.3).tolist()),
            enhancement=rng.uniform(0, 0.35) * (rng.random() < 0.25),
            noise=float(np.exp(rng.uniform(np.log(0.012), np.log(0.12)))) * (rng.random() < 0.85),
            smoothing=rng.uniform(0.3, 0.9) * (rng.random() < 0.25),
        )

    def responses(self, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        """The amplitude of the signal, and that of the noise, at each frequency of a block."""
        axes = np.ix_(*map(frequencies, shape))
        outwards = np.broadcast_arrays(*(along / reach for along, reach in zip(axes, self.reach, strict=True)))
        rim = np.linalg.norm(outwards, axis=0) if self.elliptical else np.max(outwards, 0)
        acquired = 0.5 - 0.5 * np.tanh((rim - 1) * (min(self.reach) / _EDGE_WIDTH))
        damped = 1 - self.window * np.square(np.square(np.minimum(rim, 1)))
        enhanced = 1 + self.enhancement * np.sin(np.pi * np.minimum(2 * radii(shape), 1)) ** 2
        decay = sum(blur * (1 - np.cos(2 * np.pi * along)) for blur, along in zip(self.blur, axes, strict=True))
        shared = acquired * damped * enhanced
        return shared * np.exp(-decay), shared * self.noise

    def reconstruct(self, anatomy: np.ndarray, noise: np.ndarray, most_noise: np.ndarray | None = None) -> np.ndarray:
        """Magnitude images, from the transforms of the anatomy and of white noise. `most_noise` is an amplitude."""
        of_signal, of_noise = self.responses(anatomy.shape[-3:])
        if most_noise is not None:
            of_noise = np.minimum(of_noise, most_noise)
        images = np.abs(transform_back(anatomy * of_signal + noise * of_noise))
        if self.smoothing:
            # The filter of Lee (1980): flat places are smoothed, and edges are left alone.
            detail = images - blurred(images, 0.8)
            flat = (_FLAT_DETAIL + np.sqrt(np.mean(of_noise**2))) ** 2
            images -= self.smoothing * flat * detail / (flat + blurred(detail**2, 1.0))
        return images

    def scan(self, volume: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self.reconstruct(transform(volume), white_noise(volume.shape, rng))
