"""MUSHAC's supervised networks on spherical-harmonic coefficients: what all share, SH-1Layer, SHResNet and DIQT.

They work at the target's voxel size, on a scan interpolated to it, and so enhance as well as harmonize.
"""

from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import ClassVar

import numpy as np

from murd.dwi import harmonics
from murd.dwi.acquisition.reading import read_labels
from murd.dwi.acquisition.scans import Diffusion, Maps, as_signal
from murd.dwi.acquisition.shells import at_other_b
from murd.dwi.classical.interpolation import too_few_directions
from murd.dwi.learned.base import Learned, Losses, Networks, PairTask, PatchTask, brain_weights
from murd.dwi.learned.patches import Stored, store_pairs
from murd.dwi.learned.settings import ContextSettings, Settings, read_settings
from murd.dwi.learned.volumes import CONTEXT, network_volume
from murd.dwi.method import Fitted, Request, SignalMethod, Study
from murd.errors import MurdError, warn
from murd.imaging.read import ImageLike, image_name, read_scan
from murd.learning import losses
from murd.learning.descent import adam
from murd.networks.backend import keras, tf
from murd.networks.base import Tensor, convolve, leaky

layers = keras.layers
ops = keras.ops
_SPREADS = {0: 0.35, 2: 0.08, 4: 0.03, 6: 0.02, 8: 0.02}  # of a brain's coefficients, roughly, per order
RESIDUAL_SCALE = 0.2  # scanners differ by about this share of a spread, so a residual is near 1
_MOST_REGIONS = 255  # each is a channel; MUSHAC's finest atlas has 133


