"""Image features for FID and KID, from networks trained on ImageNet."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import safetensors.numpy

from murd._utils.extras import import_extra
from murd._utils.files import PathLike, real_path
from murd._utils.quiet import silence
from murd.errors import MurdError, first_line, unknown

RESNET = "timm/resnet18.a1_in1k"
EXTRACTORS = ("resnet18", "inception")
_IMAGES_AT_ONCE = 16  # bounds the memory that a network's layers take


class WeightsUnavailable(MurdError):
    """The extractor's weights could not be downloaded."""


@dataclass(frozen=True)
class Extractor:
    """A network that turns images into features. Get one from `feature_extractor`.

    Attributes:
        name: The network and its weights, as a report names them.
        network: The function behind it, which takes one batch of images.
    """

    name: str
    network: Callable[[np.ndarray], np.ndarray]

    def __call__(self, images: np.ndarray) -> np.ndarray:
        """Find the features of some images.

        Args:
            images: Grey images from 0 to 1, of shape (image, row, column).

        Returns:
            An array of shape (image, feature).

        Example:
            >>> murd.metrics.feature_extractor()(np.zeros((3, 64, 64))).shape
            (3, 512)
        """
        starts = range(0, len(images), _IMAGES_AT_ONCE)
        return np.concatenate([self.network(images[start : start + _IMAGES_AT_ONCE]) for start in starts])


def feature_extractor(name: str = "resnet18", *, weights: PathLike | None = None) -> Extractor:
    """Load a network that was trained on ImageNet, whose features `fid` and `kid` can compare.

    Args:
        name: "resnet18", which is timm's a1_in1k, or "inception", which is the InceptionV3 of keras.applications.
        weights: A file of its weights: timm's model.safetensors, or Keras weights without the top layer. Without it,
            they are downloaded once.

    Returns:
        An `Extractor`, which is called with images.

    Raises:
        MurdError: If the name is unknown, if the file does not hold such weights, or if the download fails.

    Example:
        >>> murd.metrics.feature_extractor("resnet18").name
        'timm/resnet18.a1_in1k'
    """
    weights = None if weights is None else real_path(weights)
    check_extractor(name, weights)
    from murd.networks import imagenet

    with loading(name, weights):
        if name == "inception":
            source = "ImageNet weights" if weights is None else f"weights from {Path(weights).name}"
            return Extractor(f"InceptionV3, {source}", imagenet.inception(weights))
        return Extractor(resnet_name(weights), imagenet.resnet18(resnet_tensors(weights)))


@contextmanager
def loading(name: str, weights: PathLike | None) -> Iterator[None]:
    """Load an extractor's weights quietly. A failure is blamed on the user's file or, without one, on the download."""
    try:
        with silence():
            yield
    except Exception as error:  # the downloaders and readers share no base class
        if weights is None:
            raise WeightsUnavailable(f"The weights of {name} could not be downloaded ({first_line(error)}).") from error
        raise MurdError(f"{weights} does not hold weights for {name} ({first_line(error)}).") from error


def resnet_name(weights: PathLike | None) -> str:
    return RESNET if weights is None else f"ResNet-18, weights from {Path(weights).name}"


def resnet_tensors(weights: PathLike | None) -> dict[str, np.ndarray]:
    return safetensors.numpy.load_file(weights or _download_resnet())


def check_extractor(name: str, weights: PathLike | None) -> None:
    if name not in EXTRACTORS:
        raise unknown("feature extractor", name, EXTRACTORS)
    if weights is not None and not Path(weights).is_file():
        raise MurdError(f"The feature weights {weights} do not exist. Check the path.")


def _download_resnet() -> str:
    hub = import_extra("huggingface_hub")
    import_extra("huggingface_hub.file_download")  # quietly; on first use, it would warn a notebook of its progress bar
    cached = hub.try_to_load_from_cache(RESNET, "model.safetensors")
    return cached if isinstance(cached, str) else hub.hf_hub_download(RESNET, "model.safetensors")
