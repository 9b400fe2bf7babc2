"""Reading a table, whichever way a spreadsheet or a program saved it."""

import codecs
import io
import re
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import BinaryIO

from murd.errors import MurdError, first_line, warn
from murd.tables.formats.delimited import BOUNDARY, SPACES, Record, read_records
from murd.tables.formats.limits import check_bytes, check_shape
from murd.tables.formats.workbook import read_worksheets
from murd.tables.sheet import MISSING, Layout, Sheet, column_name, find_column, trim

__all__ = ["MISSING", "Sheet", "column_name", "read_sheet"]

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp932", "cp936", "cp949", "latin-1")
_DELIMITERS = ",\t;|"
_SAMPLE = 2**16  # characters from which the likeliest delimiter is told
_NUMERAL = re.compile(r"\s*[+-]?[\d.,]+([eE][+-]?\d+)?\s*")
_NAME = re.compile(r"\d|\.\w")  # an ID has a digit, and a file name has an ending
_ALIKE = 0.8  # the share of cells in which two rows agree; a few may be missing
_QUOTE_ADVICE = 'Remove the quote, or write the cell as "the ""quoted"" text".'


def read_sheet(path: Path, required: Collection[str], confirm: Callable[[Sheet], bool] | None = None) -> Sheet:
    """Read a CSV, TSV, space-separated or .xlsx table. The header is the first row with the columns `required`.

    A file does not say which Windows code page it is in. `confirm` may tell, from a reading, that it is the right one.
    """
    try:
        with path.open("rb") as file:
            stream = file if file.seekable() else io.BytesIO(file.read())
            check_bytes(path, stream.seek(0, io.SEEK_END))
            stream.seek(0)
            start = stream.read(200)
            if start.startswith(b"PK\3\4"):
                return _read_workbook(path, required, stream)
            if start.startswith(b"\xd0\xcf\x11\xe0"):
                raise MurdError(f"{path} is an old or protected Excel file. Save it as .xlsx or CSV.")
            return _read_text(path, required, stream, _unicode_encoding(start), confirm)
    except OSError as error:
        raise MurdError(f"Cannot read the table {path}: {first_line(error)}.") from error


def _read_workbook(path: Path, required: Collection[str], stream: BinaryIO) -> Sheet:
    for worksheet in read_worksheets(path, stream):
        if sheet := _find_table(path, required, worksheet.records(), Layout()):
            worksheet.check_formulas(path, sheet.header_line)
            # A workbook stores no empty cells, so its rows are never short.
            return replace(sheet, typed=worksheet.cells, short_lines=[])
    raise _no_header(path, required)


def _read_text(
    path: Path, required: Collection[str], stream: BinaryIO, encoding: str, confirm: Callable[[Sheet], bool] | None
) -> Sheet:
    try:
        return _parse(path, required, stream, encoding)
    except UnicodeError as error:
        with _decoded(stream, encoding, errors="replace") as text:
            line = next((number for number, content in enumerate(text, 1) if "\ufffd" in content), 1)
        if encoding != "utf-8":
            raise MurdError(f"{path}, line {line}, is not valid {encoding} text. Save it as CSV UTF-8.") from error
    readings: list[Sheet] = []
    for page in _CODE_PAGES:
        try:
            readings.append(_parse(path, required, stream, page))
        except UnicodeError:
            continue
        if confirm is None:
            break
        if confirm(readings[-1]):
            return readings[-1]
    page = readings[0].layout.encoding
    warn(f"{path}, line {line}, is not UTF-8, and is read as {page}. If names look wrong, save it as CSV UTF-8.")
    return readings[0]


def _unicode_encoding(start: bytes) -> str:
    if marked := next((name for mark, name in _MARKS if start.startswith(mark)), None):
        return marked
    # Without a mark, UTF-16 shows in the zero byte of every Latin letter.
    even, odd = (start[offset::2].count(0) for offset in (0, 1))
    if max(even, odd) < 4:
        return "utf-8"
    return "utf-16-be" if even > odd else "utf-16-le"


@contextmanager
def _decoded(stream: BinaryIO, encoding: str, errors: str = "strict") -> Iterator[io.TextIOWrapper]:
    stream.seek(0)
    text = io.TextIOWrapper(stream, encoding, errors, newline="")
    try:
        yield text
    finally:
        text.detach()  # or it would close the stream


def _parse(path: Path, required: Collection[str], stream: BinaryIO, encoding: str) -> Sheet:
    with _decoded(stream, encoding) as text:
        first = text.readline()
        sample = first[:_SAMPLE] + text.read(_SAMPLE)
    line_end = next((end for end in ("\r\n", "\r") if first.endswith(end)), "\n")
    for delimiter in [*sorted(_DELIMITERS, key=sample.count, reverse=True), SPACES]:
        layout = Layout(delimiter, encoding, line_end)
        with _decoded(stream, encoding) as text:
            if sheet := _find_table(path, required, read_records(text, delimiter), layout):
                return sheet
    raise _no_header(path, required)


def _find_table(path: Path, required: Collection[str], records: Iterator[Record], layout: Layout) -> Sheet | None:
    """The table from the first header among `records` down, if there is one."""
    records = (record for record in records if not _is_blank(record))
    above = None
    record = next(records, None)
    while record:
        below = next(records, None)
        if _is_header(path, record, required) and (layout.delimiter != SPACES or _heads(path, record, below, required)):
            if above and below and _look_alike(above, below):
                raise MurdError(
                    f"{path}, line {above.line}, looks like a row of the table, but stands above the header on line "
                    f"{record.line}. Was the header sorted with the rows? Move it to the top."
                )
            return _sheet(path, required, record, chain([below] if below else [], records), layout)
        above = record
        record = below
    return None


