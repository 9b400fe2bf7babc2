"""From a model's description to its Keras networks."""

from pkgutil import resolve_name

from murd.networks.base import Murd
from murd.networks.keras_settings import check_keras_settings
from murd.networks.precision import in_float32, training_precision
from murd.store.blueprint import Blueprint


def build_networks(blueprint: Blueprint, sites: int, *, training: bool = False) -> Murd:
    check_keras_settings()  # a program may have changed them since the import
    kind = resolve_name(blueprint.architecture.networks)
    precision = training_precision()
    with in_float32():
        return kind.for_training(blueprint, sites, precision) if training else kind(blueprint, sites)
