"""The scans of a study, from a table, a folder or BIDS datasets, each with a name of its own for its output."""

import functools
import os
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from murd._utils.checksums import sha256
from murd._utils.files import LONGEST_NAME, PathLike, real_path, same_file, shortened
from murd.errors import MurdError, collect_warnings, warn
from murd.imaging.formats import image_stem
from murd.imaging.listing import find_images, pair_masks, some_of
from murd.sites.changes import composed
from murd.study import bids
from murd.study.folder.derivative import derivative_name, derived_metadata, is_own_dataset
from murd.study.folder.names import is_output
from murd.study.sites import UNKNOWN_SITE, DatasetTables, name_scanners, site_in_tables
from murd.study.unlisted import OUTPUT, REASONS, find_unlisted
from murd.tables.formats.cells import column_name
from murd.tables.scans import ScanRecord, read_table

# BIDS entities of scans that do not show how their scanner draws a whole, plain brain.
_ATYPICAL = {"ce": "Its name says that a contrast agent was given.", "chunk": "Its name says that it is one chunk."}
_IN_A_SPACE = "Its name says that it was registered to a template."
# Suffixes of images that a user may well expect among those of a contrast.
_RELATED_SUFFIXES = {"t1w": ("UNIT1", "MP2RAGE", "inplaneT1", "FLASH"), "t2w": ("inplaneT2", "PDT2")}
_IGNORED = "named in .bidsignore"
_REGISTERED = "a registered copy of a native scan"
_LABEL_MAP = "a label map"
_LONGEST_STEM = LONGEST_NAME - len("_murd.nii.gz")
_SUBJECT_IN_NAME = re.compile(r"(?:^|[/_])sub-([^/_.]+)")


@dataclass(frozen=True)
class StudyScan:
    row: ScanRecord
    name: Path  # of its outputs, relative to their folder and without an ending
    metadata: dict[str, Any] = field(default_factory=dict)  # for its output's sidecar; only BIDS scans have any
    atypical: str = ""  # why it must not shape its site's style
    ending: str = ".nii.gz"  # of its output

    @functools.cached_property
    def key(self) -> str:
        """Its name in the folder's record and in a fit."""
        return self.name.as_posix()


@dataclass(frozen=True)
class Listing:
    scans: list[StudyScan] = field(default_factory=list)
    datasets: dict[Path, Path] = field(default_factory=dict)  # each BIDS root, by its derivative's place in the output
    left_out: dict[Path, str] = field(default_factory=dict)  # with the reason
    other_contrasts: set[str] = field(default_factory=set)  # that the table or dataset has, in lower case
    layout: str = "derivative"

    def site_counts(self) -> dict[str, int]:
        return dict(sorted(Counter(scan.row.site for scan in self.scans).items()))


@dataclass(frozen=True, kw_only=True)
class Selection:
    """Which scans a study is about, and how their sites are found."""

    default_contrast: str  # the BIDS suffixes, unless `contrast` is given; "dwi" also finds each .bval and .bvec
    contrast: str | None = None
    split: str | None = None
    site_column: str | None = None
    needs_sites: bool = False  # whether the result depends on the sites, so that none may be unknown
    several_contrasts: bool = False  # whether a table may mix them
    layout: str = "derivative"

    def contrasts(self) -> list[str]:
        names = (self.contrast or self.default_contrast).lower().split(",")
        return list(dict.fromkeys(name.strip() for name in names))


def list_study(scans: PathLike, out: Path, selection: Selection) -> Listing:
    """The scans in a table, folder or BIDS dataset, whose outputs are to go to the absolute path `out`."""
    source = real_path(scans)
    if not source.exists():
        raise MurdError(f"{source} does not exist. Give a table, a folder of scans or a BIDS dataset.")
    listing = _list_table(source, selection) if source.is_file() else _list_folder(source, out, selection)
    described = _with_registered_marked(_with_accents_alike(listing.scans))
    listing = replace(listing, scans=described, layout=selection.layout)
    if selection.needs_sites:
        _check_sites(listing)
    if selection.layout == "raw":
        _check_raw(listing, source)
    return replace(listing, scans=_distinct(listing.scans))


