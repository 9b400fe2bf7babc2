"""The precision in which networks compute. Their weights, inputs and outputs are always float32."""

from collections.abc import Iterator
from contextlib import contextmanager

from murd._utils.quiet import has_cpu_flag
from murd.networks.backend import keras, tf


def training_precision() -> str:
    """The caller's Keras policy if that is a mixed one. Otherwise bfloat16, on a processor that is faster in it."""
    if (asked := keras.config.dtype_policy().name).startswith("mixed_"):
        return asked
    on_processor = not tf.config.get_visible_devices("GPU")
    return "mixed_bfloat16" if on_processor and has_cpu_flag("avx512_bf16") else "float32"


@contextmanager
def in_float32() -> Iterator[None]:
    """Layers made within ignore the caller's Keras policy, which is meant for the caller's own networks."""
    policy = keras.config.dtype_policy()
    keras.config.set_dtype_policy("float32")
    try:
        yield
    finally:
        keras.config.set_dtype_policy(policy)
