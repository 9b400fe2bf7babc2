"""The record of a folder that has none, as those of murd 0.1 and 0.2, from its sidecars and its table."""

import os
from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from murd.errors import MurdError, collect_warnings
from murd.imaging.contrasts import KNOWN_CONTRASTS
from murd.imaging.formats import image_stem
from murd.sites.changes import FittedScan
from murd.sites.effects import SiteCorrection
from murd.sites.fit_file import SavedFit, correction_record, saved_fits, style_content, style_record
from murd.study.bids import parse_name
from murd.study.folder.checksums import joined
from murd.study.folder.names import DONE_TABLE, STYLES, THUMBNAILS, Sidecar, files_in, own_sidecar
from murd.study.folder.record import DIFFUSION, Entry, Input, Part, Recipe, Record
from murd.tables.scans import ScanRecord, read_table

_OWN_CELLS = ("input", "doubts", "harmonized", "rough_check_")  # how murd's columns start, unless with murd_


def read_record(folder: Path) -> Record:
    return Record.load(folder) or _reconstruct(folder)


def scans_from_sidecars(folder: Path, corrections: Mapping[str, SiteCorrection]) -> dict[str, FittedScan]:
    """The scans that have had each site's correction. Where the fit does not know its scans, these stand for them."""
    records = {site: correction_record(correction) for site, correction in corrections.items()}
    return {
        name: FittedScan(site, _checksum(sidecar))
        for name, sidecar in _sidecars(folder).items()
        for site, record in records.items()
        if sidecar.get("SourceStyle") == record
    }


def checksums_from_sidecars(folder: Path) -> dict[str, str]:
    return {name: _checksum(sidecar) for name, sidecar in _sidecars(folder).items()}


def _checksum(sidecar: Sidecar) -> str:
    return joined(sidecar.get("InputSHA256"), sidecar.get("MaskSHA256"))


def _sidecars(folder: Path) -> dict[str, Sidecar]:
    """By their output's name, the oldest first."""
    found = {}
    for name in files_in(folder, ".json"):
        match sidecar := own_sidecar(folder / name) or {}:
            case {"Input": str(), "Model": {"Name": str()}}:
                found[name.removesuffix(".json")] = sidecar | {"Quality": None}  # which is most of its size
    return dict(sorted(found.items(), key=lambda item: os.path.getmtime(folder / f"{item[0]}.json")))


def _reconstruct(folder: Path) -> Record:
    sidecars = _sidecars(folder)
    record = Record(
        inputs={name: Input(sidecar["Input"], _contrast(name, sidecar)) for name, sidecar in sidecars.items()}
    )
    if sidecars and all("Sources" in sidecar and "murd" not in name for name, sidecar in sidecars.items()):
        record.layout = "raw"
    newest = {_contrast(name, sidecar): sidecar for name, sidecar in sidecars.items()}
    entries = defaultdict(list)
    with suppress(MurdError), collect_warnings():
        for row in read_table(folder / DONE_TABLE).rows:
            name = Path(os.path.relpath(row.path.with_name(image_stem(row.path)), folder)).as_posix()
            if name in sidecars:
                entries[_contrast(name, sidecars[name])].append(_entry(folder, name, row, sidecars[name]))
    for contrast, sidecar in newest.items():
        model = sidecar["Model"]
        if contrast == DIFFUSION:
            part = Part(model=f"{model['Name']} to {model['Target']}")
        else:
            part = Part(model=f"{model['Name']}@{model.get('Version')}", recipe=_recipe(folder, sidecar))
        record.parts[contrast] = replace(part, entries=entries[contrast])
    return record


def _contrast(name: str, sidecar: Sidecar) -> str:
    """A user's own model does not say, and the first run on its outputs puts the guess right."""
    if "Target" in sidecar["Model"]:
        return DIFFUSION
    if "Sources" in sidecar:
        return parse_name(name)[1].lower()
    return next((known for known in KNOWN_CONTRASTS if sidecar["Model"]["Name"].startswith(known)), "t1w")


def _entry(folder: Path, name: str, row: ScanRecord, sidecar: Sidecar) -> Entry:
    def is_own(column: str) -> bool:
        return column.removeprefix("murd_").startswith(_OWN_CELLS) and f"murd_{column}" not in row.covariates

    own = {column.removeprefix("murd_"): text for column, text in row.covariates.items() if is_own(column)}
    thumbnail = f"{THUMBNAILS}/{name}_thumbnail.jpg"
    return Entry(
        name=name,
        inputs={"path": sidecar["Input"]},
        outputs={column: Path(os.path.relpath(path, folder)).as_posix() for column, path in row.files.items()},
        thumbnail=thumbnail if (folder / thumbnail).exists() else f"{THUMBNAILS}/{name}.jpg",
        site=row.site,
        subject=row.subject,
        session=row.session,
        covariates={column: text for column, text in row.covariates.items() if not is_own(column)},
        flags=[own["doubts"]] if "doubts" in own else [],
        cells={column: text for column, text in own.items() if column not in ("input", "doubts")},
    )


def _recipe(folder: Path, sidecar: Sidecar) -> Recipe:
    """A sidecar's target is rounded, so the exact one is known only if a fit has it."""
    checksum, options = sidecar["Model"].get("Checksum", ""), sidecar.get("Options", {})
    by_site = sidecar.get("SourceStyle") is not None
    target = place = None
    for path in saved_fits(folder / STYLES):
        with suppress(MurdError):
            saved = SavedFit.load(path)
            fit = saved.fit
            used = list(map(correction_record, fit.sites.values())) if fit.options.curves else [None]
            is_alike = (saved.model_checksum, style_record(fit.target)) == (checksum, sidecar.get("Style"))
            if is_alike and sidecar.get("SourceStyle") in used:
                target, place = style_content(fit.target), path.relative_to(folder).as_posix()
    return Recipe(checksum=checksum, origin="", options=options, target=target, by_site=by_site, fit=place)
