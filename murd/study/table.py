"""A table of scans: one row each, with a path, a site and whatever else is known."""

from dataclasses import dataclass, field, replace
from pathlib import Path

from murd.errors import MurdError
from murd.files import PathLike
from murd.study.cells import read_records

_FILE_COLUMNS = ("path", "mask", "tissues")
_TEXT_COLUMNS = ("site", "subject", "session", "split", "contrast")
_MISSING = ("", "na", "n/a", "#n/a", "nan", "null", "none")


@dataclass(frozen=True)
class Row:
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


@dataclass(frozen=True)
class Table:
    path: Path
    rows: tuple[Row, ...]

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
        if split is None and self.values("split"):
            split = default_split
        table = self.where("split", split).where("contrast", contrast)
        if len(contrasts := table.values("contrast")) > 1:
            raise MurdError(f"{self.path} mixes the contrasts {', '.join(contrasts)}. Choose one with --contrast.")
        for row in table.rows:
            for column in _FILE_COLUMNS:
                if (file := getattr(row, column)) and not file.exists():
                    raise MurdError(
                        f"{self.path}, line {row.line}: {file} does not exist. Paths are relative to the table."
                    )
        return table


def read_table(path: PathLike) -> Table:
    file = Path(path).expanduser()
    rows = tuple(_row(file, line, cells) for line, cells in read_records(file, ("path", "site")))
    if not rows:
        raise MurdError(f"{path} lists no scans under its header.")
    return Table(file, rows)


def _row(table: Path, line: int, cells: dict[str, str]) -> Row:
    for column in ("path", "site"):
        if not cells[column]:
            raise MurdError(f"{table}, line {line}, has no {column}. Fill it in or delete the row.")
    known = {name: text for name, text in cells.items() if text.lower() not in _MISSING}

    def locate(text: str) -> Path:
        return table.parent / Path(text.replace("\\", "/")).expanduser()

    return Row(
        line,
        locate(cells["path"]),
        cells["site"],
        subject=known.get("subject", ""),
        session=known.get("session", ""),
        split=known.get("split", "").lower(),
        contrast=known.get("contrast", "").lower(),
        mask=locate(known["mask"]) if "mask" in known else None,
        tissues=locate(known["tissues"]) if "tissues" in known else None,
        covariates={name: text for name, text in known.items() if name not in _FILE_COLUMNS + _TEXT_COLUMNS},
    )
