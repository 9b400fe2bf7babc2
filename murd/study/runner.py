"""The same job on every scan of a study: many workers, no stop for a bad scan, and nothing done twice.

A kind of study subclasses `Job`, and then calls `list_study`, `prepare_folder` and `run_study`.
"""

import hashlib
import os
import time
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from murd._utils.checks import check_format
from murd._utils.files import PathLike, read_json, real_path, remove_partial_files, write_json
from murd._utils.version import __version__
from murd._utils.workers import Pool
from murd.errors import MurdError, collect_warnings, first_line, warn
from murd.imaging.formats import files_of
from murd.imaging.write import on_same_grid, write_image
from murd.study.derivative import check_derivative, describe_derivative
from murd.study.listing import QC_PAGE, Listing, StudyScan
from murd.tables.write import write_csv

FORMAT_VERSION = 2  # since 2, a sidecar has the input's metadata, and holds only for the murd that wrote it
DONE_TABLE = "harmonized.csv"
FAILED_TABLE = "failures.csv"
THUMBNAILS = "qc"
STYLES = "styles"
_ROUNDING = 1e-4  # of an image's maximum: what another CPU or thread count may change

Sidecar = dict[str, Any]


@dataclass
class StudyResult:
    """What became of each scan of a study. A scan is known by the path of its input.

    Attributes:
        outputs: The path of each scan's harmonized image.
        reused: The scans among `outputs` that an earlier run had already done.
        failures: The cause, for each scan that failed.
        doubtful: The reasons to look at an output, for each scan that has any.
        sites: The number of scans of each site.
        left_out: The reason, for each image of a BIDS dataset that was not chosen.
    """

    outputs: dict[Path, Path] = field(default_factory=dict)
    reused: list[Path] = field(default_factory=list)
    failures: dict[Path, str] = field(default_factory=dict)
    doubtful: dict[Path, list[str]] = field(default_factory=dict)
    sites: dict[str, int] = field(default_factory=dict)
    left_out: dict[Path, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Outputs:
    """The files that one scan gives."""

    image: Path
    sidecar: Path
    thumbnail: Path
    # Such as {"bval": path}. Each is checked like the image, and gets a column in the table of outputs.
    others: dict[str, Path] = field(default_factory=dict)

    def files(self) -> list[Path]:
        return [self.image, self.sidecar, self.thumbnail, *self.others.values()]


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

    @abstractmethod
    def write_page(self, path: Path, finished: Sequence[Finished], result: StudyResult) -> None:
        """Write the quality-control page."""

    def quality_flags(self, sidecars: Sequence[Sidecar]) -> list[list[str]]:
        """For each output, the reasons to look at it besides its warnings."""
        return [[] for _ in sidecars]

    def table_cells(self, sidecar: Sidecar) -> dict[str, float]:
        """An output's further cells in the table of outputs."""
        return {}

    def inputs(self, scan: StudyScan) -> dict[str, Path | None]:
        """The files that the output is made from. The sidecar has each one's checksum, as `<key>SHA256`."""
        return {"Input": scan.row.path, "Mask": scan.row.mask}

    def outputs(self, scan: StudyScan) -> Outputs:
        # With a BIDS suffix at its end, PyBIDS would list the thumbnail as an image of that contrast.
        thumbnail = f"{scan.name}_thumbnail.jpg" if scan.metadata else f"{scan.name}.jpg"
        return Outputs(
            image=self.folder / f"{scan.name}.nii.gz",
            sidecar=sidecar_path(self.folder, scan),
            thumbnail=self.folder / THUMBNAILS / thumbnail,
        )

    def __call__(self, scan: StudyScan) -> tuple[Sidecar, bool]:
        """The scan's sidecar, and whether an earlier run's output stood."""
        outputs = self.outputs(scan)
        key = self.settings(scan) | _checksums(self.inputs(scan))
        earlier = _matching_sidecar(outputs, key)
        if earlier and _is_current(earlier, outputs):
            sidecar = _with_metadata(earlier, scan)
            if sidecar != earlier:
                write_json(outputs.sidecar, sidecar)
            return sidecar, True
        with collect_warnings() as notes:
            image, facts = self.harmonize(scan, outputs)
        # Format 1 is migrated by doing the work again. An image that comes out the same keeps its file.
        stands = earlier is not None and earlier["FormatVersion"] == 1 and _holds(outputs.image, image)
        if not stands:
            write_image(image, outputs.image)
        if scan.metadata:
            (self.folder / THUMBNAILS / f"{scan.name}.jpg").unlink(missing_ok=True)  # its name in format 1
        own = {
            "FormatVersion": FORMAT_VERSION,
            "Description": "Harmonized by MURD",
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


def sidecar_path(folder: Path, scan: StudyScan) -> Path:
    return folder / f"{scan.name}.json"


def prepare_folder(job: Job, listing: Listing, *, model: str, other_inputs: Iterable[PathLike] = ()) -> None:
    """Refuse outputs that would replace an input, then make the folder and describe any BIDS derivative in it."""
    given = [path for scan in listing.scans for path in job.inputs(scan).values() if path]
    given += map(real_path, other_inputs)
    inputs = {os.path.realpath(file) for path in given if path.is_file() for file in files_of(path)}
    planned = [path for scan in listing.scans for path in job.outputs(scan).files()]
    for path in (*planned, *(job.folder / name for name in (QC_PAGE, DONE_TABLE, FAILED_TABLE))):
        if os.path.realpath(path) in inputs:
            raise MurdError(f"The output {path} would overwrite an input. Choose another folder.")
    for place in listing.datasets:
        check_derivative(job.folder / place)
    try:
        job.folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise MurdError(f"Cannot write to {job.folder}: {first_line(error)}.") from error
    for place, root in listing.datasets.items():
        describe_derivative(job.folder / place, root, model, [QC_PAGE, DONE_TABLE, FAILED_TABLE, THUMBNAILS, STYLES])


def run_study(job: Job, listing: Listing, pool: Pool) -> StudyResult:
    """Run the job on each scan that needs it, and write the tables and the page. `pool` has been entered."""
    started = time.time()
    result = StudyResult(sites=listing.site_counts(), left_out=dict(listing.left_out))
    outcomes = dict(pool.attempt(job, [(scan,) for scan in listing.scans], "Harmonizing"))
    done = []
    for index, scan in enumerate(listing.scans):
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
    _write_tables(job, finished, result)
    job.write_page(job.folder / QC_PAGE, finished, result)
    remove_partial_files(job.folder, before=started)
    if result.failures:
        failed = job.folder / FAILED_TABLE
        warn(f"{len(result.failures)} of {len(listing.scans)} scans failed. {failed} lists the causes.")
    return result


def content_hash(path: Path) -> str:
    """The SHA-256 of a scan's file, or of its files one after another."""
    digest = hashlib.sha256()
    try:
        for file in files_of(path):
            with file.open("rb") as stream:
                while block := stream.read(2**20):
                    digest.update(block)
    except OSError as error:
        raise MurdError(f"Cannot read {error.filename or path}: {first_line(error)}.") from error
    return digest.hexdigest()


def _checksums(files: dict[str, Path | None]) -> Sidecar:
    return {f"{name}SHA256": path and content_hash(path) for name, path in files.items()}


def _output_checksums(outputs: Outputs) -> Sidecar:
    return _checksums({"Output": outputs.image, **{f"Output{n.title()}": path for n, path in outputs.others.items()}})


def _matching_sidecar(outputs: Outputs, key: Sidecar) -> Sidecar | None:
    """An earlier run's sidecar, if that had the same inputs and settings, and its outputs are intact."""
    try:
        sidecar = read_json(outputs.sidecar)
    except MurdError:
        return None
    version = sidecar.get("FormatVersion")
    if not isinstance(version, int) or version < 1:
        return None
    check_format(outputs.sidecar, {"format_version": version}, FORMAT_VERSION)
    try:
        matches = key.items() <= sidecar.items() and _output_checksums(outputs).items() <= sidecar.items()
    except MurdError:  # an output is missing
        return None
    return sidecar if matches else None


def _is_current(sidecar: Sidecar, outputs: Outputs) -> bool:
    same_murd = sidecar["FormatVersion"] == FORMAT_VERSION and sidecar.get("SoftwareVersion") == __version__
    return same_murd and {"Quality", "Warnings"} <= set(sidecar) and outputs.thumbnail.exists()


def _holds(file: Path, image: nib.Nifti1Image) -> bool:
    old = nib.Nifti1Image.from_filename(file)
    same_spaces = all(old.header[code] == image.header[code] for code in ("qform_code", "sform_code"))
    if not same_spaces or not on_same_grid(old.header, image.header):
        return False
    voxels = np.asarray(image.dataobj)
    return np.allclose(np.asarray(old.dataobj), voxels, rtol=0, atol=_ROUNDING * voxels.max())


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


def _write_tables(job: Job, finished: Sequence[Finished], result: StudyResult) -> None:
    folder = job.folder
    covariates = {name for one in finished for name in one.scan.row.covariates}

    def unused(name: str) -> str:
        """A covariate keeps its name, and murd's own column gives way."""
        return unused(f"murd_{name}") if name in covariates else name

    table = []
    for one in finished:
        row = one.scan.row
        files = {"path": one.outputs.image, **one.outputs.others}
        cells = {column: path.relative_to(folder).as_posix() for column, path in files.items()}
        cells |= {"site": row.site, "subject": row.subject, "session": row.session}
        for name, text in row.covariates.items():
            # Only BIDS tables can have these. Their column `site` is the site, unless --site names another.
            if name not in cells:
                cells[name] = text
            elif text != cells[name]:
                cells[f"given_{name}"] = text
        own = {"input": str(row.path), "doubts": " ".join(one.flags), **job.table_cells(one.sidecar)}
        table.append(cells | {unused(name): value for name, value in own.items()})
    write_csv(folder / DONE_TABLE, table, ["path", "site"])
    failed = [{"input": str(path), "cause": cause} for path, cause in result.failures.items()]
    write_csv(folder / FAILED_TABLE, failed, ["input", "cause"])
