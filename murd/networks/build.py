"""From a model's description to its Keras networks."""

from pkgutil import resolve_name

from murd.networks.base import Murd
from murd.store.blueprint import Blueprint


def build_networks(blueprint: Blueprint, sites: int) -> Murd:
    return resolve_name(blueprint.architecture.networks)(blueprint, sites)
