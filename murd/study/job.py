"""What a study does to each structural scan."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import nibabel as nib
import numpy as np

from murd._utils.files import write_bytes
from murd.imaging.write import like_scan
from murd.inference.methods import Redraw
from murd.inference.pipeline import ONLY_CORRECTED, ONLY_RETONED, Pipeline
from murd.inference.preprocess import Corrected
from murd.sites.effects import SiteCorrection, redraw_from
from murd.sites.fit_file import correction_record, style_record
from murd.study.folder.names import Outputs, Sidecar
from murd.study.listing import StudyScan
from murd.study.quality import measure_quality, quality_flags, thumbnail
from murd.study.runner import Job
from murd.style import Style

_EVERY_THIRD = (slice(None, None, 3),) * 3  # enough voxels to see whether there is a scalp
# By the words of the warning that announces it, what a scan got in the place of its method.
_FALLBACKS = {
    ONLY_CORRECTED: "only its bias field and scale were corrected",
    ONLY_RETONED: "a tone curve stood in for the network",
}


@dataclass(frozen=True)
class Goal:
    """Where every scan is to go: to a style, or by a classical method."""

    record: Sidecar  # for the sidecars
    style: Style | None = None
    classical: Redraw | None = None

    @classmethod
    def of(cls, style: Style) -> "Goal":
        return cls(style_record(style), style)


@dataclass(frozen=True)
class StructuralJob(Job):
    model: Pipeline
    options: Sidecar  # as the sidecars record them
    goal: Goal | None = None  # the middle of the sites is known only once they are measured
    corrections: Mapping[str, SiteCorrection] = field(default_factory=dict)  # without one, a scan's own style is used

    @cached_property
    def shared_settings(self) -> Sidecar:
        manifest = self.model.manifest
        model = {"Name": manifest["name"], "Version": manifest["version"], "Checksum": self.model.stored.digest()}
        return {"Model": model, "Style": self.goal and self.goal.record, "Options": self.options}

    def settings(self, scan: StudyScan) -> Sidecar:
        correction = self.corrections.get(scan.row.site)
        return self.shared_settings | {"SourceStyle": None if correction is None else correction_record(correction)}

    def harmonize(self, scan: StudyScan, outputs: Outputs) -> tuple[nib.Nifti1Image, Sidecar]:
        corrected = self.model.preprocess(scan.row.path, scan.row.mask, self.options["grid"])
        result = self.redraw(corrected, scan.row.site)
        facts = {
            "SkullStripped": not np.any(result[_EVERY_THIRD][~corrected.mask[_EVERY_THIRD]]),
            "Quality": measure_quality(self.model, corrected, result),
        }
        if self.options["grid"] == "model" and "Resolution" in scan.metadata:
            facts["Resolution"] = " × ".join(f"{size:g}" for size in corrected.scan.spacing) + " mm"
        write_bytes(outputs.thumbnail, thumbnail(corrected, result))
        return like_scan(corrected.scan, result), facts

    def redraw(self, corrected: Corrected, site: str) -> np.ndarray:
        assert self.goal is not None
        if self.goal.classical:
            return self.goal.classical(corrected)
        assert self.goal.style is not None
        return redraw_from(
            self.corrections.get(site),
            self.model,
            corrected,
            self.goal.style,
            strength=self.options["strength"],
            noise=self.options.get("noise", "remove"),
            noise_seed=self.options["seed"] or 0,
        )

    def treatment(self, warnings: Sequence[str]) -> Sidecar:
        if fallback := fallback_in(warnings):
            return {"Description": f"Not harmonized: {fallback}, by MURD", "Harmonized": False}
        return super().treatment(warnings)

    def table_cells(self, sidecar: Sidecar) -> dict[str, Any]:
        shares = {
            f"rough_check_{tissue}_percent_{stage.lower()}": share
            for stage in ("Before", "After")
            for tissue, share in sidecar["Quality"].get(f"RoughTissuePercent{stage}", {}).items()
        }
        return {"harmonized": "no" if fallback_in(sidecar["Warnings"]) else "yes"} | shares

    def quality_flags(self, sidecars: Sequence[Sidecar]) -> list[list[str]]:
        return quality_flags([sidecar["Quality"] for sidecar in sidecars])


def fallback_in(warnings: Sequence[str]) -> str | None:
    """What a scan with these warnings got instead of being harmonized, if anything."""
    return next((done for words, done in _FALLBACKS.items() if any(words in note for note in warnings)), None)
