"""The seven losses of Liu and Yap (2024), an eighth for travelling subjects, and those of the diffusion methods."""

from collections.abc import Callable

from murd.networks.backend import tf
from murd.networks.base import Tensor


def mean_error(a: Tensor, b: Tensor, weights: Tensor = 1.0) -> Tensor:
    """The mean absolute difference. `weights` have a mean of 1 and broadcast over the last axes."""
    return tf.reduce_mean(tf.abs(a - b) * weights)


def squared_error(a: Tensor, b: Tensor, weights: Tensor = 1.0) -> Tensor:
    return tf.reduce_mean((a - b) ** 2 * weights)


def adversarial(fake_logits: Tensor) -> Tensor:
    """The generator's side: low when the target site's discriminator takes its output for real."""
    return tf.reduce_mean(tf.nn.softplus(-fake_logits))


def discriminator(real_logits: Tensor, fake_logits: Tensor) -> Tensor:
    return tf.reduce_mean(tf.nn.softplus(-real_logits)) + tf.reduce_mean(tf.nn.softplus(fake_logits))


def least_squares(logits: Tensor, real: bool) -> Tensor:
    """The adversarial loss of Mao et al. (2017), for judging these as real or as made."""
    return tf.reduce_mean((logits - float(real)) ** 2)


def gradient_penalty(judge: Callable[[Tensor], Tensor], between: Tensor, slope: float) -> Tensor:
    """WGAN-GP (Gulrajani et al., 2017): between real and made images, a critic should have this slope."""
    with tf.GradientTape() as tape:
        tape.watch(between)
        scores = judge(between)
    squares = tf.reduce_sum(tf.reshape(tape.gradient(scores, between), (between.shape[0], -1)) ** 2, 1)
    return tf.reduce_mean((tf.sqrt(squares + 1e-12) - slope) ** 2)


def r1_penalty(judge: Callable[[Tensor], Tensor], real: Tensor) -> tuple[Tensor, Tensor]:
    """Half the squared gradient of each real image's logit, and the logits themselves."""
    with tf.GradientTape() as tape:
        tape.watch(real)
        logits = judge(real)
    return 0.5 * tf.reduce_mean(tf.reduce_sum(tape.gradient(logits, real) ** 2, (1, 2, 3))), logits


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


def travelling(translated: Tensor, other_visit: Tensor, weights: Tensor = 1.0) -> Tensor:
    """The error against the same anatomy as the target scanner, simulated or real, shows it."""
    return mean_error(translated, other_visit, weights)
