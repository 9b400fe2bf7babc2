"""Where networks are made: on all replicas for training, and on one device for everything else."""

import shutil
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


def training_devices() -> str:
    """In words, where training runs. Call it within `training_scope`."""
    if tf.distribute.has_strategy():
        names = tf.distribute.get_strategy().extended.worker_devices
        return ", ".join(name.rpartition("device:")[2] for name in names)
    if gpus := tf.config.get_visible_devices("GPU"):
        return f"the GPU {tf.config.experimental.get_device_details(gpus[0]).get('device_name', gpus[0].name)}"
    if shutil.which("nvidia-smi"):
        return "the CPU, since TensorFlow sees no GPU. If yours lacks CUDA, install murd with the extra gpu"
    return "the CPU"


def on_one_device(work: Callable[[], Result]) -> Result:
    """Mirrored variables cannot be exported. A strategy's scope belongs to its thread, so another thread is outside."""
    if not tf.distribute.has_strategy():
        return work()
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(work).result()
