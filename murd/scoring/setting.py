"""What an evaluation scores: a finished study, or a model on a table, a DataFrame, a folder or a BIDS dataset."""

import os
import tempfile
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from murd._utils.files import PathLike, real_path
from murd.errors import MurdError, collect_warnings, unknown, warn
from murd.harmonizer import Harmonizer
from murd.imaging.listing import some_of
from murd.inference.pipeline import Pipeline, Target
from murd.sites.effects import MIDDLE, FitOptions
from murd.study.folder.checksums import content_hash
from murd.study.folder.names import DONE_TABLE, PRIVATE, own_sidecar
from murd.study.folder.record import Entry
from murd.study.folder.unrecorded import read_record
from murd.study.listing import Selection, list_study
from murd.study.study_fit import choose_part, model_of
from murd.style import Style
from murd.tables.formats.frames import is_frame
from murd.tables.measures import DataFrame
from murd.tables.scans import ScanRecord, Table, read_table

_MIDDLE = "middle"  # as users write it
_FRAME = Path("The DataFrame")  # its name in messages. As for a table here, its paths start in the working folder


@dataclass(frozen=True, kw_only=True)
class Setting:
    model: Pipeline
    table: Table
    target: str
    style: Style | None = None  # the target, if it was given as one
    by_site: bool
    keep: list[str]
    outputs: dict[int, Path] | None = None  # those of a study, by the rows' lines
    notes: list[str] = field(default_factory=list)
    caveats: list[str] = field(default_factory=list)

    def fit_options(self) -> FitOptions | None:
        """For a model that is yet to harmonize the scans, if it is to give each site one correction."""
        return FitOptions(keep=tuple(self.keep)) if self.by_site else None


def is_study(place: object) -> bool:
    if not isinstance(place, str | os.PathLike):
        return False
    folder = real_path(place)
    return (folder / PRIVATE).exists() or ((folder / DONE_TABLE).exists() and bool(read_record(folder).parts))


def of_study(folder: Path, contrast: str | None, own_model: PathLike | Harmonizer | None) -> Setting:
    """One contrast of a study, as its last run left it. `own_model` serves if its model is not where it was."""
    name, part, recipe = choose_part(folder, contrast)
    if not part.entries:
        raise MurdError(f"{folder} has no finished outputs. Run its study to the end, without --participant-label.")
    try:
        model = model_of(folder, part, recipe)
    except MurdError:
        if own_model is None:
            raise
        model = model_of(folder, part, recipe, own_model)
    target, *other_targets = {_checked_target(folder, entry) for entry in part.entries}
    if other_targets:
        raise MurdError(f"The outputs in {folder} have several targets. Run its study again, to the end.")
    table = _numbered(folder, [_row_of(entry, name) for entry in part.entries])
    outputs = {row.line: folder / entry.outputs["path"] for row, entry in zip(table.rows, part.entries, strict=True)}
    with collect_warnings() as notes:
        if part.failures:
            warn(f"These scans failed in the study, and are not scored: {some_of(list(part.failures))}.")
    method = recipe.options["method"]
    caveats = [f"The figures for MURD are those of the outputs in {folder}."]
    if method != "murd":
        caveats.append(f"That study used the method {method}.")
    if recipe.options["grid"] == "model":
        caveats.append("Any that are not on their inputs' grids were resampled to them, which softens them.")
    return Setting(
        model=model,
        table=table,
        target=target,
        by_site=recipe.by_site,
        keep=recipe.options.get("keep", []),
        outputs=outputs,
        notes=[*part.notes, *notes],
        caveats=caveats,
    )


def _checked_target(folder: Path, entry: Entry) -> str:
    """The target of an output that is still what the study made from its scan."""
    sidecar = own_sidecar(folder / f"{entry.name}.json") or {}
    for key, path in (("InputSHA256", Path(entry.inputs["path"])), ("OutputSHA256", folder / entry.outputs["path"])):
        if not os.path.exists(path) or sidecar.get(key) != content_hash(path):
            raise MurdError(f"{path} is missing, or has changed since the study in {folder}. Run the study again.")
    return sidecar["Style"]["Label"]


def _row_of(entry: Entry, contrast: str) -> ScanRecord:
    files: dict[str, Any] = {column: Path(path) for column, path in entry.inputs.items()}
    return ScanRecord(
        0,
        site=entry.site,
        subject=entry.subject,
        session=entry.session,
        contrast=contrast,
        covariates=entry.covariates,
        **files,
    )


def find_target(model: Pipeline, table: Table, to: Target | None) -> tuple[Pipeline, str, Style | None]:
    """The model that can go to the target, the target's name, and its style if it was given as one."""
    sites = sorted({*model.sites, *table.values("site")})
    if to is None or to in sites:
        return model, model.sites[0] if to is None else str(to), None
    if to == _MIDDLE:
        return model, MIDDLE, None
    if not isinstance(to, Style) and not str(to).lower().endswith(".json"):
        raise unknown("site", to, [*sites, _MIDDLE])
    model = model.for_styles(to)
    style = model.style(to)
    return model, style.label, style


def read_scans(scans: PathLike | DataFrame, selection: Selection, out: Path | None) -> Table:
    """The rows to score. All their files exist."""
    if is_frame(scans):
        return _read_frame(scans, selection.site_column or "site").select(selection.split, selection.contrast)
    source = real_path(scans)
    if not source.is_dir():
        return read_table(source, selection.site_column or "site").select(selection.split, selection.contrast)
    listing = list_study(source, out or source / PRIVATE, selection)
    return _numbered(source, [scan.row for scan in listing.scans]).select()


def _numbered(source: Path, rows: list[ScanRecord]) -> Table:
    """Each row gets a line, by which it is known. A column that only repeats the site is no covariate."""
    columns = {name for row in rows for name in row.covariates}
    wanted = {name for name in columns if any(row.covariates.get(name, row.site) != row.site for row in rows)}
    return Table(
        source,
        tuple(
            replace(row, line=line, covariates={name: text for name, text in row.covariates.items() if name in wanted})
            for line, row in enumerate(rows, 2)  # as in the study's table, under its header
        ),
    )


def _read_frame(frame: DataFrame, site: str) -> Table:
    """Through a file, so that its cells mean what a table's do."""
    with tempfile.TemporaryDirectory(prefix="murd-") as scratch:
        file = Path(scratch, "frame.csv")
        frame.to_csv(file, index=any(frame.index.names) and not set(frame.index.names) & set(frame.columns))
        try:
            rows = read_table(file, site).rows
        except MurdError as error:
            raise MurdError(str(error).replace(str(file), str(_FRAME))) from None

    def here(row: ScanRecord) -> ScanRecord:
        relative = {column: path for column, path in row.files.items() if path.is_relative_to(scratch)}
        files: dict[str, Any] = {column: real_path(path.relative_to(scratch)) for column, path in relative.items()}
        return replace(row, **files)

    return Table(_FRAME, tuple(map(here, rows)))
