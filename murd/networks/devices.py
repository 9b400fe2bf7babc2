"""Where networks are made: on all replicas for training, and on one device for everything else."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from typing import TypeVar

from murd.networks.backend import tf

Result = TypeVar("Result")


def training_scope() -> AbstractContextManager:
    """The caller's `tf.distribute` strategy if there is one; otherwise all GPUs, if there are several."""
    if tf.distribute.has_strategy() or len(tf.config.list_logical_devices("GPU")) < 2:
        return nullcontext()
    return tf.distribute.MirroredStrategy().scope()


def on_one_device(work: Callable[[], Result]) -> Result:
    """Mirrored variables cannot be exported. A strategy's scope belongs to its thread, so another thread is outside."""
    if not tf.distribute.has_strategy():
        return work()
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(work).result()
