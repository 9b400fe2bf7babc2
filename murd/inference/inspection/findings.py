"""What inspection finds, and what follows from it where several scans make one style."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from murd.errors import warn

# Each contrast's name in tables and manifests, and in messages.
CONTRASTS = {
    "t1w": "T1w",
    "t2w": "T2w",
    "flair": "FLAIR",
    "pd": "PD-weighted",
    "post-contrast": "post-contrast T1w",
    "other": "unlike T1w, T2w, FLAIR and PD",
}
UNKNOWN_CONTRAST = "unknown"  # what `murd.inspect` reports of one that is in doubt
_MOST_NAMED = 2  # measures, in a message


@dataclass(frozen=True)
class Findings:
    contrast: str | None = None  # one of CONTRASTS; None where the tissues are not known, or are in doubt
    problems: tuple[str, ...] = ()  # each names the scan, what was seen and what to do
    unrecognised: bool = False  # it is large enough for a human brain, but shows none
    strong_bias: bool = False  # no problem in itself, but a reason to check the result more strictly
    contrast_in_doubt: bool = False  # then no message may name one
    likeliest_contrast: str | None = None  # by the tissues, in doubt or not

    @property
    def doubtful(self) -> bool:
        return bool(self.problems) or self.strong_bias


def sound_scans(names: Sequence[str], problems: Sequence[Sequence[str]], purpose: str, fewest: int = 1) -> list[int]:
    """Which of several scans to use: those without problems, or all if too few have none. Every problem is reported."""
    sound = [index for index, found in enumerate(problems) if not found]
    enough = len(sound) >= fewest
    for name, found in zip(names, problems, strict=True):
        if found:
            warn(f"{name} is {'left out of' if enough else 'used for'} {purpose}. {' '.join(found)}")
    return sound if enough else list(range(len(names)))


def with_odd_contrasts(problems: Sequence[Sequence[str]], contrasts: Sequence[str | None]) -> list[Sequence[str]]:
    """The scans' problems, and one more for each scan whose contrast is known and is not the commonest."""
    usual = commonest(contrasts)
    return [
        [*found, f"It looks {CONTRASTS[seen]}, and most of the others {CONTRASTS[usual]}."]
        if seen and usual and seen != usual
        else found
        for found, seen in zip(problems, contrasts, strict=True)
    ]


def furthest_beyond(values: np.ndarray, lowest: np.ndarray, highest: np.ndarray, names: Sequence[str]) -> str | None:
    """In words, the measures that lie furthest outside their limits."""
    below = lowest - values
    excess = np.nan_to_num(np.maximum(below, values - highest), nan=np.inf)
    words = [f"the {names[i]} is too {'low' if below[i] > 0 else 'high'}" for i in np.argsort(-excess) if excess[i] > 0]
    return " and ".join(list(dict.fromkeys(words))[:_MOST_NAMED]) or None


def commonest(contrasts: Sequence[str | None]) -> str | None:
    counts = Counter(filter(None, contrasts))
    return counts.most_common(1)[0][0] if counts else None
