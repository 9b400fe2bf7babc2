"""From a model's description to its Keras networks."""

from murd.networks.base import Murd
from murd.networks.compact import Compact
from murd.networks.paper import Paper


def build_networks(architecture: str, sites: int, fluid_sign: int, width: int) -> Murd:
    return Compact(sites, fluid_sign, width) if architecture == "compact" else Paper(sites, fluid_sign, width)
