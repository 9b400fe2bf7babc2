"""The dual GANs of Zhong et al. (2020), on FA and MD maps. They need no pairs. Each map has its own networks."""

from functools import partial
from typing import Any

import numpy as np

from murd.dwi.acquisition.scans import Diffusion, Maps
from murd.dwi.learned.base import Learned, Losses, Networks, PatchTask, brain_weights, with_signal
from murd.dwi.learned.patches import draw_patches, patch_shape, store_singles
from murd.dwi.learned.settings import PLANES, Settings
from murd.dwi.learned.slicewise import SliceConv, SliceConvTranspose
from murd.dwi.learned.volumes import CONTEXT, network_volume
from murd.dwi.method import MapMethod, Request, Study
from murd.learning import losses
from murd.networks.backend import keras, tf
from murd.networks.base import Tensor, leaky

layers = keras.layers
ops = keras.ops
_RECONSTRUCTION = 20.0  # the weight of that loss, against the adversarial one
# The critic's slope, and the weight on it. At 1 it pushes as hard near the goal as far off, and a brief run overshoots.
_PENALTIES = {"compact": (0.0, 2.0), "paper": (1.0, 10.0)}
_MAGNIFIED = {"FA": 1.3, "MD": 3.5, "AD": 3.5, "RD": 3.5}  # for the compact critic; scanners differ less in MD
_KERNELS = {"compact": 3, "paper": 5}
_LEVELS = {"compact": 2, "paper": 4}


class DualGan(Learned, MapMethod):
    presets = (
        Settings(architecture="compact", width=8, patch=16, batch=16, learning_rate=4e-3, plane="axial"),
        Settings(architecture="paper", width=64, patch=128, batch=1, learning_rate=5e-5, plane="axial"),
    )

    def build(self) -> Networks:
        return {name: _unet(self.settings, bounded=name == "FA") for name in self.protocol.maps}

    def task(self, study: Study, networks: Networks) -> PatchTask:
        return DualGanTask(self, study, networks)

    def volume(self, scan: Diffusion | Maps, *_: object) -> np.ndarray:
        return network_volume(scan, scan.maps.rows(self.protocol.maps))

    def values(self, maps: Maps, request: Request) -> dict[str, np.ndarray]:
        return {
            name: rows + self.change(name, maps, network_volume(maps, rows[:, None]), 1)[:, 0]
            for name, rows in maps.values.items()
        }


def _unet(settings: Settings, bounded: bool) -> Any:
    """It starts as the identity. MD gets an offset, as from a gain on the signal; FA a gain on its odds."""
    volume = keras.Input((None, None, None, 1 + CONTEXT))
    values = volume[..., :1]
    mask = volume[..., 1:2]
    kernel = _KERNELS[settings.architecture]
    across = PLANES[settings.plane]

    def finish(x: Tensor, name: str) -> Tensor:
        return leaky(x) if settings.compact else layers.BatchNormalization(name=f"{name}_norm")(leaky(x))

    skips = [volume if settings.compact else values]
    for level in range(_LEVELS[settings.architecture]):
        down = SliceConv(settings.width * 2**level, kernel, 2, across, name=f"down{level}")
        skips.append(finish(down(skips[-1]), f"down{level}"))
    x = skips.pop()
    for level in reversed(range(len(skips))):
        # A kernel as wide as the stride leaves no chequered pattern after brief training.
        size = 2 if settings.compact else kernel
        up = SliceConvTranspose(settings.width * 2 ** max(level - 1, 0), size, 2, across, name=f"up{level}")
        x = ops.concatenate([finish(up(x), f"up{level}"), skips[level]], -1)
    change = ops.tanh(0.2 * layers.Dense(1, kernel_initializer="zeros", name="change")(x))
    if not bounded:
        return keras.Model(volume, mask * ops.relu(values + change))
    scaled = values * ops.exp(change)
    return keras.Model(volume, mask * scaled / (scaled + ops.relu(1 - values) + 1e-9))


