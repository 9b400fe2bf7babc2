"""Writing a table, whole or not at all. Numbers stay numbers, and text stays text."""

import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import date
from itertools import chain
from pathlib import Path

from murd._utils.files import PathLike, atomic, write_bytes
from murd.tables.formats.delimited import join_cells
from murd.tables.formats.workbook import GENERAL, workbook_bytes
from murd.tables.numbers import EXACT, likeliest_mark, read_number
from murd.tables.sheet import Layout, Sheet, Typed, trim

_FORMULA = re.compile(r"[\t\r]|\s*[=+@-].", re.DOTALL)
_SIGNED_NUMBER = re.compile(r"\s*[+-](\d[\d.,]*|[.,]\d+)([eE][+-]?\d+)?\s*")
# Digits that a spreadsheet's number would lose: zeros in front, and any past the fifteenth.
_DIGITS_AS_TEXT = re.compile(r"0\d+|\d{16,}")
_COUNT = re.compile(r"\d*")


def write_csv(path: PathLike, rows: Sequence[Mapping[str, object]], columns: Sequence[str] = ()) -> None:
    """Write a table that MURD made, with `columns` first and then the rows' other keys."""
    names = list(dict.fromkeys([*columns, *(name for row in rows for name in row)]))
    body = ([_cell(row.get(name)) for name in names] for row in rows)
    _write_text(path, chain([[_cell(name) for name in names]], body), Layout())


def write_values(path: Path, header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """Write Python's values with all their digits, as .xlsx, .tsv or else CSV. None is an empty cell."""
    if is_workbook(path):
        write_bytes(path, workbook_bytes(path, [[_typed(value) for value in row] for row in [header, *rows]]))
        return
    texts = ([str(v) if isinstance(v, float) else _cell(v) for v in row] for row in [header, *rows])
    _write_text(path, texts, Layout("\t" if path.suffix.lower() == ".tsv" else ","))


def write_like(
    path: Path,
    sheet: Sheet,
    rows: Iterable[list[str]],
    *,
    mark: str = ".",
    measures: Collection[int] = (),
    labels: Collection[int] = (),
) -> None:
    """Write a user's table again, in the form that it came in unless the name `path` asks for another.

    Args:
        path: Where to write. It may end in .xlsx or .tsv.
        sheet: The table as it was read.
        rows: Its rows, of which only the columns `measures` have changed.
        mark: The decimal mark of those columns.
        measures: Columns that are numbers in a workbook.
        labels: Columns in which 1.10 is not the same as 1.1, such as that of the sites.
    """
    if is_workbook(path):
        header = [(cell, GENERAL) for cell in sheet.header]
        write_bytes(path, workbook_bytes(path, [header, *_typed_rows(sheet, list(rows), mark, measures, labels)]))
        return
    suffix = path.suffix.lower()
    layout = sheet.layout
    if suffix == ".tsv" or suffix != sheet.path.suffix.lower():
        delimiter = "\t" if suffix == ".tsv" else ","
        layout = replace(layout, delimiter=delimiter, row_names=layout.row_names and delimiter == layout.delimiter)
    table: Iterable[list[str]] = chain([sheet.header[1:] if layout.row_names else sheet.header], rows)
    if sheet.typed is not None:  # what was plainly text must not turn into a formula
        table = ([guard(cell) for cell in cells] for cells in table)
    _write_text(path, table, layout)


def is_workbook(path: Path) -> bool:
    return path.suffix.lower() == ".xlsx"


def guard(text: str) -> str:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe. A number such as -1.25 does not."""
    return f"'{text}" if _FORMULA.match(text) and not _SIGNED_NUMBER.fullmatch(text) else text


def unguard(text: str) -> str:
    """The text that `guard` was given."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text, 1) else text


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.7g}"
    return "" if value is None else guard(str(value))


def _typed(value: object) -> Typed:
    is_date = isinstance(value, date) and getattr(value, "tzinfo", None) is None  # Excel has no time zones
    if is_date or (isinstance(value, int | float) and abs(value) < EXACT):
        return value, GENERAL
    return "" if value is None else str(value), GENERAL


def _write_text(path: PathLike, rows: Iterable[Sequence[str]], layout: Layout) -> None:
    # Only a file name that is not valid Unicode needs replacing.
    with atomic(path) as scratch, scratch.open("w", encoding=layout.encoding, errors="replace", newline="") as file:
        for index, cells in enumerate(rows):
            if layout.row_names and index:  # in quotes, by which they are known when they are read again
                name = cells[0].replace('"', '""')
                file.write(f'"{name}"{layout.delimiter}')
                cells = cells[1:]
            line = join_cells(cells, layout.delimiter)
            if layout.row_names and line.endswith(layout.delimiter):  # or it would pass for a row without a name
                line += '""'
            file.write(line + layout.line_end)


def _typed_rows(
    sheet: Sheet, rows: list[list[str]], mark: str, measures: Collection[int], labels: Collection[int]
) -> Iterator[tuple[Typed, ...]]:
    """A workbook's cells keep their types. Those of a text file get one type per column."""
    columns = []
    for index, texts in enumerate(zip(*rows, strict=True)):
        if index in measures:
            columns.append(_as_numbers(texts, mark))
        elif sheet.typed is not None:
            columns.append([sheet.typed[line].get(index, ("", GENERAL)) for line in sheet.lines])
        else:
            own_mark = likeliest_mark(map(trim, texts), mark)
            numeric = all(_is_number(trim(text), own_mark, index in labels) for text in texts)
            columns.append(_as_numbers(texts, own_mark) if numeric else [(text, GENERAL) for text in texts])
    return zip(*columns, strict=True)


def _is_number(text: str, mark: str, is_label: bool) -> bool:
    if _DIGITS_AS_TEXT.fullmatch(text) or (is_label and not _COUNT.fullmatch(text)):
        return False
    return read_number(text, mark) is not None


def _as_numbers(texts: Sequence[str], mark: str) -> list[Typed]:
    """A word for a missing value, such as NA, stays as it is."""
    numbers = [read_number(trim(text), mark) for text in texts]
    return [(text if n is None or n != n else n, GENERAL) for text, n in zip(texts, numbers, strict=True)]
