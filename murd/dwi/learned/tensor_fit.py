"""A differentiable diffusion tensor fit. FA and MD follow from the tensor's invariants, with no eigenvalues."""

import numpy as np

from murd.dwi.acquisition.scans import MD_UNIT
from murd.networks.backend import tf
from murd.networks.base import Tensor

_LEAST_SIGNAL = 1e-3


def fa_and_md(attenuation: Tensor, directions: np.ndarray, b: float) -> tuple[Tensor, Tensor]:
    """By least squares on one shell, with a last axis of length 1. MD is in units of MD_UNIT."""
    x, y, z = directions.T
    design = -b * MD_UNIT * np.column_stack([x * x, y * y, z * z, 2 * x * y, 2 * x * z, 2 * y * z])
    elements = tf.math.log(tf.maximum(attenuation, _LEAST_SIGNAL)) @ np.linalg.pinv(design).T.astype(np.float32)
    diagonal = elements[..., :3]
    md = tf.reduce_mean(elements[..., :3], -1, keepdims=True)
    deviation = tf.reduce_sum((diagonal - md) ** 2 + 2 * elements[..., 3:] ** 2, -1, keepdims=True)
    # The small terms keep gradients finite where the tensor is isotropic or zero.
    return tf.sqrt(1.5 * deviation / (deviation + 3 * md**2 + 1e-6) + 1e-7), md
