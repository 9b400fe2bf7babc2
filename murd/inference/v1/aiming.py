"""What to ask a compact network for, so that its output measures as the wanted style."""

from collections.abc import Callable

import numpy as np

from murd.imaging.appearance import MEASURES, measure
from murd.imaging.contrasts import Contrast
from murd.imaging.slices import Stack

Change = Callable[[Stack, np.ndarray, np.ndarray], np.ndarray]  # a stack, a request and the slices wanted
_TRIAL_BLOCKS = 6
_BLOCK_DEPTH = 12
_TRIALS = 2
# How far a request may stray below and above the style, per measure. Noise is never asked for.
_LEEWAY = {
    "contrast": (-1, 1), "white_level": (-1, 1), "midtone": (-1, 1),
    "sharpness": (-1, 1), "coarse_sharpness": (-1, 1), "noise": (-1.5, 0),
}  # fmt: skip
# The share of a fall, and of a rise, in each measure that is followed; 1 unless listed.
_SHARES = {
    # Between people, these say more about cortical thickness and wide sulci than about the scanner. Matching them in
    # full moves tissue borders.
    "grey": (0.0, 0.0),
    "fluid": (0.5, 0.5),
    # Noise has no use: it is never amplified, and is removed with a margin.
    "noise": (1.5, 0.0),
    "coarse_noise": (1.5, 0.0),
}
_FALL, _RISE = np.array([_SHARES.get(name, (1, 1)) for name in MEASURES]).T
_SOFTENING = np.array([-0.25 * (name in ("sharpness", "coarse_sharpness")) for name in MEASURES])
_LEAST, _MOST = np.array([_LEEWAY.get(name, (0, 0)) for name in MEASURES]).T


def aim(stack: Stack, own: np.ndarray, style: np.ndarray, change: Change, contrast: Contrast) -> np.ndarray:
    """The style to ask for. Trial blocks show where the network falls short, and the request makes up for it."""
    blocks = _trial_blocks(stack)
    count = len(MEASURES)
    middle = np.array([_BLOCK_DEPTH // 2])
    slices = blocks[0].neighbours(middle, 3)[0]
    before = np.stack([block.voxels[slices] for block in blocks])
    core = np.concatenate([block.core[middle] for block in blocks]).astype(np.float32)

    def appearance(voxels: np.ndarray) -> np.ndarray:
        return measure(np.moveaxis(voxels, 1, -1)[None], core[None], contrast)[0]

    shift = (style - own)[:count]
    shift *= np.where(shift < 0, _FALL, _RISE)
    # Noise adds to a style's measured sharpness, so a cleaner output would need steeper edges than the target has.
    # The allowance fades with the change, to leave a scan in its own style alone.
    shift += _SOFTENING * min(np.linalg.norm(shift), 1)
    request = style.copy()
    goal = own[:count] + shift
    wanted = appearance(before) + shift
    request[:count] = goal
    for _ in range(_TRIALS):
        missing = wanted - appearance(before + np.stack([change(block, request, slices)[slices] for block in blocks]))
        request[:count] = np.clip(request[:count] + missing, goal + _LEAST, goal + _MOST)
    return request


def _trial_blocks(stack: Stack) -> list[Stack]:
    """A few slices each, at several heights, from the left and the right half in turn."""
    rows = stack.voxels.shape[1]
    blocks = []
    for number, slices in enumerate(stack.neighbours(stack.spread(_TRIAL_BLOCKS), _BLOCK_DEPTH)):
        half = slice(rows // 2, None) if number % 2 else slice(rows - rows // 2)
        blocks.append(Stack(stack.voxels[slices, half], stack.core[slices, half], stack.thick))
    return blocks
