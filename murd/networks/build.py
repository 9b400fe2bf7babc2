"""From a model's description to its Keras networks."""

from collections.abc import Callable

from murd.imaging.contrasts import Contrast
from murd.networks.anchored import Anchored
from murd.networks.base import Murd
from murd.networks.compact import Compact
from murd.networks.paper import Paper

_NETWORKS: dict[str, Callable[[int, Contrast, int], Murd]] = {"anchored": Anchored, "compact": Compact, "paper": Paper}


def build_networks(architecture: str, sites: int, contrast: Contrast, width: int) -> Murd:
    return _NETWORKS[architecture](sites, contrast, width)
