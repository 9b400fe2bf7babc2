"""One run's use of a study's folder. Every change to the record is made here, under the folder's lock."""

import os
import time
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from murd._utils.files import remove_partial_files
from murd._utils.workers import Pool
from murd.errors import MurdError, collect_warnings
from murd.study import bids
from murd.study.folder import ownership, raw_layout
from murd.study.folder.checksums import scan_checksum, scan_stamp
from murd.study.folder.derivative import check_derivative, describe_dataset
from murd.study.folder.locks import Run, locked
from murd.study.folder.names import (
    DONE_TABLE,
    FAILED_TABLE,
    NIFTI,
    PRIVATE,
    QC_PAGE,
    STYLES,
    THUMBNAILS,
    files_in,
    is_output,
)
from murd.study.folder.ownership import Claim
from murd.study.folder.record import DIFFUSION, Input, Part, Record
from murd.study.folder.tables import write_tables
from murd.study.folder.unrecorded import read_record
from murd.study.listing import Listing, StudyScan

_SUMMARIES = (QC_PAGE, "qc-*.html", DONE_TABLE, FAILED_TABLE, "*-edited-*.csv", THUMBNAILS, STYLES)  # unknown to BIDS
PageWriter = Callable[[Path, Record, list[Path]], None]  # given the page's path, the record and the leftovers


class StudyFolder:
    """Get one from `open_folder`."""

    def __init__(self, path: Path, listing: Listing, claims: Sequence[Claim]) -> None:
        self.path = path
        self._listing = listing
        self._claims = claims
        self._claimed = {claim.name for claim in claims}
        self._run = Run(path)
        self._started = time.time()
        self._mirrored: set[str] = set()
        self.page = QC_PAGE

    @contextmanager
    def _editing(self) -> Iterator[Record]:
        with locked(self.path, "record"):
            with collect_warnings():  # the run has read it before
                record = read_record(self.path)
            yield record
            record.save(self.path)

    def check(self, record: Record, plans: Collection[str], *, is_shared: bool = False) -> None:
        layout = self._listing.layout
        if record.layout != layout and (record.mirrored or any(map(is_output, self._images()))):
            raise MurdError(f"{self.path} has the {record.layout} layout. Choose another folder for the {layout} one.")
        self.page = _page_name(record, is_diffusion=DIFFUSION in plans)
        ownership.check_own_files(self.path, record, self._claims, self.page)
        ownership.check_same_scans(record, self._claims, is_shared=is_shared)

    def _images(self) -> Iterator[Path]:
        return (self.path / name for name in files_in(self.path, NIFTI))

    def enter(self, plans: Mapping[str, str]) -> None:
        """Join the runs that are at work, and take the outputs' names."""
        with self._editing() as record:
            self._run.join(plans)
            self.check(record, plans, is_shared=bool(self._run.others()))
            record.layout = self._listing.layout
            for claim in self._claims:
                known = record.inputs.get(claim.name, Input(""))
                record.inputs[claim.name] = replace(known, path=str(claim.scan), contrast=claim.contrast)

    def leave(self) -> None:
        self._run.leave()

    @contextmanager
    def fitting(self, *, alone: bool) -> Iterator[None]:
        """Wait for any fit that is being made. With `alone`, others wait in their turn, and then find it done."""
        with locked(self.path, "fit"):
            if alone:
                yield
                return
        yield

    def checksums(self, scans: Sequence[StudyScan], pool: Pool) -> dict[str, str]:
        """Each scan's, by its output's name. Only files that were touched are read. An unreadable one has none."""
        known = read_record(self.path).inputs
        stamps = {scan.key: scan_stamp(scan.row.path, scan.row.mask) for scan in scans}
        touched = [scan for scan in scans if not stamps[scan.key] or known[scan.key].stamp != stamps[scan.key]]
        fresh = {}
        files = [(scan.row.path, scan.row.mask) for scan in touched]
        for index, outcome in pool.attempt(scan_checksum, files, "Checking scans"):
            key = touched[index].key
            fresh[key] = replace(known[key], checksum=outcome.result or "", stamp="" if outcome.error else stamps[key])
        if fresh:
            with self._editing() as record:
                record.inputs |= fresh
        return {scan.key: (fresh.get(scan.key) or known[scan.key]).checksum for scan in scans}

    def begin(
        self, parts: Mapping[str, Part], subjects: Collection[str] | None = None, unknown_to_bids: Sequence[str] = ()
    ) -> list[str]:
        """Record each contrast's plan, and prepare the BIDS datasets, or only the folders of `subjects` in them.

        Returns:
            The contrasts that had another plan.
        """
        changed = []
        with self._editing() as record:
            for contrast, part in parts.items():
                earlier = record.parts.get(contrast, part)
                if earlier.plan in ("", part.plan):
                    part = replace(part, entries=earlier.entries, failures=earlier.failures, notes=earlier.notes)
                else:
                    changed.append(contrast)
                record.parts[contrast] = replace(part, page=self.page)
            models = sorted({part.model for part in record.parts.values()})
            extras = [*_SUMMARIES, *unknown_to_bids]
            for place, root in self._listing.datasets.items():
                describe_dataset(self.path / place, root, models, extras, is_raw=record.layout == "raw")
            if record.layout == "raw":
                self._mirror(record, subjects)
        return changed

    def _mirror(self, record: Record, subjects: Collection[str] | None) -> None:
        """A scan that is to be harmonized must never stand there as it was, even if it then fails."""
        for claim in self._claims:
            for path in (claim.outputs.image, claim.outputs.sidecar):
                if raw_layout.is_mirrored(self.path, record, path):
                    path.unlink()
                record.mirrored.pop(path.relative_to(self.path).as_posix(), None)
        scans = {scan.key: scan.row.path for scan in self._listing.scans}
        scans |= {name: Path(known.path) for name, known in record.inputs.items()}
        own = {f"{name}{ending}" for name in scans for ending in (*NIFTI, ".json")}
        sources = {}
        for place, root in self._listing.datasets.items():
            for source in raw_layout.files_to_mirror(root, self.path, subjects):
                sources[(place / source.relative_to(root)).as_posix()] = source
        # An output's sidecar has taken in the others of its folder, and BIDS allows only one to apply.
        present = [path for name, path in scans.items() if any(f"{name}{ending}" in sources for ending in NIFTI)]
        merged = {file for path in present for file in bids.sidecars_beside(path)}
        taken = {*own, *_SUMMARIES}
        sources = {name: path for name, path in sources.items() if name not in taken and path not in merged}
        raw_layout.mirror(self.path, record, sources)
        self._mirrored = set(sources)

    def publish(self, results: Mapping[str, Part], write_page: PageWriter) -> list[Path]:
        """Record the entries, failures and notes of a run through every scan, and write the tables and the page.

        Returns:
            The leftovers: the outputs in the folder that are not, or no longer, those of a scan of the study.
        """
        with self._editing() as record:
            for contrast, done in results.items():
                part = record.parts[contrast]
                record.parts[contrast] = replace(part, entries=done.entries, failures=done.failures, notes=done.notes)
            for contrast in record.parts.keys() - results.keys():
                self._update_other_part(record, contrast)
            other_runs = self._run.others()
            at_work = {contrast for run in other_runs for contrast in run["plans"]}
            leftovers = self._leftovers(record, record.parts.keys() - results.keys(), at_work)
            if not other_runs:
                self._forget_deleted_outputs(record, results.keys())
                remove_partial_files(self.path, before=self._started)
            write_tables(self.path, record)
            record.save(self.path)  # or after an interruption, the tables would look edited
            write_page(self.path / self.page, record, leftovers)
        return leftovers

    def _update_other_part(self, record: Record, contrast: str) -> None:
        """Drop the outputs that were deleted, and those that this run has done as another contrast."""
        part = record.parts[contrast]
        entries = [entry for entry in part.entries if entry.name not in self._claimed]
        if part.entries and not entries:
            del record.parts[contrast]
        else:
            entries = [entry for entry in entries if os.path.exists(self.path / entry.outputs["path"])]
            record.parts[contrast] = replace(part, entries=entries)

    def _forget_deleted_outputs(self, record: Record, contrasts: Collection[str]) -> None:
        """Nothing should name a person who has withdrawn."""
        for name in record.inputs.keys() - self._claimed:
            has_output = any(os.path.lexists(self.path / f"{name}{ending}") for ending in NIFTI)
            if record.inputs[name].contrast in contrasts and not has_output:
                del record.inputs[name]

    def _leftovers(self, record: Record, others: Collection[str], at_work: Collection[str]) -> list[Path]:
        """Of the `others` among the contrasts, only a finished one can have any."""
        wanted = {path for claim in self._claims for path in (*claim.inputs, *claim.outputs.files())}
        for entry in (entry for contrast in others for entry in record.parts[contrast].entries):
            if os.path.lexists(entry.inputs["path"]):
                wanted.update(self.path / name for name in entry.outputs.values())
        unfinished = {contrast for contrast in others if contrast in at_work or not record.parts[contrast].entries}

        def is_leftover(image: Path) -> bool:
            name = image.relative_to(self.path).as_posix()
            if known := record.inputs.get(name.rpartition(".nii")[0]):
                return known.contrast not in unfinished
            return name not in record.mirrored and is_output(image)

        made = (path for path in self._images() if path not in wanted and is_leftover(path))
        unlinked = (self.path / name for name in record.mirrored.keys() - self._mirrored)
        return sorted({*made, *filter(os.path.lexists, unlinked)})


