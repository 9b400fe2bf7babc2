"""The settings of Keras that murd's networks rely on.

In its own commands and workers, murd makes them. In a user's program they are the user's, so a wrong one is named.
"""

import os
import sys

from murd._utils.quiet import owns_process
from murd.errors import MurdError

_BACKEND = "tensorflow"
# By the name that each has in keras.json and in `keras.config`.
_NEEDED = {"image_data_format": "channels_last", "floatx": "float32"}
_WAY_OUT = "The `murd` command works whatever the setting."


def choose_backend() -> None:
    """Keras reads the variable when it is imported, and fails there if that backend is not installed."""
    if keras := sys.modules.get("keras"):
        backend = keras.config.backend()
    else:
        if owns_process() or not os.environ.get("KERAS_BACKEND"):
            os.environ["KERAS_BACKEND"] = _BACKEND
        backend = os.environ["KERAS_BACKEND"]
    if backend != _BACKEND:
        raise MurdError(
            f"This needs Keras to run on TensorFlow, but its backend is {backend}. "
            f"Set KERAS_BACKEND={_BACKEND} before Keras is imported. {_WAY_OUT}"
        )


def check_keras_settings() -> None:
    import keras

    for name, needed in _NEEDED.items():
        if (found := getattr(keras.config, name)()) == needed:
            continue
        if not owns_process():
            raise MurdError(
                f"This needs Keras's {name} to be {needed}, but it is {found}. "
                f'Call keras.config.set_{name}("{needed}") first, or change it in ~/.keras/keras.json. {_WAY_OUT}'
            )
        getattr(keras.config, f"set_{name}")(needed)
