"""The losses of Liu and Yap (2024) beside the adversarial one, and an eighth for travelling subjects."""

from murd.learning.losses import mean_error
from murd.networks.backend import tf
from murd.networks.base import Tensor


def content_consistency(content: Tensor, content_after: Tensor) -> Tensor:
    return mean_error(content, content_after)


def style_consistency(gap: Tensor) -> Tensor:
    """`gap` is the style found in an output minus the style that was asked for."""
    return tf.reduce_mean(tf.abs(gap))


def content_alignment(content: Tensor) -> Tensor:
    """KL(N(content, 1) || N(0, 1)) per element: one latent space for the content of all sites."""
    return 0.5 * tf.reduce_mean(content**2)


def style_diversity(first: Tensor, second: Tensor) -> Tensor:
    """Negative, so that minimising it drives the outputs for two styles of one site apart."""
    return -mean_error(first, second)


def cycle_consistency(original: Tensor, returned: Tensor, gradient_weight: float, weights: Tensor = 1.0) -> Tensor:
    """The error in voxels, and in their in-plane gradients, after going to another site and back."""
    error = (returned - original) * weights
    gradients = mean_error(error[:, 1:], error[:, :-1]) + mean_error(error[:, :, 1:], error[:, :, :-1])
    return tf.reduce_mean(tf.abs(error)) + gradient_weight * gradients


def identity(original: Tensor, redrawn: Tensor, weights: Tensor = 1.0) -> Tensor:
    return mean_error(original, redrawn, weights)


def distillation(student: Tensor, parent: Tensor, weights: Tensor = 1.0) -> Tensor:
    """For fine-tuning: how far the outputs for the old styles have moved from the frozen parent's."""
    return mean_error(student, tf.stop_gradient(parent), weights)


def travelling(translated: Tensor, goal: Tensor, weights: Tensor = 1.0) -> Tensor:
    """The error against the same anatomy as the target scanner, simulated or real, shows it."""
    return mean_error(translated, goal, weights)
