"""Excel's .xlsx, to and from cells."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

from murd._utils.extras import import_extra
from murd.errors import MurdError, first_line, warn
from murd.tables.formats.delimited import BOUNDARY, Record
from murd.tables.formats.limits import check_bytes
from murd.tables.sheet import Typed

GENERAL = "General"  # the number format of a cell that has none
# What a worksheet can hold, by Excel's specifications.
_MOST_ROWS = 1_048_576
_MOST_COLUMNS = 16_384
_MOST_CHARACTERS = 32_767
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


@dataclass(frozen=True)
class Worksheet:
    cells: dict[int, dict[int, Typed]]  # those with a value: by line, then by column, which counts from 0
    formulas: list[tuple[int, str, object]]  # each one's line, address and saved result

    def records(self) -> Iterator[Record]:
        for line, row in self.cells.items():
            texts = [""] * (max(row) + 1)
            for column, cell in row.items():
                texts[column] = _text(*cell)
            yield Record(line, BOUNDARY.join(texts))

    def check_formulas(self, path: Path, from_line: int) -> None:
        """Programs other than spreadsheets save a formula with no result, or with 0."""
        results = {address: result for line, address, result in self.formulas if line >= from_line}
        advice = "Open the workbook in a spreadsheet and save it, so that formulas are calculated."
        if empty := [address for address, result in results.items() if result is None]:
            raise MurdError(f"{path}: the formula in cell {empty[0]} was saved without its value. {advice}")
        if len(results) > 1 and all(result == 0 for result in results.values()):
            warn(f"{path}: every formula was saved with the value 0, and is read so. {advice}")


def read_worksheets(path: Path, stream: BinaryIO) -> Iterator[Worksheet]:
    """Each worksheet in turn. Only the cells that are stored cost time, however far formatting reaches."""
    openpyxl = import_extra("openpyxl")
    with _reading(path):
        check_bytes(path, sum(member.file_size for member in zipfile.ZipFile(stream).infolist()))
        # openpyxl gives either formulas or their results.
        written = openpyxl.load_workbook(stream, read_only=True, keep_links=False)
        calculated = openpyxl.load_workbook(stream, read_only=True, keep_links=False, data_only=True)
    for as_written, as_calculated in zip(written.worksheets, calculated.worksheets, strict=True):
        with _reading(path):
            worksheet = _worksheet(as_written, as_calculated)
        yield worksheet


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which do not matter here
            yield
    except MurdError:
        raise
    except Exception as error:  # zipfile, XML and openpyxl each have their own
        raise MurdError(f"{path} is not a readable .xlsx workbook ({first_line(error)}). Save it again.") from error


def _worksheet(as_written: Any, as_calculated: Any) -> Worksheet:
    # The size that a worksheet claims counts formatted cells too, and some programs get it wrong.
    as_written.reset_dimensions()
    as_calculated.reset_dimensions()
    filled = {}
    for line, row in enumerate(as_written.iter_rows(values_only=True), 1):
        if row.count(None) < len(row):
            filled[line] = {column: value for column, value in enumerate(row) if value is not None}
    worksheet = Worksheet({}, [])
    if not filled:
        return worksheet
    width = 1 + max(map(max, filled.values()))
    for line, row in enumerate(as_calculated.iter_rows(max_row=max(filled), max_col=width), 1):
        for column, written in filled.pop(line, {}).items():
            cell = row[column]
            if cell.value != written:
                is_empty_text = cell.value is None and cell.data_type == "str"
                worksheet.formulas.append((line, cell.coordinate, "" if is_empty_text else cell.value))
            if cell.value is not None:
                worksheet.cells.setdefault(line, {})[column] = (cell.value, cell.number_format)
    return worksheet


def _text(value: object, number_format: str) -> str:
    if isinstance(value, str):
        return value
    if (isinstance(value, float) and value.is_integer()) or (isinstance(value, int) and not isinstance(value, bool)):
        # Excel keeps an ID such as 007 as the number 7, shown in the format 000.
        return str(int(value)).zfill(len(number_format) if set(number_format) == {"0"} else 0)
    return str(value).removesuffix(" 00:00:00")


def check_workbook_shape(path: Path, rows: int, columns: int) -> None:
    """Refuse, before the work, a table that could not be written as .xlsx."""
    import_extra("openpyxl")
    if rows > _MOST_ROWS or columns > _MOST_COLUMNS:
        raise MurdError(
            f"{path} cannot hold {rows:,} rows by {columns:,} columns: a worksheet ends at {_MOST_ROWS:,} by "
            f"{_MOST_COLUMNS:,}. Write a .csv or .tsv."
        )


def workbook_bytes(path: Path, rows: Sequence[Sequence[Typed]]) -> bytes:
    """A workbook of one sheet, to be saved as `path`. Text stays text, and never becomes a formula."""
    check_workbook_shape(path, len(rows), len(rows[0]))
    book = import_extra("openpyxl").Workbook()
    sheet = book.active
    for row, cells in enumerate(rows, 1):
        for column, (value, number_format) in enumerate(cells, 1):
            if isinstance(value, str):
                _check_text(value, f"{path} cannot hold row {row} of the column {rows[0][column - 1][0]!r}")
                if value:
                    sheet.cell(row, column, value).data_type = "s"
            elif number_format == GENERAL:
                sheet.cell(row, column, value)
            else:
                sheet.cell(row, column, value).number_format = number_format
    stream = io.BytesIO()
    book.save(stream)
    return stream.getvalue()


def _check_text(text: str, refusal: str) -> None:
    if found := _NOT_IN_XML.search(text):
        raise MurdError(f"{refusal}, which has the control character {found[0]!r}. Remove it, or write a .csv.")
    if len(text) > _MOST_CHARACTERS:
        raise MurdError(f"{refusal}, which has over {_MOST_CHARACTERS:,} characters. Shorten it, or write a .csv.")
