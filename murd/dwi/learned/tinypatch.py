"""MUSHAC's Tinypatch: a dense network from a voxel and its six neighbours to the same seven at the target."""

from typing import Any

import numpy as np
from scipy.linalg import block_diag

from murd.dwi import harmonics
from murd.dwi.acquisition.reading import read_tissues
from murd.dwi.acquisition.scans import TISSUE_LABELS, Diffusion
from murd.dwi.learned.base import Losses, Networks, PatchTask
from murd.dwi.learned.settings import Settings
from murd.dwi.learned.sh_networks import RESIDUAL_SCALE, ShNetwork, ShTask, output_layer
from murd.dwi.learned.stencil import STENCIL, stencil
from murd.dwi.learned.volumes import CONTEXT
from murd.dwi.method import Study
from murd.errors import MurdError
from murd.imaging.read import ImageLike
from murd.learning import losses
from murd.networks.backend import keras, tf
from murd.networks.base import Tensor

layers = keras.layers
ops = keras.ops
PRETRAINING = 0.2  # the share of the budget in which the encoder learns as an autoencoder
_PATCH_WIDTH = 3  # a voxel, and a neighbour on each side
_INNER = (Ellipsis, slice(1, -1), slice(1, -1), slice(1, -1), slice(None))  # the voxels that have all six neighbours


class Tinypatch(ShNetwork):
    """`width` is that of the outer layers, which halves twice towards the centre: 128-64-32-64-128."""

    highest_order = 8
    presets = (
        Settings(architecture="compact", width=128, patch=5, batch=12, learning_rate=2e-3),
        Settings(architecture="paper", width=128, patch=8, batch=12, learning_rate=1e-4),
    )

    @property
    def label_values(self) -> np.ndarray:
        return np.array(TISSUE_LABELS)

    def labels(self, scan: Diffusion, image: ImageLike | None) -> np.ndarray:
        return read_tissues(image, scan)

    def residual(self, standard: Tensor, known: Tensor) -> Tensor:
        """The change of the patch's centre. The named layers are the parts that training works with."""
        width = self.settings.width
        position = [known[..., :CONTEXT]] if self.settings.compact else []
        features = ops.concatenate([*stencil(standard), *stencil(known[..., CONTEXT:]), *position], -1)
        features = layers.Identity(name="features")(features)
        code = layers.Identity(name="code")(_dense(features, [width, width // 2, width // 4], "encoder"))
        patch = features[..., : STENCIL * standard.shape[-1]]
        change = output_layer(_decoder(code, width), patch, self.settings)
        return layers.Identity(name="change")(change)[..., : standard.shape[-1]]

    def task(self, study: Study, networks: Networks) -> PatchTask:
        return TinypatchTask(self, study, networks)


def _dense(x: Tensor, widths: list[int], name: str) -> Tensor:
    for index, width in enumerate(widths):
        x = layers.Dense(width, "tanh", name=f"{name}{index}")(x)
    return x


def _decoder(code: Tensor, width: int) -> Tensor:
    return _dense(code, [width // 2, width], "decoder")


class TinypatchTask(ShTask):
    """First a temporary decoder restores the source's patches. Then the kept one learns the target's signal."""

    def __init__(self, method: Tinypatch, study: Study, networks: Networks) -> None:
        network = networks["network"]
        features, code, change = (network.get_layer(name).output for name in ("features", "code", "change"))
        self._features = keras.Model(network.input, features)
        self._core = keras.Model(features, [code, change])
        self._patch_size = change.shape[-1]
        start = keras.Input(code.shape[1:])
        restored = layers.Dense(self._patch_size, name="restored")(_decoder(start, method.settings.width))
        self._autoencoder = keras.Model(start, restored)
        shells = zip(method.protocol.gradients.shells, method.orders, strict=True)
        synthesis = block_diag(*(harmonics.synthesis_matrix(shell.directions, order) for shell, order in shells))
        # Scaled so that the loss is about as large as the autoencoder's, since both share one optimizer.
        self._to_signal = method.spreads[:, None] * synthesis / np.mean(method.spreads)
        pairs = method.stored_pairs(study)
        if thin := next((pair for pair in pairs if min(pair.shape) < _PATCH_WIDTH), None):
            raise MurdError(
                f"{study.table}: the brain of {thin.subject} is under {_PATCH_WIDTH} voxels thick, so no voxel has the "
                "six neighbours that tinypatch needs. Use sh-1layer."
            )
        super().__init__(method, study, networks | {"autoencoder": self._autoencoder}, pairs)

    def update(self, batch: list[Any], step: int, progress: float) -> dict[str, float]:
        pretraining = np.array(progress < PRETRAINING, np.float32)
        return super().update([(patches, pretraining) for patches in batch], step, progress)

    def _losses(self, batch: Tensor) -> Losses:
        channels = len(self._to_signal)
        features, wanted = (self._features(volume)[_INNER] for volume in tf.unstack(batch))
        code, change = self._core(features)
        source = features[..., : self._patch_size]
        mask = batch[0][..., channels : channels + 1]
        weights = tf.stack([part[_INNER] for part in stencil(mask)], -2) * mask[_INNER][..., None]
        weights /= tf.reduce_mean(weights) + 1e-6

        def by_voxel(patch: Tensor) -> Tensor:
            return tf.reshape(patch, (*patch.shape[:-1], STENCIL, channels))

        gap = by_voxel(source + RESIDUAL_SCALE * change - wanted[..., : self._patch_size])
        return {
            "signal": losses.squared_error(ops.matmul(gap, self._to_signal), 0.0, weights),
            "autoencoder": losses.squared_error(by_voxel(self._autoencoder(code)), by_voxel(source), weights),
        }

    def errors(self, batch: Tensor) -> Losses:
        return {"signal": self._losses(batch)["signal"]}

    def step(self, batch: tuple[Tensor, Tensor]) -> Losses:
        patches, pretraining = batch
        with tf.GradientTape() as tape:
            terms = self._losses(patches)
            total = pretraining * terms["autoencoder"] + (1 - pretraining) * terms["signal"]
        self.descend(0, tape, total)
        return terms
