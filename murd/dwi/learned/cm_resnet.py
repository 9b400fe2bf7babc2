"""MUSHAC's CMResNet: one encoder, and a decoder for each scanner, on SHARD coefficients (Christiaens et al., 2018)."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np

from murd.dwi import harmonics
from murd.dwi.learned.base import Losses, Networks, PatchTask, with_signal
from murd.dwi.learned.settings import Settings
from murd.dwi.learned.sh_networks import ShNetwork, ShTask, output_layer
from murd.dwi.learned.stencil import STENCIL, stencil
from murd.dwi.method import Study
from murd.networks.backend import keras, tf
from murd.networks.base import Tensor, leaky

layers = keras.layers
ops = keras.ops
_SITES = ("source", "target")
_BLOCKS = {"compact": 1, "paper": 3}  # in the encoder, and in each decoder
_SQUEEZE = 4  # how many times fewer channels the excitation passes through


class CmResNet(ShNetwork):
    """Only the way to the target is kept. The decoder for the source serves training."""

    highest_order = 6
    tiled = False  # squeeze-and-excitation pools over the whole brain
    presets = (
        Settings(architecture="compact", width=24, patch=6, batch=8, learning_rate=6e-3),
        Settings(architecture="paper", width=72, patch=32, batch=4, learning_rate=1e-4),
    )

    def residual(self, standard: Tensor, known: Tensor) -> Tensor:
        start, end = (_Basis(standard.shape[-1], name=f"{site}_basis") for site in _SITES)
        encode = partial(_encode, self.settings, standard.shape[-1])
        return _translate(standard, known, start, encode, partial(_decode, self.settings), end)

    def task(self, study: Study, networks: Networks) -> PatchTask:
        return CmResNetTask(self, study, networks)


def shard_basis(scans: Iterable[np.ndarray], orders: Sequence[int]) -> np.ndarray:
    """The orthogonal matrix from the shells' harmonics, side by side, to a site's SHARD coefficients.

    Within each order, a singular value decomposition mixes the shells, and the first component holds the most signal.

    Args:
        scans: The coefficients of each scan, of shape (voxel, coefficient).
        orders: The highest order of each shell.
    """
    degrees = np.concatenate([harmonics.degrees(order) for order in orders])
    products = sum(rows.T.astype(float) @ rows for rows in scans) + np.zeros((len(degrees), len(degrees)))
    basis = np.zeros_like(products, np.float32)
    for degree in np.unique(degrees):
        # Each row holds one harmonic's place in every shell that has it.
        places = np.flatnonzero(degrees == degree).reshape(-1, 2 * degree + 1).T
        vectors = np.linalg.svd(sum(products[np.ix_(row, row)] for row in places))[0]
        vectors *= np.where(vectors[0] < 0, -1, 1)  # so that like sites get like bases
        for row in places:
            basis[np.ix_(row, row)] = vectors
    return basis


class _Basis(keras.layers.Layer):
    """A site's SHARD basis. It is saved among the weights, but set from the scans before training."""

    def __init__(self, channels: int, name: str) -> None:
        super().__init__(name=name)
        self.matrix = self.add_weight((channels, channels), "identity", trainable=False, name="matrix")

    def call(self, x: Tensor, back: bool = False) -> Tensor:
        return ops.matmul(x, ops.transpose(self.matrix) if back else self.matrix)


class _Depthwise(keras.layers.Layer):
    """Each channel's own weights for a voxel and its six neighbours. Keras has no such layer in three dimensions."""

    def build(self, shape: tuple[Any, ...]) -> None:
        start = keras.initializers.RandomNormal(stddev=STENCIL**-0.5)  # which keeps the variance
        self.kernel = self.add_weight((STENCIL, shape[-1]), start, name="kernel")

    def call(self, x: Tensor) -> Tensor:
        return sum(weights * part for weights, part in zip(ops.unstack(self.kernel), stencil(x), strict=True))


