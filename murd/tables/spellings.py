"""The ways in which BIDS lets one value of a covariate be written. Sites seldom choose the same."""

import re
from collections.abc import Sequence

# Of sex and handedness.
_INITIALS = {word: word[0] for word in ("female", "male", "other", "left", "right", "ambidextrous")}
# Higher ages could identify a person, so they are written as 89+, or outside BIDS as 90+ or >89.
_CAPPED_AGE = re.compile(r"(89|90) ?\+|(?:>=?|≥) ?(89|90)")


def meaning(text: str) -> str:
    """The same for every spelling of a group, such as `M`, `m` and `Male`."""
    return _INITIALS.get(text.casefold(), text.casefold())


def uncapped(text: str) -> str:
    """`89` for the age `89+`, and any other text as it is."""
    capped = _CAPPED_AGE.fullmatch(text)
    return capped[1] or capped[2] if capped else text


def spelled_alike(texts: Sequence[str]) -> list[str]:
    """A covariate's cells, with each group as it is first spelled, and capped ages as numbers."""
    first: dict[str, str] = {}
    return [first.setdefault(meaning(text), uncapped(text)) for text in texts]
