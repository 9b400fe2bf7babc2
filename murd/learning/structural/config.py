"""The settings of a training run: an architecture's own, and users' changes to them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from murd._utils.checks import check_number, check_whole
from murd._utils.config import ConfigLike, check_names, read_configuration
from murd.errors import MurdError
from murd.imaging.contrasts import KNOWN_CONTRASTS, Contrast
from murd.store.architectures import ARCHITECTURES
from murd.store.blueprint import Blueprint


@dataclass(frozen=True)
class LossWeights:
    adversarial: float = 0.02
    r1: float = 1.0
    content: float = 0.05
    style: float = 0.8
    cycle: float = 0.3
    cycle_gradient: float = 1.0
    identity: float = 0.5
    alignment: float = 0.001
    diversity: float = 0.02
    travelling: float = 10.0
    distillation: float = 30.0


@dataclass(frozen=True)
class Config:
    """An architecture's record says where it departs from these. docs/train.md describes each setting."""

    architecture: str = "compact"
    width: int = 16
    voxel_mm: float = 1.0
    crop: int = 32
    crops_per_scan: int = 2
    batch: int = 6
    site_batch: int = 4
    site_every: int = 4
    learning_rate: float = 6e-3
    decay: bool = True
    beta1: float = 0.9
    averaging: float = 0.995
    content_noise: float = 0.0
    weights: LossWeights = field(default_factory=LossWeights)

    def blueprint(self, contrast: Contrast = KNOWN_CONTRASTS["t1w"]) -> Blueprint:
        """That of a new model. Training puts the contrast of its scans in, once it has seen them."""
        architecture = ARCHITECTURES[self.architecture]
        return Blueprint(
            architecture=architecture,
            width=self.width,
            voxel_mm=self.voxel_mm,
            contrast=contrast,
            pipeline=architecture.pipeline,
        ).for_contrast(contrast)


ConfigSource = ConfigLike
_LEAST_WHOLE = {"width": 8, "crop": 16, "crops_per_scan": 1, "batch": 1, "site_batch": 1, "site_every": 1}
_RANGES = {
    "voxel_mm": (0.2, 5),
    "learning_rate": (1e-9, 1),
    "beta1": (0, 0.999),
    "averaging": (0, 0.99999),
    "content_noise": (0, 10),
}


def default_config(architecture: str) -> Config:
    return _changed(Config(architecture=architecture), ARCHITECTURES[architecture].settings)


def read_config(given: ConfigSource) -> Config:
    """A configuration from its name, or from a mapping or JSON file of changes to its `architecture`'s defaults."""
    presets = {name: default_config(record.successor or name) for name, record in ARCHITECTURES.items()}
    return read_configuration(given, presets, _changed)


def given_configs(given: ConfigSource) -> dict[Config, str]:
    """What a new run takes, and then what a run of an earlier release may have begun with, and why that is taken."""
    earlier = read_configuration(given, {name: default_config(name) for name in ARCHITECTURES}, _changed)
    configs = {read_config(given): ""}
    configs.setdefault(earlier, "this run began with its earlier design")
    return configs


def _changed(base: Config, changes: Mapping[str, Any]) -> Config:
    weights = changes.get("weights", {})
    if not isinstance(weights, Mapping):
        raise MurdError(f"weights must map loss names to numbers; received {weights!r}.")
    check_names("loss", weights, LossWeights)
    for name, value in weights.items():
        check_number(f"The weight of {name}", value, 0)
    settings = {name: value for name, value in changes.items() if name != "architecture"}  # it has chosen `base`
    config = replace(base, **{**settings, "weights": replace(base.weights, **weights)})
    for name, least in _LEAST_WHOLE.items():
        check_whole(name, getattr(config, name), least)
    for name, (low, high) in _RANGES.items():
        check_number(name, getattr(config, name), low, high)
    if not isinstance(config.decay, bool):
        raise MurdError(f"decay must be true or false; received {config.decay!r}.")
    if config.crop % 4:
        raise MurdError(f"crop must be a multiple of 4; received {config.crop}.")
    return config
