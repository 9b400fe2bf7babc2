"""The blocks of a brain from which its spectra are measured: some around the cortex, and some in deep white matter."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from murd.imaging.cosines import blurred
from murd.imaging.grid import smooth
from murd.imaging.slices import Stack, cut_blocks
from murd.imaging.spectrum import SIDE, profile_numbers, smooth_numbers, taper, typical_spectrum
from murd.imaging.texture import CORTEX, WHITE

_CORTEX_BLOCKS = 128  # with these, sampling moves a spectrum by far less than people differ
_WHITE_BLOCKS = 64
_STRIDE = 4  # voxels between the places that are tried
_INNER_BLUR = 4.5  # voxels; a block's middle lies about twice this deep, so that its window fades within the brain
_DEEP_BLUR = 2.5  # voxels; the same for white matter
_NEARLY_BEST = 0.95  # a place will do if it lies this well, beside the best
_WHITE_RIM = 4  # voxels are cut from each side of a block of white matter, which is never that wide
_PURE_BLUR = 1.5  # voxels; white matter is pure where this much of its surroundings is white, rising between these
_PURE_SHARES = (0.9, 0.98)


@dataclass(frozen=True)
class Probes:
    """Each array has shape (block, slice, row, column). A thick stack's blocks have one slice."""

    cortex: np.ndarray
    white: np.ndarray
    purity: np.ndarray  # where the blocks of `white` hold nothing else, without their rim

    @classmethod
    def of(cls, stack: Stack) -> Self:
        assert stack.tissues is not None
        core, white = (_at_places(stack, volume) for volume in (stack.core, stack.tissues[WHITE]))
        depth = smooth(white * core, _DEEP_BLUR * _per_place(stack))
        voxels, maps = (_best_blocks(stack, x, depth, _WHITE_BLOCKS) for x in (stack.voxels, stack.tissues[WHITE]))
        (cortex,) = cortex_blocks(stack, stack.voxels)
        return cls(cortex=cortex, white=voxels, purity=purity(without_rim(maps)))

    @property
    def blocks(self) -> np.ndarray:
        return np.concatenate([self.cortex, self.white])

    def with_blocks(self, blocks: np.ndarray) -> Self:
        """`blocks` are a changed copy of its own."""
        cortex, white = np.split(blocks, [len(self.cortex)])
        return replace(self, cortex=cortex, white=white)

    def some(self, count: int, rng: np.random.Generator) -> Self:
        """A few blocks measure a scan poorly, but they measure a change to it well."""
        cortex, white = (rng.integers(len(blocks), size=count) for blocks in (self.cortex, self.white))
        return replace(self, cortex=self.cortex[cortex], white=self.white[white], purity=self.purity[white])

    def measure(self) -> np.ndarray:
        """The features SPECTRA."""
        power = typical_spectrum(self.cortex, taper(self.cortex.shape[1:]))
        # A small window smears a spectrum. Seen through the same windows, the cortex is smeared alike.
        windows = self.purity * taper(self.purity.shape[1:])
        evenly = np.linspace(0, len(self.cortex) - 1, len(windows)).astype(int)
        noise, beside = (typical_spectrum(without_rim(x), windows) for x in (self.white, self.cortex[evenly]))
        return np.concatenate([smooth_numbers(power), profile_numbers(power), smooth_numbers(noise - beside)])


def cortex_blocks(stack: Stack, *volumes: np.ndarray) -> list[np.ndarray]:
    """The same blocks of each volume on the stack's grid, around cortex that lies well within the brain."""
    assert stack.tissues is not None
    depth = smooth(_at_places(stack, stack.core), _INNER_BLUR * _per_place(stack))
    depth *= _at_places(stack, stack.tissues[CORTEX]) > 0.5
    return [_best_blocks(stack, volume, depth, _CORTEX_BLOCKS) for volume in volumes]


def purity(white_matter: np.ndarray) -> np.ndarray:
    """From 0 to 1: how surely each voxel of some blocks is clear of other tissues, given white matter's map."""
    least, most = _PURE_SHARES
    return np.clip((blurred(white_matter, _PURE_BLUR) - least) / (most - least), 0, 1)


def _steps(stack: Stack) -> np.ndarray:
    return np.array([1 if stack.thick else _STRIDE, _STRIDE, _STRIDE])


def _at_places(stack: Stack, volume: np.ndarray) -> np.ndarray:
    return volume[tuple(slice(None, None, step) for step in _steps(stack))].astype(np.float32)


def _per_place(stack: Stack) -> np.ndarray:
    """What turns a blur in voxels into one in places. Thick slices are not blurred into each other."""
    return np.array([not stack.thick, 1, 1]) / _steps(stack)


def _best_blocks(stack: Stack, volume: np.ndarray, score: np.ndarray, count: int) -> np.ndarray:
    """Up to `count` blocks at places with nearly the best score, spread evenly over all such."""
    places = np.argwhere(score >= _NEARLY_BEST * score.max())
    chosen = places[np.linspace(0, len(places) - 1, min(count, len(places))).astype(int)]
    return cut_blocks(volume, _steps(stack) * chosen, (1 if stack.thick else SIDE, SIDE, SIDE))


def without_rim(blocks: np.ndarray) -> np.ndarray:
    inner = slice(_WHITE_RIM, -_WHITE_RIM)
    return blocks[:, inner if blocks.shape[1] > 1 else slice(None), inner, inner]
