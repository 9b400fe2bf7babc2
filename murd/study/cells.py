"""The cells of a text table, whichever way a spreadsheet saved it."""

import codecs
import csv
import io
from collections.abc import Collection
from pathlib import Path

from murd.errors import MurdError, first_line

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_records(path: Path, required: Collection[str]) -> list[tuple[int, dict[str, str]]]:
    """Each row's line number and text, by lower-case column name. The header is the first row with `required`."""
    text = _decode(path)
    for delimiter in ",\t;|":
        reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=delimiter != "\t")
        try:
            rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
        except csv.Error as error:
            raise MurdError(f"{path}, line {reader.line_num}, is not CSV or TSV: {first_line(error)}.") from error
        for index, (_, cells) in enumerate(rows):
            header = [cell.lower() for cell in cells]
            if set(required) <= set(header):
                return _records(path, header, rows[index + 1 :])
    raise MurdError(f"{path} has no header row with the columns {' and '.join(required)}. Give a CSV or TSV table.")


def _records(path: Path, header: list[str], rows: list[tuple[int, list[str]]]) -> list[tuple[int, dict[str, str]]]:
    if repeated := [name for name in header if name and header.count(name) > 1]:
        raise MurdError(f"{path} has two columns named {repeated[0]!r}. Rename one.")
    records = []
    for line, cells in rows:
        if any(cells[len(header) :]):
            raise MurdError(f"{path}, line {line}, has more cells than the header. Quote cells that hold a separator.")
        if any(cells) and [cell.lower() for cell in cells] != header:
            padded = cells + [""] * len(header)
            records.append((line, {name: cell for name, cell in zip(header, padded, strict=False) if name}))
    return records


def _decode(path: Path) -> str:
    try:
        content = path.read_bytes()
    except OSError as error:
        raise MurdError(f"Cannot read the table {path}: {first_line(error)}.") from error
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8-sig")
    try:
        return content.decode(encoding)
    except UnicodeDecodeError as error:
        line = content[: error.start].count(b"\n") + 1
        raise MurdError(f"{path}, line {line}, is not UTF-8 or UTF-16 text. Save the table as CSV UTF-8.") from error
