"""The Keras networks. Importing this package imports TensorFlow."""

from murd._utils.quiet import start_tensorflow
from murd.networks.keras_settings import check_keras_settings, choose_backend

choose_backend()
start_tensorflow()
check_keras_settings()
