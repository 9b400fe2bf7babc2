"""The scans of a study, from a table, a folder or BIDS datasets, each with a name of its own for its output."""

import functools
import os
from collections import Counter, defaultdict
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from murd._utils.checksums import sha256
from murd._utils.files import PathLike, real_path, same_file
from murd.errors import MurdError, warn
from murd.imaging.formats import image_stem
from murd.imaging.listing import find_images, pair_masks, some_of
from murd.study import bids
from murd.study.derivative import derivative_name, derived_metadata
from murd.study.sites import UNKNOWN_SITE, DatasetTables, name_scanners, site_in_tables
from murd.tables.cells import column_name
from murd.tables.scans import ScanRecord, read_table

QC_PAGE = "qc.html"
# BIDS entities of scans that do not show how their scanner draws a whole, plain brain.
_ATYPICAL = {"ce": "Its name says that a contrast agent was given.", "chunk": "Its name says that it is one chunk."}
# Suffixes of images that a user may well expect among those of a contrast.
_RELATED_SUFFIXES = {"t1w": ("UNIT1", "MP2RAGE", "inplaneT1", "FLASH"), "t2w": ("inplaneT2", "PDT2")}
_IGNORED = "named in .bidsignore"


@dataclass(frozen=True)
class StudyScan:
    row: ScanRecord
    name: Path  # of its outputs, relative to their folder and without an ending
    metadata: dict[str, Any] = field(default_factory=dict)  # for its output's sidecar; only BIDS scans have any
    atypical: str = ""  # why it must not shape its site's style


@dataclass(frozen=True)
class Listing:
    scans: list[StudyScan] = field(default_factory=list)
    datasets: dict[Path, Path] = field(default_factory=dict)  # each BIDS root, by its derivative's place in the output
    left_out: dict[Path, str] = field(default_factory=dict)  # with the reason

    def site_counts(self) -> dict[str, int]:
        return dict(sorted(Counter(scan.row.site for scan in self.scans).items()))


@dataclass(frozen=True, kw_only=True)
class Selection:
    """Which scans a study is about, and how their sites are found."""

    default_contrast: str  # the BIDS suffix, unless `contrast` is given; "dwi" also finds each .bval and .bvec
    contrast: str | None = None
    split: str | None = None
    site_column: str | None = None
    needs_sites: bool = False  # whether the result depends on the sites, so that none may be unknown


def list_study(scans: PathLike, out: Path, selection: Selection) -> Listing:
    """The scans in a table, folder or BIDS dataset, whose outputs are to go to the absolute path `out`."""
    source = real_path(scans)
    if not source.exists():
        raise MurdError(f"{source} does not exist. Give a table, a folder of scans or a BIDS dataset.")
    listing = _list_table(source, selection) if source.is_file() else _list_folder(source, out, selection)
    if selection.needs_sites:
        _check_sites(listing)
    # murd 0.1 took nested datasets for plain folders, and named their outputs accordingly.
    old_names = (_mirrored_name(scan.row.path, source) for scan in listing.scans if scan.metadata)
    if superseded := [path for name in old_names if (path := out / f"{name}.nii.gz").exists()]:
        warn(f"These earlier outputs now have BIDS names, and are no longer kept up to date: {some_of(superseded)}.")
    return replace(listing, scans=_distinct(listing.scans))


def _check_sites(listing: Listing) -> None:
    if unknown := [scan.row.path for scan in listing.scans if scan.row.site == UNKNOWN_SITE]:
        raise MurdError(
            f"The site of {some_of(unknown)} is unknown. Give it in a column `site` of the table or of "
            "participants.tsv, or name another column with --site."
        )
    spellings = defaultdict(list)
    for site in listing.site_counts():
        spellings[" ".join(site.casefold().split()).rstrip(".")].append(site)
    for names in spellings.values():
        if len(names) > 1:
            warn(f"{' and '.join(map(repr, names))} count as different sites. If they are one, spell them alike.")


