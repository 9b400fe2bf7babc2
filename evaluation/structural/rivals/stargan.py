"""StarGAN v2 (Choi, Uh, Yoo and Ha, 2020): one generator for all sites, steered by a style, with no loss on content.

Each scan of a batch takes its style from a latent code or from a reference, where the paper takes a step for each.
"""

from dataclasses import asdict

import numpy as np

from evaluation.structural.rivals.base import DISCRIMINATORS, GENERATORS, Rival, encode, generate
from murd.learning import losses
from murd.learning.structural.config import Config
from murd.learning.structural.objective import Tensors, choose
from murd.learning.structural.paper.sampling import PaperSampler
from murd.learning.structural.sampling import Batch
from murd.learning.structural.training import Cohort
from murd.networks.backend import tf
from murd.networks.base import Tensor
from murd.networks.build import build_networks
from murd.store.architectures import LATENT_SIZE

_DRAWS = 256  # of the mapping net, whose mean is the target's style


class StarGan(Rival):
    """As in the paper, the weight of diversity falls to 0 over the run."""

    def __init__(self, cohort: Cohort, config: Config, target: str, steps: int) -> None:
        self.networks = build_networks(cohort.blueprint, len(cohort.sites), training=True)
        self._sampler = PaperSampler(cohort.training, cohort.sites, config, 0)
        self._target = cohort.sites.index(target)
        self._steps = steps
        groups = [self.networks.parts(), {"discriminator": self.networks.discriminator}]
        super().__init__(groups, config, self._sampler)

    def replica_batch(self, number: int, step: int) -> Batch:
        diversity = {"diversity": np.array(max(1 - step / self._steps, 0), np.float32)}
        return self._sampler.batch(number) | self._sampler.targets(number) | diversity

    def step(self, batch: Tensors) -> dict[str, Tensor]:
        networks = self.networks
        x, core, site = batch["as_scanned"], batch["core"], batch["site"]
        real = batch["real"], batch["real_core"]
        with tf.GradientTape() as tape:
            first, second = (choose(networks.sample(batch["latents"][:, draw]), site) for draw in range(2))
            style = tf.where(batch["mapped"] > 0, first, self._style(*real, site))
            features = encode(networks, x)
            y, another = (generate(networks, features, one) for one in (style, second))
            x_again = generate(networks, encode(networks, y), self._style(x, core, batch["own_site"]))
            terms = {
                "adversarial": losses.adversarial(choose(networks.discriminator([y, core]), site)),
                "style": losses.mean_error(self._style(y, core, site), style),
                "diversity": -batch["diversity"] * losses.mean_error(y, tf.stop_gradient(another)),
                "cycle": losses.mean_error(x_again, x),
            }
            total = sum(asdict(self.config.weights)[name] * value for name, value in terms.items())
        self.descend(GENERATORS, tape, total)

        with tf.GradientTape() as tape:
            judged = self.discriminator_loss(networks, real, (y, core), site)
        self.descend(DISCRIMINATORS, tape, judged)
        return terms | {"discriminator": judged}

    def to_target(self, slab: Tensor) -> Tensor:
        latents = np.random.default_rng(0).standard_normal((_DRAWS, LATENT_SIZE), np.float32)
        style = tf.reduce_mean(self.networks.sample(latents)[:, self._target], 0, keepdims=True)
        return generate(self.networks, encode(self.networks, slab[None]), style)[0]

    def _style(self, crops: Tensor, core: Tensor, site: Tensor) -> Tensor:
        by_site = self.networks.style_encoder(self.networks.describe(crops, core))[:, :-1]  # it has no site-free head
        return choose(by_site, site)
