"""What the training loop needs from a method, and the parts that all methods share."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from murd.networks.backend import tf
from murd.networks.weights import get_weights, set_weights


class Task(ABC):
    """A set of networks, their data and their losses."""

    keeps_last = False  # whether the last weights are kept, and not those with the best score
    validation_steps: int | None = None  # it is also validated at every multiple of this
    validation_gap = 1  # the fewest steps from one validation to the next, except to the last

    def __init__(self, variables: Mapping[str, Any], optimizers: Sequence[Any], averaging: float) -> None:
        self.variables = dict(variables)
        self.optimizers = list(optimizers)
        self._averaging = averaging
        self._averages = {name: tf.Variable(v.numpy(), trainable=False) for name, v in self.variables.items()}
        self._blend = tf.function(self._blend_averages, autograph=False)

    @abstractmethod
    def batch(self, step: int) -> Any:
        """The data of one step. It depends on the step alone, so that a resumed run sees the same."""

    @abstractmethod
    def update(self, batch: Any, step: int, progress: float) -> dict[str, float]:
        """Take one step, `progress` of the way through the budget, and return its losses."""

    @abstractmethod
    def validate(self) -> dict[str, float]:
        """Metrics on data left out of training. The lowest `score` picks the weights that are kept."""

    def draw(self, path: Path) -> None:  # noqa: B027
        """Write a picture of current results, if the task has one."""

    def average(self, step: int) -> None:
        # A short memory at first, or the random start would linger in brief runs.
        self._blend(tf.constant(min(self._averaging, (1 + step) / (10 + step))))

    def _blend_averages(self, keep: Any) -> None:
        for name, average in self._averages.items():
            average.assign(keep * average + (1 - keep) * self.variables[name].value)

    @contextmanager
    def averaged(self) -> Iterator[dict[str, np.ndarray]]:
        """Give the networks their averaged weights for the length of the block."""
        current, averages = get_weights(self.variables), get_weights(self._averages)
        set_weights(self.variables, averages, "The averaged model")
        try:
            yield averages
        finally:
            set_weights(self.variables, current, "The model in training")

    def state(self) -> dict[str, Any]:
        """Every variable that a resumed run needs."""
        state = {f"current/{name}": variable for name, variable in self.variables.items()}
        state |= {f"average/{name}": variable for name, variable in self._averages.items()}
        for number, optimizer in enumerate(self.optimizers):
            state |= {f"optimizer{number}/{index}": variable for index, variable in enumerate(optimizer.variables)}
        return state


def warm_cosine(step: int, progress: float) -> float:
    """A learning-rate factor: a 50-step ramp, then half a cosine down to 2 %."""
    return min((step + 1) / 50, 1) * (0.02 + 0.49 * (1 + math.cos(math.pi * progress)))
