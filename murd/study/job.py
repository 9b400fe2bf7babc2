"""What a study does to each structural scan."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from murd._utils.files import write_bytes
from murd.imaging.write import like_scan
from murd.inference.methods import Redraw
from murd.inference.pipeline import Pipeline
from murd.inference.preprocess import Corrected
from murd.sites.design import cell
from murd.sites.effects import SiteCorrection, SiteFit
from murd.study.listing import StudyScan
from murd.study.methods_text import methods_paragraph
from murd.study.quality import BIN_EDGES, measure_quality, quality_flags, thumbnail
from murd.study.runner import Finished, Job, Outputs, Sidecar, StudyResult
from murd.style import Style

_EVERY_THIRD = (slice(None, None, 3),) * 3  # enough voxels to see whether there is a scalp


@dataclass(frozen=True)
class Goal:
    """Where every scan is to go."""

    redraw: Redraw
    record: Sidecar  # for the sidecars
    style: Style | None = None  # the classical methods have none


@dataclass(frozen=True)
class StructuralJob(Job):
    model: Pipeline
    options: Sidecar  # as the sidecars record them
    goal: Goal | None = None  # the middle of the sites is known only once they are measured
    corrections: Mapping[str, SiteCorrection] = field(default_factory=dict)  # without one, a scan's own style is used
    fit: SiteFit | None = None  # that the corrections are from

    @cached_property
    def shared_settings(self) -> Sidecar:
        assert self.goal is not None
        manifest = self.model.manifest
        model = {"Name": manifest["name"], "Version": manifest["version"], "Checksum": self.model.stored.digest()}
        return {"Model": model, "Style": self.goal.record, "Options": self.options}

    def settings(self, scan: StudyScan) -> Sidecar:
        correction = self.corrections.get(scan.row.site)
        return self.shared_settings | {"SourceStyle": None if correction is None else correction_record(correction)}

    def harmonize(self, scan: StudyScan, outputs: Outputs) -> tuple[nib.Nifti1Image, Sidecar]:
        corrected = self.model.preprocess(scan.row.path, scan.row.mask, self.options["grid"])
        result = self._redraw(corrected, self.corrections.get(scan.row.site))
        facts = {
            "SkullStripped": not np.any(result[_EVERY_THIRD][~corrected.mask[_EVERY_THIRD]]),
            "Quality": measure_quality(self.model, corrected, result),
        }
        if self.options["grid"] == "model" and "Resolution" in scan.metadata:
            facts["Resolution"] = " × ".join(f"{size:g}" for size in corrected.scan.spacing) + " mm"
        write_bytes(outputs.thumbnail, thumbnail(corrected, result))
        return like_scan(corrected.scan, result), facts

    def _redraw(self, corrected: Corrected, correction: SiteCorrection | None) -> np.ndarray:
        assert self.goal is not None
        if correction is None or self.goal.style is None:
            return self.goal.redraw(corrected)
        translated = self.goal.redraw(corrected, source=correction.style)  # type: ignore[call-arg]
        return correction.retone(self.model, corrected, translated, self.goal.style, self.options["strength"])

    def table_cells(self, sidecar: Sidecar) -> dict[str, float]:
        return {
            f"rough_check_{tissue}_percent_{stage.lower()}": share
            for stage in ("Before", "After")
            for tissue, share in sidecar["Quality"].get(f"RoughTissuePercent{stage}", {}).items()
        }

    def quality_flags(self, sidecars: Sequence[Sidecar]) -> list[list[str]]:
        return quality_flags([sidecar["Quality"] for sidecar in sidecars])

    def write_page(self, path: Path, finished: Sequence[Finished], result: StudyResult) -> None:
        from murd.study.page import Checked, write_qc_page

        columns = self.fit.options.columns() if self.fit else []
        checked = [
            Checked(
                name=one.outputs.image.relative_to(self.folder).as_posix(),
                site=one.scan.row.site,
                thumbnail=one.outputs.thumbnail.relative_to(self.folder).as_posix(),
                flags=one.flags,
                quality=one.sidecar["Quality"],
                covariates={name: cell(one.scan.row, name) for name in columns},
            )
            for one in finished
        ]
        title = f"{self.model.label} to {self.shared_settings['Style']['Label']}"
        sites = len({one.site for one in checked})
        methods = methods_paragraph(
            self.shared_settings, self.fit, by_site=bool(self.corrections), scans=len(checked), sites=sites
        )
        write_qc_page(path, title, checked, result.failures, BIN_EDGES, methods)


def correction_record(correction: SiteCorrection) -> dict[str, Any]:
    record = style_record(correction.style)
    if curve := correction.curve:
        record["ToneCurve"] = {"From": list(curve.knots), "To": list(curve.levels)}
    return record


def style_record(style: Style) -> dict[str, Any]:
    # Rounded, so that another thread count or CPU does not make a reference's style look changed.
    vector = np.round(style.vector, 3).tolist()
    return {"Label": style.label, "Vector": vector, "WhiteMatter": float(f"{style.white_matter:.4g}")}
