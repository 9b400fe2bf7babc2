"""The same job on every scan of a study: many workers, no stop for a bad scan, and nothing done twice.

A kind of study subclasses `Job`, and then calls `list_study` and `run_study`. One with several jobs, or with work to
do in the folder first, takes the steps of `run_study` itself.
"""

import json
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import nibabel as nib

from murd._utils.checks import check_format
from murd._utils.checksums import sha256
from murd._utils.files import PathLike, real_path, write_json
from murd._utils.version import __version__
from murd._utils.workers import Pool
from murd.errors import MurdError, collect_warnings, first_line, warn
from murd.imaging.listing import some_of
from murd.imaging.write import write_image
from murd.study.folder import first_release
from murd.study.folder.access import PageWriter, StudyFolder, open_folder
from murd.study.folder.checksums import content_hash
from murd.study.folder.names import FAILED_TABLE, THUMBNAILS, Outputs, Sidecar, own_sidecar
from murd.study.folder.ownership import Claim
from murd.study.folder.record import DIFFUSION, Entry, Part
from murd.study.listing import Listing, StudyScan

FORMAT_VERSION = 2  # since 2, a sidecar has the input's metadata, and holds only for the murd that wrote it


@dataclass
class StudyResult:
    """What became of each scan of a study. A scan is known by the path of its input.

    Attributes:
        outputs: The path of each scan's harmonized image.
        reused: The scans among `outputs` that an earlier run had already done.
        failures: The cause, for each scan that failed.
        doubtful: The reasons to look at an output, for each scan that has any.
        sites: The number of scans of each site.
        left_out: The reason, for each file or folder among the inputs that was passed over.
        not_harmonized: The scans among `outputs` on which the network could not be used. `doubtful` says why.
        leftovers: The outputs of earlier runs that are still in the folder, but belong to no scan of this study.
        other_contrasts: The contrasts that the inputs also have, and that a bundled model could harmonize.
        page: The path of the quality-control page, or None if this run did not write it.
    """

    outputs: dict[Path, Path] = field(default_factory=dict)
    reused: list[Path] = field(default_factory=list)
    failures: dict[Path, str] = field(default_factory=dict)
    doubtful: dict[Path, list[str]] = field(default_factory=dict)
    sites: dict[str, int] = field(default_factory=dict)
    left_out: dict[Path, str] = field(default_factory=dict)
    not_harmonized: list[Path] = field(default_factory=list)
    leftovers: list[Path] = field(default_factory=list)
    other_contrasts: list[str] = field(default_factory=list)
    page: Path | None = None


@dataclass(frozen=True)
class Finished:
    """A scan that has an output, for the quality-control page."""

    scan: StudyScan
    outputs: Outputs
    sidecar: Sidecar
    flags: list[str]


