"""A harmonizer without its weights and sites: the part of its manifest that decides what is done to a scan."""

import math
import re
from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any

from murd.errors import MurdError
from murd.imaging.contrasts import KNOWN_CONTRASTS, Contrast
from murd.store.architectures import ARCHITECTURES, Architecture
from murd.store.folder import MANIFEST
from murd.store.released import implied_numbers

NAME_AND_VERSION = re.compile(r"[\w.-]+@\d+")  # a bare name would follow the newest version


@dataclass(frozen=True, kw_only=True)
class Blueprint:
    architecture: Architecture
    width: int
    voxel_mm: float
    contrast: Contrast  # with the model's own standard tone and anchors
    pipeline: Mapping[str, Any]  # in the form of `architecture.pipeline`, with the model's own values

    @property
    def tissue_model(self) -> str:
        """What inspection runs, as name@version."""
        return self.pipeline.get("tissues", self.pipeline["mask"])

    def for_contrast(self, contrast: Contrast) -> "Blueprint":
        """The same design for scans of a contrast, with the tissue network and the numbers that serve it."""
        pipeline = dict(self.architecture.pipeline)
        if contrast.tissue_model:
            pipeline["tissues" if "tissues" in pipeline else "mask"] = contrast.tissue_model
        for entry, own in (("limits", contrast.limits), ("margins", contrast.margins)):
            if entry in pipeline:
                pipeline[entry] = {name: own.get(name, usual) for name, usual in pipeline[entry].items()}
        return replace(self, contrast=contrast, pipeline=pipeline)

    def stored_pipeline(self) -> dict[str, Any]:
        """A manifest's `pipeline`, with every number written out."""
        return deepcopy(dict(self.pipeline)) | {"contrast": self.contrast.numbers()}

    def manifest_entries(self, contrast_name: str) -> dict[str, Any]:
        """What `read` reads. `contrast_name` is what the scans are called, which may be a user's own word."""
        return {
            "architecture": {"name": self.architecture.name, "width": self.width},
            "pipeline": self.stored_pipeline(),
            "input": {"contrast": contrast_name, "fluid_sign": self.contrast.grey_side, "voxel_mm": self.voxel_mm},
        }

    @classmethod
    def read(cls, manifest: Mapping[str, Any], origin: str = "The model") -> "Blueprint":
        """From a manifest of any release, checked. `origin` names its weights in messages."""
        if manifest["kind"] != "harmonizer":
            raise MurdError(f"{manifest['name']} is a {manifest['kind']} model and cannot harmonize. Try t1w.")
        file = f"The {MANIFEST} beside {origin}"
        architecture = _architecture(manifest, file)
        pipeline = implied_numbers(manifest) | manifest["pipeline"]
        try:
            contrast = _contrast(pipeline.pop("contrast", None), manifest["name"])
            _check_form(pipeline, architecture.pipeline, "pipeline")
            _check_values(pipeline)
        except ValueError as error:
            raise MurdError(f"{file} is damaged: {error}. Restore or save the model again.") from error
        return cls(
            architecture=architecture,
            width=manifest["architecture"]["width"],
            voxel_mm=manifest["input"]["voxel_mm"],
            contrast=contrast,
            pipeline=pipeline,
        )


def lacking(model: str, needed: str) -> MurdError:
    """The error for a model from a later release."""
    return MurdError(f"{model} needs {needed}, which this murd lacks. Upgrade murd-mri.")


def _architecture(manifest: Mapping[str, Any], file: str) -> Architecture:
    match manifest.get("pipeline"):
        case {"version": int(version), "mask": str(mask)} if NAME_AND_VERSION.fullmatch(mask):
            if all(known.pipeline["version"] != version for known in ARCHITECTURES.values()):
                raise lacking(manifest["name"], f"pipeline {version}")
        case _:
            raise MurdError(f"{file} must give its pipeline's version, and its mask as name@version.")
    match manifest:
        case {
            "architecture": {"name": str(name), "width": int(width)},
            "input": {"voxel_mm": int(voxel_mm) | float(voxel_mm), "fluid_sign": -1 | 1},
        } if width > 0 and voxel_mm > 0:
            if name not in ARCHITECTURES:
                raise lacking(manifest["name"], f"the architecture {name!r}")
            if ARCHITECTURES[name].pipeline["version"] == version:
                return ARCHITECTURES[name]
    raise MurdError(f"{file} has a damaged architecture or input.")


def _contrast(numbers: Any, model: str) -> Contrast:
    match numbers:
        case {"name": str(name), "standard": _, "anchors": dict(anchors)}:
            if name not in KNOWN_CONTRASTS:
                raise lacking(model, f"the contrast {name!r}")
            known = KNOWN_CONTRASTS[name]
            form = known.numbers() | {"anchors": dict.fromkeys(anchors, 1.0)}  # any structures may be its anchors
            _check_form(numbers, form, "pipeline.contrast")
            return known.with_numbers(numbers)
    raise ValueError("pipeline.contrast must have a name, a standard and anchors")


def _check_form(value: Any, form: Any, place: str) -> None:
    """Raise a ValueError unless `value` has the keys, lengths and kinds of `form`."""
    if isinstance(form, Mapping):
        if not isinstance(value, Mapping) or value.keys() != form.keys():
            raise ValueError(f"{place} must have just the entries {', '.join(form)}")
        for key in form:
            _check_form(value[key], form[key], f"{place}.{key}")
    elif isinstance(form, list | tuple):
        if not isinstance(value, list | tuple) or len(value) != len(form):
            raise ValueError(f"{place} must be a list of {len(form)}")
        for item, its_form in zip(value, form, strict=True):
            _check_form(item, its_form, f"each of {place}")
    elif isinstance(form, str):
        if not isinstance(value, str):
            raise ValueError(f"{place} must be text")
    elif not (value is form or (isinstance(value, int | float) and math.isfinite(value))):
        raise ValueError(f"{place} must be a finite number")


def _check_values(pipeline: Mapping[str, Any]) -> None:
    if "tissues" in pipeline and not NAME_AND_VERSION.fullmatch(pipeline["tissues"]):
        raise ValueError("pipeline.tissues must be name@version")
    for name, (lowest, highest) in pipeline.get("limits", {}).items():
        if lowest >= highest:
            raise ValueError(f"pipeline.limits.{name} must rise")
    for name, margin in pipeline.get("margins", {}).items():
        if margin < 0:
            raise ValueError(f"pipeline.margins.{name} must be zero or more")