def _critic(settings: Settings) -> Any:
    """Markovian: it scores small patches, and the scores are averaged."""
    volume = keras.Input((None, None, None, 1 + CONTEXT))
    x = volume if settings.compact else volume[..., :1]
    across = PLANES[settings.plane]
    for level, stride in enumerate((1, 2) if settings.compact else (2, 2, 1)):
        size = 1 if settings.compact and not level else _KERNELS[settings.architecture]
        width = settings.width * (2 if settings.compact else 2**level)
        x = leaky(SliceConv(width, size, stride, across, kernel_initializer="he_normal", name=f"conv{level}")(x))
    return keras.Model(volume, ops.mean(layers.Dense(1, name="score")(x), (1, 2, 3, 4)))


class DualGanTask(PatchTask):
    def __init__(self, method: DualGan, study: Study, networks: Networks) -> None:
        settings = method.settings
        self._names = method.protocol.maps
        self._generators = networks | {f"{name}_back": network for name, network in method.build().items()}
        self._critics = {f"{name}_critic": _critic(settings) for name in self._generators}
        super().__init__(
            settings, study.options.seed, [self._generators, self._critics], partial(keras.optimizers.RMSprop, rho=0.95)
        )
        self.paces = (0.25, 1.0)  # a critic has to stay ahead
        groups = study.sources, study.targets
        self._singles = [store_singles(study, rows, method.volume, len(self._names)) for rows in groups]
        self._shape = patch_shape(settings, [*self._singles[0], *self._singles[1]], 2 ** _LEVELS[settings.architecture])
        # A 3D patch holds as many voxels as a batch of slices.
        self._count = max(settings.batch // 8, 1) if settings.plane == "3d" else settings.batch

    def replica_batch(self, number: int, step: int) -> tuple[np.ndarray, np.ndarray]:
        rng = self.random(number)
        patches = np.concatenate([draw_patches(group, self._shape, self._count, rng) for group in self._singles])
        return patches, rng.random((self._count, 1, 1, 1, 1), np.float32)

    def step(self, batch: tuple[Tensor, Tensor]) -> Losses:
        slope, weight = _PENALTIES[self.settings.architecture]
        patches, mixture = batch
        ways = []
        for index, name in enumerate(self._names):
            source, target = tf.unstack(
                tf.concat([patches[..., index : index + 1], patches[..., len(self._names) :]], -1)
            )
            ways += [(name, f"{name}_back", source, target), (f"{name}_back", name, target, source)]

        def make(name: str, volume: Tensor) -> Tensor:
            return with_signal(volume, self._generators[name](volume, training=True))

        def shown(name: str, volume: Tensor) -> Tensor:
            # On a plain scale, the MD of fluid would drown a few percent of difference in tissue.
            logs = _MAGNIFIED[name[:2]] * tf.math.log(volume[..., :1] + 0.05) * volume[..., 1:2]
            return with_signal(volume, logs) if self.settings.compact else volume

        def criticise(name: str, volume: Tensor) -> Tensor:
            return self._critics[f"{name}_critic"](shown(name, volume))

        terms = dict.fromkeys(("adversarial", "reconstruction", "distance", "penalty"), 0.0)
        made = {}
        with tf.GradientTape() as tape:
            for name, back, start, _ in ways:
                made[name] = make(name, start)
                terms["adversarial"] -= tf.reduce_mean(criticise(name, made[name]))
                returned = make(back, made[name])[..., :1]
                terms["reconstruction"] += losses.mean_error(returned, start[..., :1], brain_weights(start, 1))
            total = terms["adversarial"] + _RECONSTRUCTION * terms["reconstruction"]
        self.descend(0, tape, total)
        with tf.GradientTape() as tape:
            for name, _, _, real in ways:
                terms["distance"] += tf.reduce_mean(criticise(name, real) - criticise(name, made[name]))
                between = mixture * shown(name, real) + (1 - mixture) * shown(name, made[name])
                critic = self._critics[f"{name}_critic"]
                terms["penalty"] += losses.gradient_penalty(critic, between, slope)
            total = weight * terms["penalty"] - terms["distance"]
        self.descend(1, tape, total)
        return terms
