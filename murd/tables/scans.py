"""A table of scans: one row each, with a path, a site and whatever else is known."""

import difflib
import os
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from murd._utils.files import PathLike, real_path
from murd.errors import MurdError, warn
from murd.tables.formats.cells import MISSING, Sheet, column_name, read_sheet
from murd.tables.sheet import first_few
from murd.tables.write import unguard, write_csv

_FILE_COLUMNS = ("path", "mask", "tissues", "regions", "bval", "bvec", "grad_dev")
_TEXT_COLUMNS = ("site", "subject", "session", "split", "contrast")
_LIKE_A_TYPO = 0.75  # difflib rates "trian" and "training" above this against "train", and "travel" below


@dataclass(frozen=True)
class ScanRecord:
    line: int
    path: Path
    site: str
    subject: str = ""
    session: str = ""
    split: str = ""
    contrast: str = ""
    mask: Path | None = None
    tissues: Path | None = None
    covariates: dict[str, str] = field(default_factory=dict)
    regions: Path | None = None
    bval: Path | None = None
    bvec: Path | None = None
    grad_dev: Path | None = None  # a diffusion scan's gradient-deviation image

    @property
    def files(self) -> dict[str, Path]:
        """The files that the row names, by their column."""
        return {column: file for column in _FILE_COLUMNS if (file := getattr(self, column))}

    def absolute(self) -> "ScanRecord":
        """With paths that hold in any working folder, as workers on other machines need."""
        files: dict[str, Any] = {column: Path(os.path.abspath(file)) for column, file in self.files.items()}
        return replace(self, **files)


@dataclass(frozen=True)
class Table:
    path: Path
    rows: tuple[ScanRecord, ...]

    def values(self, column: str) -> list[str]:
        """The distinct values of a text column, in order of appearance."""
        return list(dict.fromkeys(value for row in self.rows if (value := getattr(row, column))))

    def where(self, column: str, wanted: str | None) -> "Table":
        """The rows whose split or contrast is one of `wanted`, a comma-separated list. None keeps all."""
        if wanted is None:
            return self
        choices = [choice.strip().lower() for choice in wanted.split(",")]
        for choice in choices:
            if choice not in self.values(column):
                present = ", ".join(self.values(column)) or f"no {column} column"
                raise MurdError(f"{self.path} has no row with {column} {choice!r}. It has: {present}.")
        return replace(self, rows=tuple(row for row in self.rows if getattr(row, column) in choices))

    def select(
        self, split: str | None = None, contrast: str | None = None, default_split: str | None = None
    ) -> "Table":
        """The rows to work on. They have one contrast, and all their files exist."""
        if split is None and default_split and self.values("split"):
            split = default_split
            self._warn_of_mistyped_splits(split)
        table = self.where("split", split).where("contrast", contrast)
        if len(contrasts := table.values("contrast")) > 1:
            raise MurdError(f"{self.path} mixes the contrasts {', '.join(contrasts)}. Choose one with --contrast.")
        files = [(row.line, file) for row in table.rows for file in row.files.values()]
        if missing := [(line, file) for line, file in files if not os.path.exists(file)]:
            lines = first_few([line for line, _ in missing[1:]])
            others = f" Nor do {len(missing) - 1} more (line {lines})." if lines else ""
            raise MurdError(
                f"{self.path}, line {missing[0][0]}: {missing[0][1]} does not exist.{others} "
                "Paths are relative to the table."
            )
        return table

    def _warn_of_mistyped_splits(self, wanted: str) -> None:
        """Nobody asked for this split, so a row that was meant to be in it would be lost in silence."""
        alike = difflib.get_close_matches(wanted, self.values("split"), len(self.rows), _LIKE_A_TYPO)
        if doubtful := [row for row in self.rows if row.split != wanted and row.split in (*alike, "")]:
            shown = first_few([f"{row.split!r} on line {row.line}" for row in doubtful])
            warn(f"{self.path}: only rows with the split {wanted!r} are used, and not those with {shown}.")


def read_table(path: PathLike, site: str = "site") -> Table:
    file = real_path(path)
    sheet = read_sheet(file, ("path", site), _accented_paths_exist)
    records = sheet.records(used=_FILE_COLUMNS + _TEXT_COLUMNS)
    records = [(line, cells | {"site": cells[column_name(site)]}) for line, cells in records]
    _unify_accents([cells for _, cells in records])
    rows = tuple(_row(file, line, cells) for line, cells in records)
    if not rows:
        raise MurdError(f"{path} lists no scans under its header.")
    return Table(file, rows)


def write_table(path: Path, rows: Sequence[ScanRecord]) -> Path:
    columns = _FILE_COLUMNS + _TEXT_COLUMNS
    write_csv(path, [{key: getattr(row, key) or "" for key in columns} | row.covariates for row in rows])
    return path


def _unify_accents(rows: list[dict[str, str]]) -> None:
    """A Zürich copied from a Mac's file names and a typed one look alike, and are one site."""
    spellings: dict[str, str] = {}
    for cells in rows:
        for column in cells.keys() & _TEXT_COLUMNS:
            cells[column] = spellings.setdefault(unicodedata.normalize("NFC", cells[column]), cells[column])


def _accented_paths_exist(sheet: Sheet) -> bool:
    accented = [text for text in sheet.column("path") if not text.isascii()]
    return any(_locate(sheet.path, text).exists() for text in accented)


def _locate(table: Path, text: str) -> Path:
    """macOS and other systems store an accented letter in different ways, so both are tried."""
    spellings = [text, *(unicodedata.normalize(form, text) for form in ("NFC", "NFD") if not text.isascii())]
    paths = [table.parent / os.path.expanduser(spelling.replace("\\", "/")) for spelling in spellings]
    return next(filter(os.path.exists, paths), paths[0])


def _row(table: Path, line: int, cells: dict[str, str]) -> ScanRecord:
    cells = {unguard(name): unguard(text) for name, text in cells.items()}  # MURD may have written this table
    for column in ("path", "site"):
        if not cells[column]:
            raise MurdError(f"{table}, line {line}, has no {column}. Fill it in or delete the row.")
    known = {name: text for name, text in cells.items() if text.lower() not in MISSING}

    locate = partial(_locate, table)
    return ScanRecord(
        line,
        locate(cells["path"]),
        cells["site"],
        subject=known.get("subject", ""),
        session=known.get("session", ""),
        split=known.get("split", "").lower(),
        contrast=known.get("contrast", "").lower(),
        **{column: locate(known[column]) for column in _FILE_COLUMNS[1:] if column in known},
        covariates={name: text for name, text in known.items() if name not in _FILE_COLUMNS + _TEXT_COLUMNS},
    )