def _translate(
    standard: Tensor, known: Tensor, start: _Basis, encode: Callable, decode: Callable, end: _Basis
) -> Tensor:
    """The change of the harmonics from one site to the other."""
    embedding = encode(ops.concatenate([start(standard), known], -1))
    return end(decode([embedding, end(standard), known[..., :1]]), back=True)


def _blocks(x: Tensor, mask: Tensor, settings: Settings, name: str) -> Tensor:
    """Residual blocks of depthwise separable convolutions."""
    for block in range(_BLOCKS[settings.architecture]):
        inner = _Depthwise(name=f"{name}{block}_depthwise")(x * mask)
        inner = leaky(layers.Dense(settings.width, name=f"{name}{block}_pointwise")(inner))
        x = x + layers.Dense(settings.width, kernel_initializer="zeros", name=f"{name}{block}_out")(inner)
    return x


def _encode(settings: Settings, channels: int, volume: Tensor) -> Tensor:
    volume = layers.Identity(name="encoder_input")(volume)
    mask = volume[..., channels : channels + 1]
    expanded = layers.Dense(settings.width, name="expand")(volume if settings.compact else volume[..., :channels])
    x = _blocks(expanded, mask, settings, "encoder")
    # One patch is a poor sample of a brain, so the patches of a batch are pooled together.
    everywhere = (0, 1, 2, 3)
    pooled = ops.sum(x * mask, everywhere, keepdims=True) / (ops.sum(mask, everywhere, keepdims=True) + 1e-6)
    squeezed = leaky(layers.Dense(settings.width // _SQUEEZE, name="squeeze")(pooled))
    x = x * layers.Dense(settings.width, "sigmoid", name="excite")(squeezed)
    # The paper's multiply connection. Bounded, it cannot square an outlier.
    return layers.Multiply(name="embedding")([expanded, 1 + ops.tanh(x)])


def _decode(settings: Settings, inputs: Sequence[Tensor]) -> Tensor:
    embedding, unchanged, mask = inputs
    return output_layer(_blocks(embedding, mask, settings, "decoder"), unchanged, settings)


class CmResNetTask(ShTask):
    """Each scan of a pair is to predict the other, and to return from the other site as it was."""

    def __init__(self, method: CmResNet, study: Study, networks: Networks) -> None:
        network = networks["network"]
        channels = len(method.spreads)
        self._method = method
        self._bases = [network.get_layer(f"{site}_basis") for site in _SITES]
        self._encoder = keras.Model(*(network.get_layer(name).output for name in ("encoder_input", "embedding")))
        inputs = [keras.Input((None, None, None, size)) for size in (method.settings.width, channels, 1)]
        self._source_decoder = keras.Model(inputs, _decode(method.settings, inputs))
        pairs = method.stored_pairs(study)
        for number, basis in enumerate(self._bases):
            basis.matrix.assign(shard_basis((pair.rows(number, channels) for pair in pairs), method.orders))
        super().__init__(method, study, networks | {"source_decoder": self._source_decoder}, pairs)

    def _to_source(self, volume: Tensor) -> Tensor:
        source, target = self._bases
        way = partial(_translate, start=target, encode=self._encoder, decode=self._source_decoder, end=source)
        return self._method.changed(volume, way)

    def step(self, batch: Tensor) -> Losses:
        """The bases are orthogonal, so the error of the harmonics is that of the SHARD coefficients."""
        source, target = tf.unstack(batch)
        ways = {
            "target": (self.network, self._to_source, source, target),
            "source": (self._to_source, self.network, target, source),
        }
        terms = {}
        with tf.GradientTape() as tape:
            for site, (there, back, start, real) in ways.items():
                made = there(start)
                terms[f"to_{site}"] = self.error(made, real)
                # The way there is held constant, or the cycle would reward it for changing nothing.
                returned = back(with_signal(start, tf.stop_gradient(made)))
                terms[f"cycle_through_{site}"] = self.error(returned, start)
            total = sum(terms.values())
        self.descend(0, tape, total)
        return terms
