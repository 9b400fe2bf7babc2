"""What the rivals share with `paper-small`: its layers, its optimizer, and the weight of each like loss.

So they differ from it only in how the modules are joined and in which losses they have. With their published layers,
which draw the whole image anew, both showed no anatomy after the few thousand steps that a processor allows.
"""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from murd.imaging.contrasts import T1W
from murd.learning import losses
from murd.learning.descent import Descent, adam
from murd.learning.structural.config import Config
from murd.learning.structural.objective import choose, flat
from murd.learning.structural.paper.sampling import PaperSampler
from murd.learning.structural.paper.task import PaperTask
from murd.learning.task import warm_cosine
from murd.networks.backend import tf
from murd.networks.base import Murd, Tensor
from murd.networks.paper import STYLE_SIZE
from murd.networks.weights import named_variables
from murd.report.pictures import save_grid

GENERATORS, DISCRIMINATORS = 0, 1  # the groups of variables
_BATCHES_DRAWN = 6


class Rival(Descent):
    """Learns to send slabs to one target site. With no loss that tracks quality, it keeps the last weights."""

    keeps_last = True
    paces = PaperTask.paces

    def __init__(self, groups: Sequence[Mapping[str, Any]], config: Config, shown: PaperSampler) -> None:
        self.config = config
        self._shown = [flat(shown.batch(number)["as_scanned"])[:1] for number in range(_BATCHES_DRAWN)]
        optimizers = [adam(config.beta1), adam(PaperTask.discriminator_beta1)]
        super().__init__([named_variables(group) for group in groups], optimizers, config.averaging)

    @abstractmethod
    def to_target(self, slab: Tensor) -> Tensor: ...

    def learning_rate(self, step: int, progress: float) -> float:
        return self.config.learning_rate * warm_cosine(step, progress)

    def validate(self) -> dict[str, float]:
        """`change` shows whether it translates at all."""
        return {"score": 0.0, "change": float(np.mean([np.abs(self.to_target(x) - x) for x in self._shown]))}

    def draw(self, path: Path) -> None:
        rows = {"input": self._shown, "sent to the target": [self.to_target(x) for x in self._shown]}
        save_grid(path, {name: [np.array(x)[0, ..., 1] for x in row] for name, row in rows.items()}, T1W)

    def discriminator_loss(
        self, networks: Murd, real: Sequence[Tensor], made: Sequence[Tensor], site: Tensor
    ) -> Tensor:
        """`real` and `made` are crops with their cores. `site` says which head judges each scan."""
        crops, core = real

        def judge(rows: Tensor) -> Tensor:
            return choose(networks.discriminator([tf.reshape(rows, crops.shape), core]), site)

        penalty, logits = losses.r1_penalty(judge, flat(crops))
        fake = choose(networks.discriminator(list(made)), site)
        return losses.discriminator(logits, fake) + self.config.weights.r1 * penalty


def encode(networks: Murd, crops: Tensor) -> Tensor:
    """Of crops (scan, crop, ...). Neither rival's content encoder is told the scan's style."""
    rows = tf.concat(tf.unstack(crops), 0)  # in use, a slab's size is not known beforehand
    return networks.encode(rows, tf.zeros((rows.shape[0], STYLE_SIZE)))


def generate(networks: Murd, content: Tensor, styles: Tensor) -> Tensor:
    """Crops (scan, crop, ...), with a style for each scan."""
    scans = styles.shape[0]
    per_crop = tf.repeat(styles, content.shape[0] // scans, 0)
    rows = networks.generate(content, per_crop, per_crop)
    return tf.reshape(rows, (scans, -1, *tf.unstack(tf.shape(rows)[1:])))