def of_participants(scans: Sequence[StudyScan], labels: Collection[str]) -> list[StudyScan]:
    """The scans of those people. A label may start with sub- or not."""
    people = [_participant(scan) for scan in scans]
    wanted = {label.removeprefix("sub-") for label in labels}
    if unknown := sorted(wanted - set(people)):
        known = some_of(sorted(set(people) - {""})) or "none. Name them in a column `subject` of a table"
        raise MurdError(f"The study has no scan of the participant {some_of(unknown)}. Its participants are: {known}.")
    return [scan for scan, person in zip(scans, people, strict=True) if person in wanted]


def _participant(scan: StudyScan) -> str:
    named = _SUBJECT_IN_NAME.search(scan.key)
    return scan.row.subject.removeprefix("sub-") or (named[1] if named else "")


def _with_accents_alike(scans: list[StudyScan]) -> list[StudyScan]:
    """A Zürich from a Mac's folder name and a typed one look alike, and are one site."""
    spelling = {composed(site): site for site in sorted({scan.row.site for scan in scans})}
    sites = [spelling[composed(scan.row.site)] for scan in scans]
    return [
        scan if site == scan.row.site else replace(scan, row=replace(scan.row, site=site))
        for scan, site in zip(scans, sites, strict=True)
    ]


def _with_registered_marked(scans: list[StudyScan]) -> list[StudyScan]:
    """Resampling changes sharpness and noise, so among a site's native scans, a registered one shapes no style."""
    is_registered = [bids.is_registered(scan.row.path) for scan in scans]
    native_sites = {scan.row.site for scan, registered in zip(scans, is_registered, strict=True) if not registered}
    return [
        replace(scan, atypical=f"{scan.atypical} {_IN_A_SPACE}".strip())
        if registered and scan.row.site in native_sites
        else scan
        for scan, registered in zip(scans, is_registered, strict=True)
    ]


def _check_raw(listing: Listing, source: Path) -> None:
    if loose := [scan.row.path for scan in listing.scans if not scan.metadata]:
        raise MurdError(
            f"The raw layout is for BIDS datasets, but {source} gives {some_of(loose)} outside of one. "
            "Give the dataset's folder, or leave --layout out."
        )
    counts = Counter(scan.key.casefold() for scan in listing.scans)
    if twice := [scan.row.path for scan in listing.scans if counts[scan.key.casefold()] > 1]:
        raise MurdError(f"These scans would share a sidecar in the raw layout: {some_of(twice)}. Remove one of each.")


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
    whole = read_table(table, selection.site_column or "site").where("split", selection.split)
    chosen = whole.where("contrast", selection.contrast)
    contrasts = chosen.values("contrast")
    if selection.several_contrasts and len(contrasts) > 1:
        if blank := next((row for row in chosen.rows if not row.contrast), None):
            raise MurdError(f"{table} has several contrasts, and line {blank.line} gives none. Fill it in.")
        for contrast in contrasts:
            chosen.select(contrast=contrast)  # for its check of the files
    else:
        chosen = chosen.select()
    rows = _once([row.absolute() for row in chosen.rows], table)
    scans = [StudyScan(row, _mirrored_name(row.path, table.parent)) for row in rows]
    return Listing(scans, other_contrasts=set(whole.values("contrast")) - set(contrasts))


def _once(rows: list[ScanRecord], table: Path) -> list[ScanRecord]:
    first: dict[Path, ScanRecord] = {}
    for row in rows:
        if (earlier := first.setdefault(row.path, row)) is not row:
            if (earlier.site, earlier.mask) != (row.site, row.mask):
                raise MurdError(f"{table}, lines {earlier.line} and {row.line}, give one scan two sites or masks.")
            if earlier.contrast != row.contrast:
                raise MurdError(f"{table}, lines {earlier.line} and {row.line}, give one scan two contrasts.")
            warn(f"{table}, line {row.line}, repeats line {earlier.line}. The scan is harmonized once.")
    return list(first.values())


