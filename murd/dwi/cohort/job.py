"""What a cohort's run does to each diffusion scan."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import nibabel as nib
import numpy as np

from murd._utils.files import real_path, write_bytes, write_json
from murd.dwi.acquisition.gradient_files import files_beside, files_of_table
from murd.dwi.acquisition.reading import read_row
from murd.dwi.acquisition.scans import Diffusion, Maps
from murd.dwi.cohort.quality import measure_quality, quality_flags, thumbnail
from murd.dwi.method import Method, Request
from murd.dwi.pipeline import Choices, Pipeline
from murd.dwi.result import Result, table_files
from murd.imaging.formats import image_stem
from murd.imaging.write import write_image
from murd.study.folder.names import Outputs, Sidecar
from murd.study.listing import StudyScan
from murd.study.runner import Finished, Job, StudyResult

_BIDS_SUFFIXES = {"FA": "FA", "MD": "ADC"}  # BIDS has no MD, and a tensor's ADC is the same
_RIM_SHARE = 0.2  # of the mask's volume; a scalp is larger


@dataclass(frozen=True)
class DiffusionJob(Job):
    pipeline: Pipeline
    choices: Choices
    checksum: str  # of the fit

    def settings(self, scan: StudyScan) -> Sidecar:
        row = scan.row
        fitted = self.pipeline.options
        return {
            "Model": {"Name": self.pipeline.name, "Target": self.pipeline.target, "Checksum": self.checksum},
            "Site": row.site,
            "Covariates": {name: row.covariates.get(name) for name in fitted.keep},
            "Options": {
                **asdict(self.choices.steps.added_to(fitted.preprocessing)),
                "shells": list(self.choices.shells),
                "directions": self.choices.directions and str(self.choices.directions),
                "b0_threshold": self.choices.b0_threshold,
            },
        }

    def inputs(self, scan: StudyScan) -> dict[str, Path | None]:
        row = scan.row
        bval, bvec = files_beside(row.path)
        files = super().inputs(scan) | {"Bval": row.bval or bval, "Bvec": row.bvec or bvec, "GradDev": row.grad_dev}
        files |= {"Tissues": row.tissues, "Regions": row.regions}
        if self.choices.directions and self.choices.directions != "target":
            files["WantedBval"], files["WantedBvec"] = files_of_table(real_path(self.choices.directions))
        return files

    def outputs(self, scan: StudyScan) -> Outputs:
        outputs = super().outputs(scan)
        # In BIDS, a mask or a map has a suffix of its own in the place of the scan's.
        stem = str(scan.name).removesuffix("_dwi") if scan.metadata else scan.name
        others = {"mask": self.folder / f"{stem}_mask.nii.gz"}
        if not self._method.on_maps:
            others["bval"], others["bvec"] = table_files(outputs.image)
        elif maps := self._bids_maps(scan):
            first, *rest = maps
            others |= {name.lower(): self.folder / f"{stem}_{_BIDS_SUFFIXES[name]}.nii.gz" for name in rest}
            image = self.folder / f"{stem}_{_BIDS_SUFFIXES[first]}.nii.gz"
            outputs = replace(outputs, image=image, sidecar=_sidecar_of(image))
        return replace(outputs, others=others)

    @property
    def _method(self) -> Method:
        return self.pipeline.method_of(self.pipeline.target)

    def _bids_maps(self, scan: StudyScan) -> list[str]:
        """The maps that get a file each, as BIDS wants. Elsewhere they share one."""
        maps = self._method.protocol.maps if scan.metadata and self._method.on_maps else []
        return [name for name in _BIDS_SUFFIXES if name in maps]

    def harmonize(self, scan: StudyScan, outputs: Outputs) -> tuple[nib.Nifti1Image, Sidecar]:
        row = scan.row
        self.pipeline.method_of(row.site)  # refuses a site that the fit does not know, before the scan is read
        self.pipeline.check_grad_dev(row.site, str(row.path), given=row.grad_dev is not None)
        current = self.pipeline.prepare(
            read_row(row, self.pipeline.b0_threshold(row.site, self.choices)), row.site, self.choices
        )
        before = current.maps
        request = Request.of(row, self.pipeline.wanted_gradients(current, row.site, self.choices))
        current = self.pipeline.harmonize(current, row.site, request)
        facts = _facts(before, current) | {"Harmonized": not self.pipeline.is_target(row.site)}
        write_bytes(outputs.thumbnail, thumbnail(before, current))
        if "Resolution" in scan.metadata and self.settings(scan)["Options"]["grid"] != "input":
            facts["Resolution"] = " × ".join(f"{size:g}" for size in current.scan.spacing) + " mm"
        current = replace(current)  # without its cached attenuation, which is as large as the brain's signal
        if isinstance(current, Maps) and (maps := self._bids_maps(scan)):
            shared = scan.metadata | {key: facts[key] for key in ("SkullStripped", "Resolution") if key in facts}
            for name in maps[1:]:
                path = outputs.others[name.lower()]
                write_image(Result.of(_only(current, name)).image, path)
                write_json(_sidecar_of(path), shared | {"Description": f"{name} in mm²/s, harmonized by MURD"})
            current = _only(current, maps[0])
            facts["Maps"] = maps[:1]
        result = Result.of(current)
        if result.mask is not None:
            write_image(result.mask, outputs.others["mask"])
            if "Resolution" in scan.metadata:  # BIDS requires it of every file with `res-`
                resolution = facts.get("Resolution", scan.metadata["Resolution"])
                write_json(_sidecar_of(outputs.others["mask"]), {"Type": "Brain", "Resolution": resolution})
        result.save_gradients(*table_files(outputs.image))
        return result.image, facts

    def quality_flags(self, sidecars: Sequence[Sidecar]) -> list[list[str]]:
        return quality_flags([sidecar["Quality"] for sidecar in sidecars])

    def write_page(self, path: Path, finished: Sequence[Finished], result: StudyResult) -> None:
        from murd.dwi.cohort.page import qc_page

        write_bytes(path, qc_page(self.pipeline, finished, result.failures, self.folder).encode())


def _facts(before: Maps, after: Diffusion | Maps) -> Sidecar:
    facts: Sidecar = {"Quality": measure_quality(before, after.maps)}
    if isinstance(after, Maps):
        return facts | {"Maps": list(after.values), "SkullStripped": True}
    # A stripped scan has signal in little more than the mask that is found in it.
    stripped = np.count_nonzero(after.b0[~after.mask]) < _RIM_SHARE * np.count_nonzero(after.mask)
    return facts | {"Shells": [round(shell.b) for shell in after.gradients.shells], "SkullStripped": bool(stripped)}


def _only(maps: Maps, name: str) -> Maps:
    return replace(maps, values={name: maps.values[name]})


def _sidecar_of(image: Path) -> Path:
    return image.with_name(f"{image_stem(image)}.json")
