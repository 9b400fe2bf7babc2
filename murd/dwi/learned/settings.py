"""A network's settings: each method has a `compact` and a `paper` set, which users may change."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

from murd._utils.checks import check_number, check_whole
from murd._utils.config import ConfigLike, read_configuration
from murd.errors import unknown

PLANES = {"sagittal": 0, "coronal": 1, "axial": 2, "3d": None}  # the axis across the slices
CONTEXTS = ("none", "position", "regions")
_LEAST_WHOLE = {"width": 4, "patch": 4, "batch": 1}


@dataclass(frozen=True, kw_only=True)
class Settings:
    architecture: str
    width: int
    patch: int  # voxels along each side
    batch: int
    learning_rate: float
    plane: str = "3d"

    @property
    def compact(self) -> bool:
        return self.architecture == "compact"

    def as_json(self) -> dict[str, Any]:
        return asdict(self)


@dataclass(frozen=True, kw_only=True)
class ContextSettings(Settings):
    context: str = "position"  # what a voxel is told of where it lies: one of CONTEXTS

    def as_json(self) -> dict[str, Any]:
        """Without the default context, so that a checkpoint from before there was a choice still resumes."""
        content = asdict(self)
        if self.context == ContextSettings.context:
            del content["context"]
        return content


def read_settings(config: ConfigLike, presets: Sequence[Settings]) -> Settings:
    return read_configuration(config, {preset.architecture: preset for preset in presets}, _changed)


def _changed(preset: Settings, changes: Mapping[str, Any]) -> Settings:
    settings = replace(preset, **changes)
    for name, least in _LEAST_WHOLE.items():
        check_whole(name, getattr(settings, name), least)
    check_number("learning_rate", settings.learning_rate, 1e-9, 1)
    planes = ["3d"] if preset.plane == "3d" else list(PLANES)
    if settings.plane not in planes:
        raise unknown("plane", settings.plane, planes)
    if isinstance(settings, ContextSettings) and settings.context not in CONTEXTS:
        raise unknown("context", settings.context, CONTEXTS)
    return settings
