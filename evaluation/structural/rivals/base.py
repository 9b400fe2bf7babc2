"""What the rivals share: their layers, and training on the batches that MURD gets."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from murd.imaging.contrasts import T1W
from murd.learning.descent import Descent, adam
from murd.learning.structural.config import Config
from murd.learning.structural.objective import flat
from murd.learning.structural.paper.sampling import PaperSampler
from murd.learning.structural.training import Cohort
from murd.networks.backend import keras
from murd.networks.base import Tensor, convolve, instance_norm, leaky
from murd.networks.weights import named_variables
from murd.report.pictures import save_grid

DEPTH = 3  # slices of a slab
HALVINGS = 2  # of a generator, as in MURD
BLOCKS = 2  # residual ones, on each side of a generator's bottleneck
_TRUNK_HALVINGS = 4
_LEARNING_RATE = 1e-3  # both papers take a tenth of this, for runs of 100,000 steps and more
_BATCHES_DRAWN = 6


class Rival(Descent):
    """Learns to send slabs to the site `target`. With no loss that tracks quality, it keeps the last weights."""

    keeps_last = True
    largest_gradient = None

    def __init__(self, groups: Sequence[Mapping[str, Any]], beta1: float, shown: PaperSampler) -> None:
        self._shown = [flat(shown.batch(number)["as_scanned"])[:1] for number in range(_BATCHES_DRAWN)]
        variables = [named_variables(group) for group in groups]
        super().__init__(variables, [adam(beta1) for _ in groups], shown.config.averaging)

    @abstractmethod
    def to_target(self, slabs: Tensor) -> Tensor: ...

    def learning_rate(self, step: int, progress: float) -> float:
        return _LEARNING_RATE

    def validate(self) -> dict[str, float]:
        """`change` shows whether it translates at all, and later whether it has stopped blurring."""
        return {"score": 0.0, "change": float(np.mean([np.abs(self.to_target(x) - x) for x in self._shown]))}

    def draw(self, path: Path) -> None:
        rows = {"input": self._shown, "sent to the target": [self.to_target(x) for x in self._shown]}
        save_grid(path, {name: [np.array(x)[0, ..., DEPTH // 2] for x in row] for name, row in rows.items()}, T1W)


def sampler(cohort: Cohort, config: Config, sites: Sequence[str], seed: int = 0) -> PaperSampler:
    return PaperSampler(cohort.training, sites, config, seed)


def slab_input() -> Tensor:
    return keras.Input((None, None, DEPTH))


def centred(slabs: Tensor) -> Tensor:
    """Both papers scale images to about -1 to 1. Here white matter is at 1 before."""
    return 1.5 * slabs - 1


def uncentred(image: Tensor) -> Tensor:
    return (image + 1) / 1.5


def normalised(x: Tensor, name: str, style: Tensor | None = None) -> Tensor:
    """Instance norm, which is adaptive if there is a style."""
    x = instance_norm(x, name)
    if style is None:
        return x
    scale, shift = (keras.layers.Dense(x.shape[-1], name=f"{name}_{part}")(style) for part in ("scale", "shift"))
    return x * (1 + scale[:, None, None]) + shift[:, None, None]


def trunk(x: Tensor, width: int) -> Tensor:
    """Features of large patches, for a discriminator or a style encoder."""
    for level in range(_TRUNK_HALVINGS):
        x = leaky(convolve(x, width * 2**level, f"down{level}", 4, 2, "he_normal"))
    return x