def _list_table(table: Path, selection: Selection) -> Listing:
    chosen = read_table(table, selection.site_column or "site").select(selection.split, selection.contrast)
    rows = [row.absolute() for row in chosen.rows]
    return Listing([StudyScan(row, _mirrored_name(row.path, table.parent)) for row in _once(rows, table)])


def _once(rows: list[ScanRecord], table: Path) -> list[ScanRecord]:
    first: dict[Path, ScanRecord] = {}
    for row in rows:
        if (earlier := first.setdefault(row.path, row)) is not row:
            if (earlier.site, earlier.mask) != (row.site, row.mask):
                raise MurdError(f"{table}, lines {earlier.line} and {row.line}, give one scan two sites or masks.")
            warn(f"{table}, line {row.line}, repeats line {earlier.line}. The scan is harmonized once.")
    return list(first.values())


def _list_folder(root: Path, out: Path, selection: Selection) -> Listing:
    """Every scan below `root`. Its first folder names its site. A BIDS dataset is read as one, wherever it lies."""
    if selection.split is not None:
        raise MurdError(f"split chooses rows of a table, but {root} is a folder.")
    if same_file(root, out):
        raise MurdError(f"The outputs would lie among the inputs in {root}. Choose another folder, or one inside it.")
    datasets = []

    def enter(folder: Path) -> bool:
        if same_file(folder, out) or (folder / QC_PAGE).exists():  # the outputs of this run, or of another
            return False
        if bids.is_bids(folder):
            datasets.append(folder)
        return folder not in datasets

    listing = Listing()
    if bids.is_bids(root):
        datasets.append(root)
    else:
        for path, mask in pair_masks(find_images(root, enter)).items():
            row = ScanRecord(0, path, _first_folder(path.parent, root), mask=mask)
            listing.scans.append(StudyScan(row, _mirrored_name(path, root)))
    if not datasets:
        for option, value in (("contrast", selection.contrast), ("site", selection.site_column)):
            if value is not None:
                raise MurdError(f"{option} is for a table or BIDS dataset, but {root} is a plain folder.")
        if not listing.scans:
            raise MurdError(f"The folder {root} holds no scans. Give image files, such as NIfTI, or DICOM series.")
        return listing
    return _add_datasets(listing, datasets, root, selection)


def _add_datasets(listing: Listing, datasets: list[Path], root: Path, selection: Selection) -> Listing:
    """`listing`, extended by the scans of the BIDS datasets at or below `root`."""
    contrast = (selection.contrast or selection.default_contrast).lower()
    for dataset in datasets:
        place = dataset.relative_to(root)
        images, left_out = _choose_images(dataset, contrast)
        scans = _describe_images(images, dataset, contrast, selection) if images else []
        if dataset != root and selection.site_column is None:
            scans = _named_after(_first_folder(dataset, root), scans)
        listing.scans.extend(replace(scan, name=place / scan.name) for scan in scans)
        listing.left_out.update(left_out)
        if scans:
            listing.datasets[place] = dataset
    by_reason = defaultdict(list)
    for path, reason in listing.left_out.items():
        by_reason[reason].append(path.name)
    if not listing.scans:
        others = f" It has: {', '.join(by_reason)}. Check --contrast." if by_reason else ""
        folders = bids.datatype_of(contrast)
        raise MurdError(f"The BIDS dataset {root} has no {contrast} scans in its {folders} folders.{others}")
    for reason in (_IGNORED, *_RELATED_SUFFIXES.get(contrast, ())):
        if reason in by_reason:
            warn(f"Left out ({reason}): {some_of(by_reason[reason])}.")
    return listing


def _choose_images(root: Path, contrast: str) -> tuple[list[Path], dict[Path, str]]:
    """The magnitude images of one contrast, and why each other image is not among them."""
    is_ignored = bids.read_ignore_rules(root)
    chosen = []
    left_out = {}
    for path in bids.list_images(root, bids.datatype_of(contrast)):
        entities, suffix = bids.parse_name(image_stem(path))
        if suffix.lower() != contrast:
            left_out[path] = suffix
        elif entities.get("part", "mag") != "mag":
            left_out[path] = f"part-{entities['part']}"
        elif is_ignored(path):
            left_out[path] = _IGNORED
        else:
            chosen.append(path)
    return chosen, left_out