def _page_name(record: Record, *, is_diffusion: bool) -> str:
    """Structural and diffusion scans have a page each. The kind that came first has the usual name."""
    pages = {contrast == DIFFUSION: part.page for contrast, part in record.parts.items()}
    second = f"qc-{DIFFUSION if is_diffusion else 'anat'}.html"
    return pages.get(is_diffusion) or (second if pages else QC_PAGE)


@contextmanager
def open_folder(
    path: Path, listing: Listing, claims: Sequence[Claim], plans: Mapping[str, str], other_inputs: Iterable[Path]
) -> Iterator[StudyFolder]:
    """Refuse a run that would lose or mix anything, and otherwise let it write to the folder.

    Args:
        path: The absolute path of the folder.
        listing: All scans of the study.
        claims: The files of those that this run is to do.
        plans: For each contrast, a checksum of the settings that its scans share, and any others that runs must share.
        other_inputs: Such as the table and the references.
    """
    ownership.check_writable(path)
    planned = [file for claim in claims for file in claim.outputs.files()]
    inputs = [*(file for claim in claims for file in claim.inputs), *other_inputs]
    ownership.check_inputs_stay([*planned, *(path / name for name in (QC_PAGE, DONE_TABLE, FAILED_TABLE))], inputs)
    if listing.layout == "raw":
        raw_layout.check_no_way_back(path, {file.parent for file in planned})
    folder = StudyFolder(path, listing, claims)
    if not (path / PRIVATE).exists():  # so that a user's own folder is refused before a lock is put in it
        folder.check(read_record(path), plans)
    for place in listing.datasets:
        check_derivative(path / place)
    try:
        folder.enter(plans)
        yield folder
    finally:
        folder.leave()