def _list_folder(root: Path, out: Path, selection: Selection) -> Listing:
    """Every scan below `root`. Its first folder names its site. A BIDS dataset is read as one, wherever it lies."""
    if selection.split is not None:
        raise MurdError(f"split chooses rows of a table, but {root} is a folder.")
    if same_file(root, out):
        raise MurdError(f"The outputs would lie among the inputs in {root}. Choose another folder, or one inside it.")
    listing, datasets, seen = _find_scans(root, out, selection, skip_outputs=not is_own_dataset(root))
    if not listing.scans and OUTPUT in listing.left_out.values():  # so they are what is meant
        listing, datasets, seen = _find_scans(root, out, selection, skip_outputs=False)
    listed = [out, *seen, *listing.left_out, *(scan.row.path for scan in listing.scans)]
    listing.left_out.update(find_unlisted(root, listed, datasets, set(map(bids.datatype_of, selection.contrasts()))))
    by_reason = defaultdict(list)
    for path, reason in listing.left_out.items():
        by_reason[reason].append(path.relative_to(root))
    if datasets:
        _check_contrasts(listing, root, selection, list(by_reason))
    else:
        _check_plain_folder(listing, root, selection, list(by_reason))
    related = (suffix for contrast in selection.contrasts() for suffix in _RELATED_SUFFIXES.get(contrast, ()))
    for reason in (_IGNORED, *related, _REGISTERED, *REASONS):
        if reason in by_reason:
            warn(f"Left out ({reason}): {some_of(by_reason[reason])}.")
    return listing


def _check_contrasts(listing: Listing, root: Path, selection: Selection, reasons: list[str]) -> None:
    found = {scan.row.contrast for scan in listing.scans}
    for contrast in selection.contrasts():
        if contrast not in found and "" not in found:  # scans outside the datasets have none
            others = f" It has: {', '.join(sorted({*found, *reasons}))}. Check --contrast." if found or reasons else ""
            folders = bids.datatype_of(contrast)
            raise MurdError(f"The BIDS dataset {root} has no {contrast} scans in its {folders} folders.{others}")


def _check_plain_folder(listing: Listing, root: Path, selection: Selection, reasons: list[str]) -> None:
    for option, value in (("contrast", selection.contrast), ("site", selection.site_column)):
        if value is not None:
            raise MurdError(f"{option} is for a table or BIDS dataset, but {root} is a plain folder.")
    if not listing.scans:
        others = f" It has: {', '.join(reasons)}." if reasons else ""
        raise MurdError(f"The folder {root} holds no scans. Give image files, such as NIfTI, or DICOM series.{others}")


def _find_scans(
    root: Path, out: Path, selection: Selection, *, skip_outputs: bool
) -> tuple[Listing, list[Path], list[Path]]:
    """The listing, the BIDS datasets, and the images outside of them."""
    listing = Listing()
    datasets = [root] if bids.is_bids(root) else []

    def enter(folder: Path) -> bool:
        if same_file(folder, out):
            return False
        if not bids.is_bids(folder):
            return True
        if skip_outputs and is_own_dataset(folder):
            listing.left_out[folder] = OUTPUT
        else:
            datasets.append(folder)
        return False

    with collect_warnings():  # `find_unlisted` names what cannot be read
        images = [] if datasets else find_images(root, enter)
    masks = pair_masks(images)
    listing.left_out.update(dict.fromkeys(sorted(set(images) - set(masks) - set(masks.values())), _LABEL_MAP))
    listing.left_out.update(_copies(list(masks), skip_outputs))
    for path, mask in masks.items():
        if path not in listing.left_out:
            row = ScanRecord(0, path, _first_folder(path.parent, root), mask=mask)
            listing.scans.append(StudyScan(row, _mirrored_name(path, root)))
    for dataset in datasets:
        _add_dataset(listing, dataset, root, selection, skip_outputs)
    return listing, datasets, images


