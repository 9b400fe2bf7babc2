"""The paper's objective, for scans whose site is known and whose style is all learned."""

from typing import Any

from murd.learning.structural.objective import Losses, Objective, Source, Tensors, choose
from murd.networks.backend import tf
from murd.networks.base import Tensor
from murd.networks.paper import Paper


class PaperObjective(Objective):
    networks: Paper

    def add_cycle(self, found: Losses, source: Source, batch: Tensors) -> None:
        super().add_cycle(found, source, batch)

        # Style consistency, L_sty, for our site-free head: it finds in a real scan what that site's head finds.
        styles = self.networks.style_encoder(self.networks.describe(batch["real"], batch["real_core"]))
        found.style_gaps.append(self.networks.style_gap(styles[:, -1], choose(styles[:, :-1], batch["site"])))

    def styles_in(self, y: Tensor, source: Source) -> Tensor:
        """E^S only judges outputs. If it learned from them too, it would learn to overlook what G has failed to do."""
        crops = tf.reshape(y, (-1, self.config.crops_per_scan, *y.shape[1:]))
        features = _frozen(self.networks.style_trunk, [crops, source.core[: crops.shape[0]]])
        return _frozen(self.networks.style_encoder, features)

    def discriminate(self, crops: Tensor, core: Tensor, batch: Tensors) -> Tensor:
        """D: one logit per scan, from its target site's discriminator. In one crop, anatomy would hide the tone."""
        by_scan = [tf.reshape(x, (-1, self.config.crops_per_scan, *x.shape[1:])) for x in (crops, core)]
        return choose(self.networks.discriminator(by_scan), batch["site"])

    def own_style(self, features: Tensor, batch: Tensors) -> Tensor:
        """E^S(x), by the head of the scan's own site."""
        return choose(self.networks.style_encoder(features), batch["own_head"])

    def perturbation(self, content: Tensor, seed: Tensor) -> Tensor:
        """Of the features only. Noise on the voxels would pass straight into the output."""
        voxels = self.networks.voxel_channels
        return tf.pad(super().perturbation(content[..., voxels:], seed), [(0, 0)] * 3 + [(voxels, 0)])


def _frozen(network: Any, inputs: Tensor) -> Tensor:
    """The network's output, whose gradient reaches its inputs but not its weights."""
    weights = [tf.stop_gradient(variable.value) for variable in network.trainable_variables]
    return network.stateless_call(weights, network.non_trainable_variables, inputs)[0]