def _describe_images(images: list[Path], root: Path, contrast: str, selection: Selection) -> list[StudyScan]:
    """Each image with its site, covariates and metadata."""
    column = selection.site_column
    tables = DatasetTables(root, column)
    rows = {path: tables.rows_about(path) for path in images}
    sites = {path: site_in_tables(rows[path], column) for path in images}
    if tables.problems and (selection.needs_sites or column):
        raise MurdError(tables.problems[0])
    problems = list(tables.problems)
    list_names = functools.cache(bids.names_ending_in)  # or the folder of all subjects is listed again for each
    metadata = {}
    for path in images:
        try:
            metadata[path] = bids.read_metadata(path, list_names)
        except MurdError as error:
            if selection.needs_sites and sites[path] is None:
                raise
            problems.append(str(error))
            metadata[path] = {}
    if problems:
        others = f" There are {len(set(problems)) - 1} more such problems." if len(set(problems)) > 1 else ""
        warn(f"{problems[0]}{others} Sites or metadata may be missing.")
    if column is None:
        sites |= name_scanners({path: metadata[path] for path in images if sites[path] is None})
    elif column_name(column) not in tables.columns:
        if not any(column in sidecar for sidecar in metadata.values()):
            present = ", ".join(sorted(tables.columns)) or "none"
            raise MurdError(f"No table or sidecar of {root} has {column!r}. The tables' columns are: {present}.")
        sites = {path: str(metadata[path].get(column) or "") for path in images}
    scans = []
    for path in images:
        subject, *session = path.relative_to(root).parts[:-2]
        _, of_session, of_participant = rows[path]
        row = ScanRecord(
            line=0,
            path=path,
            site=sites[path] or UNKNOWN_SITE,
            subject=subject,
            session="".join(session),
            contrast=contrast,
            covariates=of_participant | of_session,
        )
        if contrast == "dwi":
            bval, bvec = (bids.inherited_file(path, ending, list_names) for ending in (".bval", ".bvec"))
            row = replace(row, bval=bval, bvec=bvec)
        entities = bids.parse_name(image_stem(path))[0]
        atypical = " ".join(reason for entity, reason in _ATYPICAL.items() if entity in entities)
        scans.append(
            StudyScan(row, derivative_name(path, root), derived_metadata(path, root, metadata[path]), atypical)
        )
    return scans


def _named_after(folder: str, scans: list[StudyScan]) -> list[StudyScan]:
    """The scans of a dataset that lies in a site's folder. Where the dataset knows several sites, they stay apart."""
    several = len({scan.row.site for scan in scans}) > 1

    def site_of(row: ScanRecord) -> str:
        return f"{folder}: {row.site}" if several and row.site != UNKNOWN_SITE else folder

    return [replace(scan, row=replace(scan.row, site=site_of(scan.row))) for scan in scans]


def _first_folder(folder: Path, root: Path) -> str:
    return folder.relative_to(root).parts[0] if folder != root and folder.is_relative_to(root) else root.name


def _mirrored_name(path: Path, root: Path) -> Path:
    """A name that depends on the scan's own place alone, so that adding scans renames nothing."""
    if path.parent.is_relative_to(root):
        folder = path.parent.relative_to(root)
    else:
        folder = Path(f"{path.parent.name}-{sha256(os.fsencode(path.parent))[:8]}")
    return folder / f"{image_stem(path)}_murd"


def _distinct(scans: list[StudyScan]) -> list[StudyScan]:
    """Names that differ only in format or letter case get a mark each."""
    counts = Counter(str(scan.name).casefold() for scan in scans)

    def marked(scan: StudyScan) -> StudyScan:
        before, _, after = str(scan.name).rpartition("murd")
        return replace(scan, name=Path(f"{before}murd{sha256(os.fsencode(scan.row.path))[:6]}{after}"))

    return [marked(scan) if counts[str(scan.name).casefold()] > 1 else scan for scan in scans]
