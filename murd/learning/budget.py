"""How long to train."""

from dataclasses import dataclass

from murd._utils.checks import check_number, check_whole
from murd.errors import MurdError


@dataclass(frozen=True)
class Budget:
    """The length of a whole run, resumed parts included: steps, or minutes of training."""

    steps: int | None = None
    minutes: float | None = None

    @classmethod
    def given(cls, steps: int | None, minutes: float | None) -> "Budget | None":
        """What the user asked for, if anything."""
        if steps is not None and minutes is not None:
            raise MurdError("Give the training budget as either steps or minutes, not both.")
        if steps is not None:
            check_whole("steps", steps, 1)
            return cls(steps=steps)
        if minutes is not None:
            check_number("minutes", minutes, 0.001)
            return cls(minutes=minutes)
        return None

    @classmethod
    def of(cls, steps: int | None, minutes: float | None, default_minutes: float) -> "Budget":
        return cls.given(steps, minutes) or cls(minutes=default_minutes)

    def spent(self, step: int, seconds: float) -> float:
        """From 0 to 1."""
        return min(step / self.steps if self.steps else seconds / (60 * (self.minutes or 0)), 1.0)
