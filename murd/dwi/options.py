"""The choices of one fit. They are saved with it, so that cross-validation can repeat it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

from murd._utils.checks import check_number, check_whole
from murd.dwi.acquisition.b0s import check_b0_threshold
from murd.dwi.acquisition.gradients import B0_LIMIT
from murd.dwi.harmonics import HIGHEST_ORDER
from murd.dwi.preparation.preprocess import Preprocessing
from murd.errors import MurdError
from murd.learning.budget import Budget

DEFAULT_MINUTES = 3
Shells = str | float | Sequence[float]


@dataclass(frozen=True, kw_only=True)
class Options:
    keep: Sequence[str] = ()
    config: Mapping[str, Any] = field(default_factory=dict)
    steps: int | None = None
    minutes: float | None = None
    seed: int = 0
    order: int | None = None
    shells: Sequence[float] = ()
    preprocessing: Preprocessing = Preprocessing()
    b0_threshold: float | None = None

    def __post_init__(self) -> None:
        check_whole("seed", self.seed, 0)
        check_b0_threshold(self.b0_threshold)
        Budget.of(self.steps, self.minutes, DEFAULT_MINUTES)
        if self.order is not None:
            check_whole("order", self.order, 0)
            if self.order % 2 or self.order > HIGHEST_ORDER:
                raise MurdError(f"order must be 0, 2, 4, 6 or {HIGHEST_ORDER}; received {self.order}.")

    @classmethod
    def from_json(cls, content: Mapping[str, Any]) -> "Options":
        return cls(**{**content, "preprocessing": Preprocessing(**content.get("preprocessing", {}))})

    def as_json(self) -> dict[str, Any]:
        return asdict(self)

    @property
    def budget(self) -> Budget:
        return Budget.of(self.steps, self.minutes, DEFAULT_MINUTES)


def read_shells(given: Shells | None) -> list[float]:
    """The b-values in a list, or in text such as "1000,2000". The b0s are always kept, so they need no naming."""
    if given is None:
        return []
    try:
        words = given.split(",") if isinstance(given, str) else given if hasattr(given, "__iter__") else [given]
        bs = [float(word) for word in words]
    except (TypeError, ValueError):
        raise MurdError(f"shells takes b-values, such as 1000,2000; received {given!r}.") from None
    for b in bs:
        check_number("Each b of shells", b, 0, math.inf)
    if bs and max(bs) <= B0_LIMIT:
        raise MurdError(f"shells names no shell above b = {B0_LIMIT:g}. Give b-values in s/mm².")
    return [b for b in bs if b > B0_LIMIT]