@dataclass(frozen=True)
class Job(ABC):
    """What all scans of a study share. It reaches each worker once, by pickling."""

    folder: Path  # absolute

    @abstractmethod
    def settings(self, scan: StudyScan) -> Sidecar:
        """All that decides the scan's output besides its input files, as JSON would give it back."""

    @abstractmethod
    def harmonize(self, scan: StudyScan, outputs: Outputs) -> tuple[nib.Nifti1Image, Sidecar]:
        """Write the thumbnail and `outputs.others`. Return the image, and sidecar entries, `Quality` among them."""

    def treatment(self, warnings: Sequence[str]) -> Sidecar:
        """What the sidecar says was done to a scan that gave these warnings."""
        return {"Description": "Harmonized by MURD"}

    def quality_flags(self, sidecars: Sequence[Sidecar]) -> list[list[str]]:
        """For each output, the reasons to look at it besides its warnings."""
        return [[] for _ in sidecars]

    def table_cells(self, sidecar: Sidecar) -> dict[str, Any]:
        """An output's further cells in the table of outputs."""
        return {}

    def inputs(self, scan: StudyScan) -> dict[str, Path | None]:
        """The files that the output is made from. The sidecar has each one's checksum, as `<key>SHA256`."""
        return {"Input": scan.row.path, "Mask": scan.row.mask}

    def outputs(self, scan: StudyScan) -> Outputs:
        # With a BIDS suffix at its end, PyBIDS would list the thumbnail as an image of that contrast.
        thumbnail = f"{scan.name}_thumbnail.jpg" if scan.metadata else f"{scan.name}.jpg"
        return Outputs(
            image=self.folder / f"{scan.name}{scan.ending}",
            sidecar=self.folder / f"{scan.name}.json",
            thumbnail=self.folder / THUMBNAILS / thumbnail,
        )

    def claim(self, scan: StudyScan, contrast: str) -> Claim:
        inputs = [path for path in self.inputs(scan).values() if path]
        return Claim(scan.key, contrast, scan.row.path, inputs, self.outputs(scan))

    def __call__(self, scan: StudyScan) -> tuple[Sidecar, bool]:
        """The scan's sidecar, and whether an earlier run's output stood."""
        outputs = self.outputs(scan)
        key = self.settings(scan) | _checksums(self.inputs(scan))
        earlier = _matching_sidecar(outputs, key)
        if earlier and _is_current(earlier, outputs):
            sidecar = _with_metadata(earlier | self.treatment(earlier["Warnings"]), scan)
            if sidecar != earlier:
                write_json(outputs.sidecar, sidecar)
            return sidecar, True
        with collect_warnings() as notes:
            image, facts = self.harmonize(scan, outputs)
        stands = first_release.output_stands(earlier, outputs, image)
        if not stands:
            write_image(image, outputs.image)
        first_release.remove_thumbnail(self.folder, scan)
        own = {
            "FormatVersion": FORMAT_VERSION,
            **self.treatment(notes),
            "SoftwareVersion": __version__,
            "Input": str(scan.row.path),
            **key,
            **_output_checksums(outputs),
            "Warnings": list(dict.fromkeys(notes)),
            **facts,
        }
        sidecar = _with_metadata(own, scan)
        write_json(outputs.sidecar, sidecar)  # last, so that it vouches for the rest
        return sidecar, stands


def run_study(
    job: Job,
    listing: Listing,
    pool: Pool,
    *,
    model: str,
    other_inputs: Iterable[PathLike],
    unknown_to_bids: Sequence[str],
    write_page: Callable[[Path, Sequence[Finished], StudyResult], None],
) -> StudyResult:
    """Run a diffusion job on each scan that needs it, and write the tables and the page. `pool` has been entered."""
    settings = job.settings(listing.scans[0])
    part = Part(model=model, plan=plan_checksum([settings["Model"], settings["Options"]]))
    claims = [job.claim(scan, DIFFUSION) for scan in listing.scans]
    result = StudyResult(sites=listing.site_counts(), left_out=dict(listing.left_out))
    with open_folder(job.folder, listing, claims, {DIFFUSION: part.plan}, map(real_path, other_inputs)) as folder:
        folder.begin({DIFFUSION: part}, unknown_to_bids=unknown_to_bids)
        finished = run_job(job, listing.scans, pool, result)
        parts = {DIFFUSION: with_outcome(part, job, listing.scans, finished, result)}
        publish(folder, parts, result, lambda path, *_: write_page(path, finished, result))
    return result


def plan_checksum(settings: object) -> str:
    return sha256(json.dumps(settings, sort_keys=True).encode())[:16]


def run_job(job: Job, scans: Sequence[StudyScan], pool: Pool, result: StudyResult) -> list[Finished]:
    """Do each scan that needs it, and add to `result` what became of it."""
    outcomes = dict(pool.attempt(job, [(scan,) for scan in scans], "Harmonizing"))
    done = []
    for index, scan in enumerate(scans):
        if error := outcomes[index].error:
            result.failures[scan.row.path] = _cause(error, job.outputs(scan))
            continue
        sidecar, reused = outcomes[index].result
        done.append((scan, sidecar))
        if reused:
            result.reused.append(scan.row.path)
    finished = []
    for (scan, sidecar), flags in zip(done, job.quality_flags([sidecar for _, sidecar in done]), strict=True):
        flags = [flag for flag in (*sidecar["Warnings"], scan.atypical, *flags) if flag]
        finished.append(Finished(scan, job.outputs(scan), sidecar, flags))
        result.outputs[scan.row.path] = finished[-1].outputs.image
        if flags:
            result.doubtful[scan.row.path] = flags
    return finished