def _heads(path: Path, header: Record, below: Record | None, required: Collection[str]) -> bool:
    """Split at spaces, a title such as "Thickness by site" looks like a header. But no row of its width follows."""
    if below is None or below.width - header.width not in (0, 1):
        return False
    return not _is_header(path, below, required)


def _look_alike(one: Record, other: Record) -> bool:
    """Whether two rows have numbers or file names in the same columns, as a title and a row do not."""
    shapes = [[_shape(cell) for cell in record.packed.split(BOUNDARY)] for record in (one, other)]
    filled = all(map(trim, one.packed.split(BOUNDARY)[:2]))
    if one.width != other.width or one.width < 2 or not filled or set(shapes[0]) == {"words"}:
        return False
    return sum(a == b for a, b in zip(*shapes, strict=True)) >= _ALIKE * one.width


def _shape(cell: str) -> str:
    if _NUMERAL.fullmatch(cell):
        return "number"
    return "name" if _NAME.search(cell) else "words"


def _is_blank(record: Record) -> bool:
    return not trim(record.packed.strip(BOUNDARY + " \t"))


def _is_header(path: Path, record: Record, required: Collection[str]) -> bool:
    check_shape(path, 1, record.width)
    wanted = set(map(column_name, required))
    lowered = record.packed.lower()
    if not all(word in lowered for name in wanted for word in name.split()):  # quick, and most rows fail it
        return False
    return wanted <= set(map(column_name, record.packed.split(BOUNDARY)))


def _no_header(path: Path, required: Collection[str]) -> MurdError:
    noun = "columns" if len(required) > 1 else "column"
    return MurdError(
        f"{path} has no header row with the {noun} {' and '.join(required)}. Give a CSV, TSV or .xlsx table that has."
    )


def _sheet(path: Path, required: Collection[str], header: Record, body: Iterator[Record], layout: Layout) -> Sheet:
    cells = header.packed.split(BOUNDARY)
    names = [column_name(cell) for cell in cells]
    _check_record(path, header, len(cells), layout.delimiter)
    records = []
    for record in body:
        if not _is_blank(record) and not _repeats_header(record, names):
            records.append(record)
            check_shape(path, len(records), len(cells))
    if _has_row_names(records, len(cells), layout.delimiter):
        cells = ["", *cells]
        layout = replace(layout, row_names=True)
    for record in records:
        _check_record(path, record, len(cells), layout.delimiter)
    sheet = Sheet(
        path,
        header=cells,
        lines=[record.line for record in records],
        packed=[_to_width(path, record, len(cells)) for record in records],
        layout=layout,
        header_line=header.line,
        short_lines=[record.line for record in records if record.width < len(cells)],
    )
    for name in required:
        find_column(path, sheet.header, sheet.names, name)  # it must not be ambiguous
    return sheet


def _first_cell(record: Record) -> str:
    end = record.packed.find(BOUNDARY)
    return record.packed if end < 0 else record.packed[:end]


def _repeats_header(record: Record, names: list[str]) -> bool:
    """As where tables were joined end to end."""
    if column_name(_first_cell(record)) != names[0]:
        return False
    return [column_name(cell) for cell in record.packed.split(BOUNDARY)] == names


def _has_row_names(records: list[Record], width: int, delimiter: str) -> bool:
    """R starts each row with a name of its own, above which the header has no cell."""
    if not records or any(record.width != width + 1 for record in records):
        return False
    if all(record.dangling for record in records):
        return False
    # Between commas, one cell too many may well be a decimal comma. There, R's quotes are the evidence.
    quoted = all(record.quotes == "leading" for record in records)
    distinct = len(set(map(_first_cell, records))) == len(records)
    return distinct and (quoted or (delimiter in ("\t", SPACES) and len(records) > 1))


def _check_record(path: Path, record: Record, width: int, delimiter: str) -> None:
    place = f"{path}, line {record.line},"
    if record.damaged:
        raise MurdError(f"{place} holds a NUL byte, so the file is damaged or is not text. Save it again.")
    if record.quotes == "swallowing":
        raise MurdError(f"{place} opens a quote that closes rows later, and would hide those rows. {_QUOTE_ADVICE}")
    if record.width == width:
        return
    if record.quotes == "stray":
        raise MurdError(f"{place} opens a quote that is never closed. {_QUOTE_ADVICE}")
    if delimiter == SPACES:
        raise MurdError(
            f"{place} has {record.width} cells between its spaces, but the header has {width}. "
            "Write NA in empty cells, and quote those that hold a space."
        )
    enclosed = record.packed.count(delimiter) - record.packed.count(f"{delimiter} ")
    if record.quotes != "none" and record.width + enclosed == width:
        raise MurdError(f"{place} has a pair of quotes that joins several cells into one. {_QUOTE_ADVICE}")


def _to_width(path: Path, record: Record, width: int) -> str:
    if record.width <= width:
        return record.packed + BOUNDARY * (width - record.width)
    kept, *extra = record.packed.rsplit(BOUNDARY, record.width - width)
    if any(map(trim, extra)):
        raise MurdError(
            f"{path}, line {record.line}, has more cells than the header. Quote cells that hold a separator."
        )
    return kept
