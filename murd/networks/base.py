"""MURD's five modules, and the ways that they are put together (Liu and Yap, 2024)."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from keras import layers, ops

from murd.networks.weights import named_variables
from murd.store.blueprint import Blueprint

Tensor = Any
EntryPoint = tuple[Callable[..., Tensor], list[tuple[int | None, ...]]]


class Murd(ABC):
    """Slabs have shape (n, row, column, depth), with white matter at 1.

    The style encoder has one head per site and, last, a site-free head for any scanner.
    """

    content_encoder: Any  # slabs, their own style -> content
    style_encoder: Any  # features -> a style per head
    mapping: Any  # latent code -> something per site, which `sample` turns into styles
    generator: Any  # content, style -> slabs
    discriminator: Any  # slabs -> logits (n, site, row, column)

    def __init__(self, blueprint: Blueprint, sites: int) -> None:
        self.slabbing = blueprint.architecture.slabbing
        self.depth = self.slabbing.depth
        self.sites = sites
        self.contrast = blueprint.contrast

    @classmethod
    def for_training(cls, blueprint: Blueprint, sites: int, precision: str) -> Self:
        """Networks with the same weights as the constructor's, which may compute in this Keras policy to be faster."""
        return cls(blueprint, sites)

    def describe(self, crops: Tensor, core: Tensor) -> Tensor:
        """The style encoder's trunk: features per scan, pooled over crops (scan, crop, row, column, depth)."""
        raise NotImplementedError  # where the engine measures all features, the networks need none

    def features(self, crops: Tensor, core: Tensor, appearance: Tensor) -> Tensor:
        """The best known features of the scans that `crops` come from, given their measured appearance."""
        return self.describe(crops, core)

    def sample(self, latent: Tensor) -> Tensor:
        """A style for every site, from one latent code each."""
        return self.mapping(latent)

    def encode(self, crops: Tensor, own: Tensor, tissues: Tensor | None = None) -> Tensor:
        """The content of training crops, which may be several slabs deep. `tissues` has each slab's maps."""
        return self.content_encoder([crops, own])

    def generate(self, content: Tensor, own: Tensor, style: Tensor) -> Tensor:
        return self.generator([content, style])

    def reconstruct(self, content: Tensor, own: Tensor) -> Tensor:
        """What the generator makes of a scan's content in its own style."""
        return self.generate(content, own, own)

    def restore(self, generated: Tensor, slabs: Tensor, reconstruction: Tensor) -> Tensor:
        """The finished translation of `slabs`, given what `reconstruct` made of them."""
        return generated

    def translate(self, slabs: Tensor, own: Tensor, style: Tensor, tissues: Tensor | None = None) -> Tensor:
        content = self.encode(slabs, own, tissues)
        return self.restore(self.generate(content, own, style), slabs, self.reconstruct(content, own))

    def shares(self) -> np.ndarray:
        """Shape (slab, slice of the slab, slice of a training crop): how much the one counts towards the other."""
        cut = self.slabbing
        # The outer slices count a little, because the cycle's way back reads them.
        weights = np.array(cut.taper, np.float32)[:, None] + 1e-3
        places = [np.eye(cut.depth, cut.crop_depth, n * cut.stride, np.float32) for n in range(cut.trained_together)]
        return weights * np.stack(places)

    def style_gap(self, found: Tensor, wanted: Tensor) -> Tensor:
        return found - wanted

    def initialize_site_styles(self, appearances: list[np.ndarray]) -> None:  # noqa: B027
        """Take note, before training, of the measured appearance of each site's scans.

        With fewer than `sites`, they are the last sites, which fine-tuning adds.
        """

    def calibrate(self, appearances: list[np.ndarray]) -> None:  # noqa: B027
        """Bring the trained styles in line with the same scans."""

    @abstractmethod
    def entry_points(self) -> dict[str, EntryPoint]:
        """What inference calls, by name, with the shapes of its inputs."""

    def parts(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("content_encoder", "style_encoder", "mapping", "generator")}

    def variables(self) -> dict[str, Any]:
        return named_variables(self.parts())

    def discriminator_variables(self) -> dict[str, Any]:
        return named_variables({"discriminator": self.discriminator})


def leaky(x: Tensor) -> Tensor:
    return ops.leaky_relu(x, 0.2)


def convolve(x: Tensor, width: int, name: str, size: Any = 3, stride: Any = 1, start: str = "glorot_uniform") -> Tensor:
    """In two or three dimensions, whichever `x` has."""
    kind = layers.Conv2D if len(x.shape) == 4 else layers.Conv3D
    return kind(width, size, stride, "same", kernel_initializer=start, name=name)(x)


def instance_norm(x: Tensor, name: str) -> Tensor:
    return layers.GroupNormalization(-1, epsilon=1e-5, name=f"{name}_norm")(x)


def dense_stack(x: Tensor, width: int, count: int) -> Tensor:
    for index in range(count):
        x = leaky(layers.Dense(width, kernel_initializer="he_normal", name=f"dense{index}")(x))
    return x


def heads(x: Tensor, count: int, size: int, initializer: Any = "glorot_uniform") -> Tensor:
    """Shape (n, count, size). Each head has its own tensors, so that fine-tuning can add one."""
    return ops.stack([layers.Dense(size, kernel_initializer=initializer, name=f"head{i}")(x) for i in range(count)], 1)
