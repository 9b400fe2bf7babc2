"""From a model's description to its Keras networks."""

from pkgutil import resolve_name

from murd.networks.base import Murd
from murd.store.blueprint import Blueprint


def build_networks(blueprint: Blueprint, sites: int, *, training: bool = False) -> Murd:
    kind = resolve_name(blueprint.architecture.networks)
    return (kind.for_training if training else kind)(blueprint, sites)