def _copies(images: list[Path], skip_outputs: bool) -> dict[Path, str]:
    """Those that were made from other scans, each with the reason."""
    outputs = {path: OUTPUT for path in images if skip_outputs and is_output(path)}
    registered = bids.registered_copies([path for path in images if path not in outputs])
    return outputs | dict.fromkeys(registered, _REGISTERED)


def _add_dataset(listing: Listing, dataset: Path, root: Path, selection: Selection, skip_outputs: bool) -> None:
    """Extend `listing` by the scans of a BIDS dataset at or below `root`."""
    images, left_out = _choose_images(dataset, selection.contrasts())
    listing.other_contrasts.update(reason.lower() for reason in left_out.values())
    left_out |= _copies(images, skip_outputs)
    listing.left_out.update(left_out)
    if not (images := [path for path in images if path not in left_out]):
        return
    scans = _describe_images(images, dataset, selection)
    place = dataset.relative_to(root)
    if dataset != root:
        scans = [replace(scan, name=place / scan.name) for scan in scans]
        if selection.site_column is None:
            scans = _named_after(_first_folder(dataset, root), scans)
    listing.scans.extend(scans)
    listing.datasets[place] = dataset


def _choose_images(root: Path, contrasts: list[str]) -> tuple[list[Path], dict[Path, str]]:
    """The magnitude images of those contrasts, and why each other image is not among them."""
    is_ignored = bids.read_ignore_rules(root)
    chosen = []
    left_out = {}
    for datatype in sorted(set(map(bids.datatype_of, contrasts))):
        for path in bids.list_images(root, datatype):
            entities, suffix = bids.parse_name(image_stem(path))
            if suffix.lower() not in contrasts:
                left_out[path] = suffix
            elif entities.get("part", "mag") != "mag":
                left_out[path] = f"part-{entities['part']}"
            elif is_ignored(path):
                left_out[path] = _IGNORED
            else:
                chosen.append(path)
    return chosen, left_out


def _describe_images(images: list[Path], root: Path, selection: Selection) -> list[StudyScan]:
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
        stem = image_stem(path)
        entities, suffix = bids.parse_name(stem)
        row = ScanRecord(
            line=0,
            path=path,
            site=sites[path] or UNKNOWN_SITE,
            subject=subject,
            session="".join(session),
            contrast=suffix.lower(),
            covariates=of_participant | of_session,
        )
        if row.contrast == "dwi":
            bval, bvec = (bids.inherited_file(path, ending, list_names) for ending in (".bval", ".bvec"))
            row = replace(row, bval=bval, bvec=bvec)
        atypical = " ".join(reason for entity, reason in _ATYPICAL.items() if entity in entities)
        carried = derived_metadata(path, root, metadata[path], is_raw=selection.layout == "raw")
        if selection.layout == "raw":
            name = path.relative_to(root).with_name(stem)
            scans.append(StudyScan(row, name, carried, atypical, ending=path.name.removeprefix(stem)))
        else:
            scans.append(StudyScan(row, derivative_name(path, root), carried, atypical))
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
        folder = Path(shortened(f"{path.parent.name}-{sha256(os.fsencode(path.parent))[:8]}", LONGEST_NAME))
    return folder / f"{shortened(image_stem(path), _LONGEST_STEM)}_murd"


def _distinct(scans: list[StudyScan]) -> list[StudyScan]:
    """Names that differ only in format or letter case get a mark each."""
    counts = Counter(str(scan.name).casefold() for scan in scans)

    def marked(scan: StudyScan) -> StudyScan:
        before, _, after = str(scan.name).rpartition("murd")
        return replace(scan, name=Path(f"{before}murd{sha256(os.fsencode(scan.row.path))[:6]}{after}"))

    return [marked(scan) if counts[str(scan.name).casefold()] > 1 else scan for scan in scans]
