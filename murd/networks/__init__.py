"""The Keras networks. Importing this package imports TensorFlow."""

from murd.quiet import start_tensorflow

start_tensorflow()