class ShNetwork(Learned, SignalMethod):
    needs_pairs = enhances = True
    highest_order: ClassVar[int] = 4
    label_column: ClassVar[str] = "tissues"  # of the table, and of a `Request`

    @property
    def orders(self) -> list[int]:
        return [min(order, self.highest_order) for order in self.protocol.orders]

    @property
    def spreads(self) -> np.ndarray:
        return np.array([_SPREADS[n] for order in self.orders for n in harmonics.degrees(order)], np.float32)

    @property
    def label_values(self) -> np.ndarray:
        """The labels that the network sees, each as a channel after the position."""
        return np.empty(0, int)

    def labels(self, scan: Diffusion, image: ImageLike | None) -> np.ndarray:
        """Each voxel's label, for a network that sees any."""
        return np.zeros(np.count_nonzero(scan.mask), int)

    @abstractmethod
    def residual(self, standard: Tensor, known: Tensor) -> Tensor:
        """What to add to standardised coefficients, in units of RESIDUAL_SCALE. In `compact`, it starts at zero."""

    def build(self) -> Networks:
        volume = keras.Input((None, None, None, len(self.spreads) + CONTEXT + len(self.label_values)))
        return {"network": keras.Model(volume, self.changed(volume, self.residual))}

    def changed(self, volume: Tensor, residual: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        """The coefficients of a network volume, with a residual added."""
        channels = len(self.spreads)
        means = np.float32(self.spreads == _SPREADS[0])
        signal = volume[..., :channels]
        known = volume[..., channels:]
        change = residual((signal - means) / self.spreads * known[..., :1], known)
        return (signal + change * (RESIDUAL_SCALE * self.spreads)) * known[..., :1]

    def task(self, study: Study, networks: Networks) -> PatchTask:
        return ShTask(self, study, networks, self.stored_pairs(study))

    def stored_pairs(self, study: Study) -> list[Stored]:
        return store_pairs(study, self.volume, len(self.spreads), self.label_column)

    def volume(self, scan: Diffusion | Maps, labels: ImageLike | None, *_: object) -> np.ndarray:
        scan = as_signal(scan)
        shells = zip(
            self.protocol.match_all(scan.gradients, scan.scan.name), scan.attenuation, self.orders, strict=True
        )
        coefficients = np.hstack([x @ harmonics.fit_matrix(shell.directions, n) for shell, x, n in shells])
        return network_volume(scan, coefficients, self.labels(scan, labels)[:, None] == self.label_values)

    def attenuation(self, scan: Diffusion, request: Request) -> list[np.ndarray]:
        volume = self.volume(scan, getattr(request, self.label_column))
        channels = len(self.spreads)
        coefficients = volume[scan.mask, :channels] + self.change("network", scan, volume, channels)
        shells = np.split(coefficients, np.cumsum([len(harmonics.degrees(order)) for order in self.orders])[:-1], 1)
        predicted = []
        for n, shell in self.protocol.match(request.gradients or scan.gradients, "The table to predict"):
            signal = shells[n] @ harmonics.synthesis_matrix(shell.directions, self.orders[n])
            if min(self.orders[n], harmonics.highest_order(scan.gradients.shells[n].directions)) < 2:
                if request.gradients:
                    raise too_few_directions(scan.scan.name, shell.b)
                # The network saw only the mean, so the differences between directions pass through.
                signal += scan.attenuation[n] - scan.attenuation[n].mean(1, keepdims=True)
            if request.gradients:
                signal = at_other_b(signal, self.protocol.shells[n], request.gradients.bvals[shell.volumes])
            predicted.append(signal)
        return predicted


class OneLayer(ShNetwork):
    presets = (
        Settings(architecture="compact", width=4, patch=8, batch=6, learning_rate=4e-3),
        Settings(architecture="paper", width=4, patch=32, batch=1, learning_rate=1e-4),
    )

    def residual(self, standard: Tensor, known: Tensor) -> Tensor:
        # With the mask, a linear layer can tell the brain's edge from dark tissue.
        return convolve(ops.concatenate([standard, known[..., :1]], -1), standard.shape[-1], "only", start="zeros")


class ShResNet(ShNetwork):
    """Each voxel is predicted from its 3×3×3 neighbourhood and its context.

    That is none as in the variant SHResNet-b0, its regions as in b1 and b2, or its position as in b4.
    """

    label_column = "regions"
    presets = (
        ContextSettings(architecture="compact", width=24, patch=8, batch=6, learning_rate=6e-3),
        ContextSettings(architecture="paper", width=128, patch=32, batch=1, learning_rate=1e-4),
    )

    @classmethod
    def first_step(cls, study: Study) -> Fitted:
        if _context(read_settings(study.options.config, cls.presets)) != "regions":
            return Fitted()
        return Fitted({"regions": _regions_of(study)})

    @property
    def label_values(self) -> np.ndarray:
        return self.arrays.get("regions", super().label_values)

    def labels(self, scan: Diffusion, image: ImageLike | None) -> np.ndarray:
        if not len(self.label_values):
            return super().labels(scan, image)
        if image is None:
            raise MurdError(
                f"{scan.scan.name} has no regions, which this fit takes as its context. Give --regions, or the table's "
                "column regions. A pair that is not registered needs those of its target scan."
            )
        labels = read_labels(image, scan)
        if len(strangers := np.setdiff1d(labels, [0, *self.label_values])):
            warn(
                f"{image_name(image)} has {len(strangers)} label(s) that the fit never saw, such as {strangers[0]}. "
                "They count as no region. Use the atlas of the fit."
            )
        return labels

    def residual(self, standard: Tensor, known: Tensor) -> Tensor:
        width = self.settings.width
        if _context(self.settings) == "none":
            known = known[..., :1]
        elif _context(self.settings) == "regions":
            known = ops.concatenate([known[..., :1], known[..., CONTEXT:]], -1)
        x = ops.concatenate([convolve(standard, width, "stem"), standard, known], -1)
        for block in range(2):
            inner = leaky(layers.Dense(2 * width, kernel_initializer="he_normal", name=f"block{block}a")(x))
            x = x + layers.Dense(x.shape[-1], kernel_initializer="zeros", name=f"block{block}b")(inner)
        return _head(x, standard)


class Diqt(ShNetwork):
    """Deeper, of reversible blocks (Blumberg et al., 2018), on patches of 11 voxels."""

    presets = (
        Settings(architecture="compact", width=24, patch=11, batch=3, learning_rate=6e-3),
        Settings(architecture="paper", width=100, patch=11, batch=12, learning_rate=1e-4),
    )

    def residual(self, standard: Tensor, known: Tensor) -> Tensor:
        half = self.settings.width // 2
        compact = self.settings.compact
        stem = convolve(ops.concatenate([standard, known], -1), 2 * half, "stem", 1 if compact else 3)
        a = stem[..., :half]
        b = stem[..., half:]
        for block in range(2 if compact else 4):
            a = a + 0.5 * convolve(leaky(b), half, f"block{block}f")
            b = b + 0.5 * convolve(leaky(a), half, f"block{block}g", 1 if compact else 3)
        return _head(ops.concatenate([a, b, standard, known], -1), standard)


def _context(settings: Settings) -> str:
    assert isinstance(settings, ContextSettings)
    return settings.context


def _regions_of(study: Study) -> np.ndarray:
    """Every label in the pairs' images of regions, but the background's."""
    found: set[int] = set()
    for i, j in study.pairs:
        row = study.targets[j]
        if (file := row.regions or study.sources[i].regions) is None:
            raise MurdError(
                f"{study.table}, line {row.line}, has no regions, which the context regions needs for every pair. "
                "Fill in that column, or choose the context position."
            )
        found |= set(np.unique(np.rint(read_scan(file).data)).astype(int).tolist()) - {0}
        if not 0 < len(found) <= _MOST_REGIONS:
            raise MurdError(f"With {file} there are {len(found)} regions. Give labels of 1 to {_MOST_REGIONS} regions.")
    return np.array(sorted(found))


def output_layer(x: Tensor, standard: Tensor, settings: Settings) -> Tensor:
    """The residual of a network that in its paper predicts the coefficients outright."""
    if settings.compact:
        return _head(x, standard)
    return (layers.Dense(standard.shape[-1], name="out")(x) - standard) / RESIDUAL_SCALE


def _head(x: Tensor, standard: Tensor) -> Tensor:
    """A shift, and a gain on each coefficient: a scanner's main effect, which additions alone learn slowly."""
    shift, gain = (
        layers.Dense(standard.shape[-1], kernel_initializer="zeros", name=name)(x) for name in ("shift", "gain")
    )
    return shift + 0.3 * ops.tanh(gain) * standard


class ShTask(PairTask):
    """`networks` holds the one that is kept, and any that only its training needs."""

    def __init__(self, method: ShNetwork, study: Study, networks: Networks, pairs: list[Stored]) -> None:
        self.network = networks["network"]
        self.spreads = method.spreads
        super().__init__(method.settings, study.options.seed, [networks], partial(adam, 0.9), pairs)

    def error(self, made: Tensor, real: Tensor) -> Tensor:
        """Between coefficients and those of a network volume, with every order counting alike."""
        channels = len(self.spreads)
        weights = brain_weights(real, channels)
        return losses.squared_error(made / self.spreads, real[..., :channels] / self.spreads, weights)

    def errors(self, batch: Tensor) -> Losses:
        return {"coefficients": self.error(self.network(batch[0]), batch[1])}

    def step(self, batch: Tensor) -> Losses:
        with tf.GradientTape() as tape:
            terms = self.errors(batch)
        self.descend(0, tape, terms["coefficients"])
        return terms
