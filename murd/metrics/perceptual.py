"""A perceptual distance between images, in the manner of Zhang et al. (2018), from ResNet-18.

It is not their LPIPS, whose networks are others and whose channels are weighted to suit people's judgements.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from murd._utils.files import PathLike, real_path
from murd.metrics.features import check_extractor, loading, resnet_name, resnet_tensors

_NETWORK = "resnet18"


class PerceptualDistance:
    """TensorFlow starts at the first call. Until then, this can be sent to workers.

    Args:
        weights: timm's model.safetensors. Without it, that file is downloaded once.

    Raises:
        WeightsUnavailable: If the download fails.
        MurdError: If the file is missing or unreadable.
    """

    def __init__(self, weights: PathLike | None = None) -> None:
        self._weights = None if weights is None else real_path(weights)
        check_extractor(_NETWORK, self._weights)
        with loading(_NETWORK, self._weights):
            resnet_tensors(self._weights)  # one download, and any failure, before the workers start
        self.name = resnet_name(self._weights)

    def __call__(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """For grey images (n, row, column) from 0 to 1, the distance of each pair. Equal images are at 0."""
        return self._network(first, second)

    @cached_property
    def _network(self) -> Callable[..., np.ndarray]:
        from murd.networks import imagenet

        with loading(_NETWORK, self._weights):
            return imagenet.resnet18_distance(resnet_tensors(self._weights))
