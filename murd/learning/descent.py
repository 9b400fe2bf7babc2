"""A task that learns by gradient steps, on one device or on each replica of a `tf.distribute` strategy."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

from murd.learning.task import Task
from murd.networks.backend import keras, tf
from murd.networks.base import Tensor
from murd.networks.precision import training_precision

# Keeps small gradients from vanishing in float16. Keras's LossScaleOptimizer would add state to the checkpoint, and a
# run could then not be resumed in another precision.
_LOSS_SCALE = 2048.0


class Descent(Task):
    """Trains `groups` of variables, such as a generator's and a discriminator's, each with its own optimizer."""

    paces: Sequence[float] = (1.0, 1.0)  # each group's share of the learning rate
    largest_gradient: float | None = 5.0  # a group's gradient is clipped to this norm, so one odd batch does no harm

    def __init__(self, groups: Sequence[Mapping[str, Any]], optimizers: Sequence[Any], averaging: float) -> None:
        self._strategy = tf.distribute.get_strategy()
        self._replicas = self._strategy.num_replicas_in_sync
        self._in_float16 = training_precision() == "mixed_float16"
        self._trained = [[v for v in group.values() if v.trainable] for group in groups]
        for optimizer, variables in zip(optimizers, self._trained, strict=True):
            optimizer.build(variables)
        super().__init__({name: v for group in groups for name, v in group.items()}, optimizers, averaging)
        self._run = tf.function(self._step_on_replicas, autograph=False)

    @abstractmethod
    def replica_batch(self, number: int, step: int) -> Any:
        """One replica's data. No two share a `number`; what must be alike on all of them goes by `step`."""

    @abstractmethod
    def learning_rate(self, step: int, progress: float) -> float: ...

    @abstractmethod
    def step(self, batch: Any) -> dict[str, Tensor]:
        """Find the losses of one replica's batch, `descend` on them, and return them by name."""

    def batch(self, step: int) -> list[Any]:
        return [self.replica_batch(step * self._replicas + replica, step) for replica in range(self._replicas)]

    def update(self, batch: list[Any], step: int, progress: float) -> dict[str, float]:
        terms = self._run(batch, tf.constant(self.learning_rate(step, progress), tf.float32))
        return {name: float(value) for name, value in terms.items()}

    def descend(self, index: int, tape: Any, loss: Tensor) -> None:
        """Take one gradient step on `loss` with the group of this index."""
        variables = self._trained[index]
        found = tape.gradient(loss, variables, tf.constant(_LOSS_SCALE) if self._in_float16 else None)
        pairs = [(g, v) for g, v in zip(found, variables, strict=True) if g is not None]
        gradients = [gradient for gradient, _ in pairs]
        if self._in_float16:
            gradients = _unscaled(gradients)
        if self.largest_gradient is not None:
            gradients = tf.clip_by_global_norm(gradients, self.largest_gradient)[0]
        # The optimizer sums over replicas.
        self.optimizers[index].apply([g / self._replicas for g in gradients], [variable for _, variable in pairs])

    def _step_on_replicas(self, batches: list[Any], rate: Tensor) -> dict[str, Tensor]:
        for optimizer, pace in zip(self.optimizers, self.paces, strict=False):
            optimizer.learning_rate.assign(pace * rate)
        spread = self._strategy.experimental_distribute_values_from_function(
            lambda context: batches[context.replica_id_in_sync_group]
        )
        terms = self._strategy.run(tf.autograph.experimental.do_not_convert(lambda b: self.step(b)), (spread,))
        return {name: self._strategy.reduce("MEAN", value, None) for name, value in terms.items()}


def _unscaled(gradients: list[Tensor]) -> list[Tensor]:
    """A batch whose gradients overflowed counts for nothing."""
    finite = tf.math.is_finite(tf.linalg.global_norm(gradients))
    return [tf.where(finite, gradient / _LOSS_SCALE, 0.0) for gradient in gradients]


def adam(beta1: float) -> Any:
    return keras.optimizers.Adam(beta_1=beta1, beta_2=0.99)