def with_outcome(
    part: Part, job: Job, scans: Sequence[StudyScan], finished: Sequence[Finished], result: StudyResult
) -> Part:
    failures = {str(path): result.failures[path] for scan in scans if (path := scan.row.path) in result.failures}
    return replace(part, entries=[_entry(job, one) for one in finished], failures=failures)


def publish(folder: StudyFolder, parts: dict[str, Part], result: StudyResult, write_page: PageWriter) -> None:
    """End a run that went through every scan."""
    result.leftovers = folder.publish(parts, write_page)
    result.page = folder.path / folder.page
    if result.leftovers:
        names = some_of([path.relative_to(folder.path) for path in result.leftovers])
        warn(
            f"{folder.path} holds outputs that this run did not make, and that may have another target: {names}. "
            "Delete them if their scans have left the study."
        )
    if failed := len(result.failures):
        warn(f"{failed} of {failed + len(result.outputs)} scans failed. {folder.path / FAILED_TABLE} lists the causes.")


def _entry(job: Job, one: Finished) -> Entry:
    row = one.scan.row
    files = {"path": one.outputs.image, **one.outputs.others}
    return Entry(
        name=one.scan.key,
        inputs={column: str(path) for column, path in row.files.items()},
        outputs={column: path.relative_to(job.folder).as_posix() for column, path in files.items()},
        thumbnail=one.outputs.thumbnail.relative_to(job.folder).as_posix(),
        site=row.site,
        subject=row.subject,
        session=row.session,
        covariates=row.covariates,
        flags=one.flags,
        cells=job.table_cells(one.sidecar),
    )


def _checksums(files: dict[str, Path | None]) -> Sidecar:
    return {f"{name}SHA256": path and content_hash(path) for name, path in files.items()}


def _output_checksums(outputs: Outputs) -> Sidecar:
    return _checksums({"Output": outputs.image, **{f"Output{n.title()}": path for n, path in outputs.others.items()}})


def _matching_sidecar(outputs: Outputs, key: Sidecar) -> Sidecar | None:
    """An earlier run's sidecar, if that had the same inputs and settings, and its outputs are intact."""
    sidecar = own_sidecar(outputs.sidecar)
    if sidecar is None or sidecar["FormatVersion"] < 1:
        return None
    check_format(outputs.sidecar, {"format_version": sidecar["FormatVersion"]}, FORMAT_VERSION)
    try:
        matches = key.items() <= sidecar.items() and _output_checksums(outputs).items() <= sidecar.items()
    except MurdError:  # an output is missing
        return None
    return sidecar if matches else None


def _is_current(sidecar: Sidecar, outputs: Outputs) -> bool:
    same_murd = sidecar["FormatVersion"] == FORMAT_VERSION and sidecar.get("SoftwareVersion") == __version__
    return same_murd and {"Quality", "Warnings"} <= set(sidecar) and outputs.thumbnail.exists()


def _with_metadata(sidecar: Sidecar, scan: StudyScan) -> Sidecar:
    """The sidecar with the input's metadata as it is now. `CarriedOver` tells those entries from murd's own."""
    carried_before = {"CarriedOver", *sidecar.get("CarriedOver", ())}
    own = {name: value for name, value in sidecar.items() if name not in carried_before}
    carried = {name: value for name, value in scan.metadata.items() if name not in own and name != "CarriedOver"}
    return own | carried | {"CarriedOver": list(carried)} if carried else own


def _cause(error: BaseException, outputs: Outputs) -> str:
    cause = str(error) if isinstance(error, MurdError) else f"Unexpected {type(error).__name__}: {first_line(error)}."
    if os.path.exists(outputs.image):
        cause += " An earlier run's output remains, and is out of date."
    return cause
