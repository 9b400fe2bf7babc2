"""TensorFlow and Keras, started quietly. Modules outside this package take them from here."""

import keras
import tensorflow as tf

__all__ = ["keras", "tf"]
