"""A table in memory: its cells as text, and the way that they were stored."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from murd.errors import MurdError
from murd.tables.formats.delimited import BOUNDARY

MISSING = ("", "na", "n/a", "#n/a", "nan", "null", "none")
# A workbook's cell: its value, with its type, and its number format.
Typed = tuple[object, str]
_INVISIBLE = "\ufeff\u200b"
_NAMES_SHOWN = 12


@dataclass(frozen=True)
class Layout:
    """How a text file holds a table. The defaults are those of the tables that MURD makes."""

    delimiter: str = ","
    encoding: str = "utf-8"
    line_end: str = "\r\n"
    row_names: bool = False  # as R writes them: the header has no cell above the first column


@dataclass(frozen=True)
class Sheet:
    """A header and the rows under it. Cells are kept as they were written, and trimmed when they are asked for."""

    path: Path
    header: list[str]
    lines: list[int]  # each row's line number
    packed: list[str]  # each row's cells, as many as the header's, with BOUNDARY between them
    layout: Layout = Layout()
    header_line: int = 1
    short_lines: list[int] = field(default_factory=list)  # those that ended before the header did
    typed: Mapping[int, Mapping[int, Typed]] | None = None  # of a workbook: by line, then by column

    @cached_property
    def names(self) -> list[str]:
        rows = zip(self.lines, self.packed, strict=True)
        return name_columns(self.path, self.header, ((f"line {line}", row.split(BOUNDARY)) for line, row in rows))

    @property
    def rows(self) -> list[tuple[int, list[str]]]:
        """Each row's line number and cells."""
        rows = zip(self.lines, self.packed, strict=True)
        return [(line, [trim(cell) for cell in packed.split(BOUNDARY)]) for line, packed in rows]

    def column(self, name: str) -> list[str]:
        return self.column_at(find_column(self.path, self.header, self.names, name))

    def column_at(self, index: int) -> list[str]:
        # Splitting from the nearer end spares most of a wide row.
        after = len(self.header) - 1 - index
        if index <= after:
            return [trim(packed.split(BOUNDARY, index + 1)[index]) for packed in self.packed]
        return [trim(packed.rsplit(BOUNDARY, after + 1)[1]) for packed in self.packed]

    def records(self, used: Collection[str] | None = None) -> list[tuple[int, dict[str, str]]]:
        """Each row's line number and text, by column name. The columns `used`, or else all, must not be ambiguous."""
        for name in map(column_name, self.header):
            if used is None or name in used:
                find_column(self.path, self.header, self.names, name)
        return [(line, {n: c for n, c in zip(self.names, cells, strict=True) if n}) for line, cells in self.rows]


def trim(cell: str) -> str:
    return cell.strip().strip(_INVISIBLE)


def column_name(cell: str) -> str:
    return " ".join(trim(cell).split()).lower()


def name_columns(table: object, header: Sequence[str], rows: Iterable[tuple[str, Sequence[str]]]) -> list[str]:
    """Each column's name, as `column_name` gives it. `rows` has each row's place, for messages, and its cells.

    A column may stand twice, as eTIV does where FreeSurfer's hemispheres are pasted together, if both agree. Columns
    that disagree, and whose headers differ in case, are different columns. They are named by `exact_name`.
    """
    names = [column_name(cell) for cell in header]
    alike = repeated_columns(names)
    if not alike:
        return names
    exact = [exact_name(cell) if name else "" for cell, name in zip(header, names, strict=True)]
    twins = repeated_columns(exact)
    ambiguous = set()
    for place, cells in rows:
        for one, other in twins:
            if trim(cells[one]) != trim(cells[other]):
                raise MurdError(
                    f"{table} has two columns named {trim(header[one])!r}, which differ on {place}. "
                    "Rename one, or check that the rows of pasted tables match."
                )
        ambiguous |= {names[one] for one, other in alike if trim(cells[one]) != trim(cells[other])}
    return [own if name in ambiguous else name for name, own in zip(names, exact, strict=True)]


def exact_name(cell: str) -> str:
    """A name that keeps its case. The brackets keep it from matching a name that was only put in lower case."""
    return f"[{' '.join(trim(cell).split())}]"


def find_column(table: object, header: Sequence[str], names: list[str], name: str) -> int:
    """The place of the column `name` among `names`, which are the header's, as `name_columns` gives them."""
    if column_name(name) in names:
        return names.index(column_name(name))
    if name in (exact := [exact_name(cell) for cell in header]):
        return exact.index(name)
    if spellings := [repr(trim(cell)) for cell in header if column_name(cell) == column_name(name)]:
        raise MurdError(
            f"{table} has the columns {' and '.join(dict.fromkeys(spellings))}, whose names differ only in case, "
            "and whose cells differ. Rename one."
        )
    raise MurdError(f"{table} has no column {name!r}. It has: {first_few(header, _NAMES_SHOWN)}.")


def repeated_columns(names: Sequence[str]) -> list[tuple[int, int]]:
    """For each column that has the name of an earlier one: the place of that one, and its own."""
    first: dict[str, int] = {}
    return [(first[name], index) for index, name in enumerate(names) if name and first.setdefault(name, index) != index]


def first_few(items: Sequence[object], most: int = 10) -> str:
    """A list for a message."""
    shown = ", ".join(map(str, items[:most]))
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"
