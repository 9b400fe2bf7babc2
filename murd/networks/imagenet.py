"""ImageNet classifiers without their last layer, as functions of grey images from 0 to 1."""

from collections.abc import Callable, Mapping

import keras
import numpy as np
from keras import ops

from murd._utils.files import PathLike
from murd.networks.base import Tensor
from murd.networks.export import as_function
from murd.networks.precision import in_float32

_MEAN, _STD = np.array([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]], np.float32)
_TINY_LENGTH = 1e-10  # at some places, every feature is zero


def resnet18(tensors: Mapping[str, np.ndarray]) -> Callable[..., np.ndarray]:
    """ResNet-18 (He et al., 2016), from tensors with PyTorch's names and layout."""
    return _traced(lambda images: ops.mean(_resnet_layers(tensors, images)[-1], (1, 2)), inputs=1)


def resnet18_distance(tensors: Mapping[str, np.ndarray]) -> Callable[..., np.ndarray]:
    """For two stacks of images, each pair's squared distance between unit features, summed over five depths."""

    def distance(first: Tensor, second: Tensor) -> Tensor:
        total = 0
        for layer in _resnet_layers(tensors, ops.concatenate([first, second])):
            length = ops.sqrt(ops.sum(ops.square(layer), -1, keepdims=True))
            one, other = ops.split(layer / (length + _TINY_LENGTH), 2)
            total += ops.mean(ops.sum(ops.square(one - other), -1), (1, 2))
        return total

    return _traced(distance, inputs=2)


def _traced(function: Callable[..., Tensor], inputs: int) -> Callable[..., np.ndarray]:
    network = as_function(function, [(None, None, None)] * inputs)
    network(*np.zeros((inputs, 1, 32, 32)))  # a missing tensor shows now, not after the scans are measured
    return network


def _resnet_layers(tensors: Mapping[str, np.ndarray], images: Tensor) -> list[Tensor]:
    """The outputs of the first convolution and of the four stages."""

    def conv(x: Tensor, name: str, norm: str, stride: int = 1) -> Tensor:
        gain = tensors[f"{norm}.weight"] / np.sqrt(tensors[f"{norm}.running_var"] + 1e-5)
        kernel = tensors[f"{name}.weight"].transpose(2, 3, 1, 0) * gain
        shift = tensors[f"{norm}.bias"] - gain * tensors[f"{norm}.running_mean"]
        return ops.conv(pad(x, len(kernel) // 2), kernel, stride) + shift

    def pad(x: Tensor, size: int) -> Tensor:
        # PyTorch pads both sides alike; Keras's "same" does not when it strides.
        return ops.pad(x, [(0, 0), (size, size), (size, size), (0, 0)])

    x = ops.relu(conv((images[..., None] - _MEAN) / _STD, "conv1", "bn1", 2))
    layers = [x]
    x = ops.max_pool(pad(x, 1), 3, 2)
    for stage in range(4):
        for block in range(2):
            name = f"layer{stage + 1}.{block}"
            stride = 2 if stage and not block else 1
            y = conv(ops.relu(conv(x, f"{name}.conv1", f"{name}.bn1", stride)), f"{name}.conv2", f"{name}.bn2")
            x = ops.relu(y + (conv(x, f"{name}.downsample.0", f"{name}.downsample.1", 2) if stride == 2 else x))
        layers.append(x)
    return layers


@in_float32()
def inception(weights: PathLike | None) -> Callable[..., np.ndarray]:
    source = "imagenet" if weights is None else str(weights)
    model = keras.applications.InceptionV3(include_top=False, weights=source, pooling="avg")

    def features(images: Tensor) -> Tensor:
        return model(ops.image.resize(ops.stack([2 * images - 1] * 3, -1), (299, 299)))

    return as_function(features, [(None, None, None)])
