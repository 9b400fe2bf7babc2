"""Numbers in cells, with a decimal point or a decimal comma."""

import math
import re
from collections.abc import Iterable

import numpy as np

from murd.errors import warn
from murd.tables.formats.delimited import BOUNDARY
from murd.tables.sheet import MISSING, Sheet, trim

NOT_A_NUMBER = math.inf  # stands for text in an array of cells, where NaN stands for a missing value
EXACT = 1e15  # floats and spreadsheets hold every whole number below this
NO_VALUE = (*MISSING, ".", "-", "-nan", "<na>")  # with those of SAS and Stata, C and pandas
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{other}\d{{3}})+(\{mark}\d*)?") for mark, other in (".,", ",.")}
_PLAIN = {mark: re.compile(rf"[+-]?(\d+(\{mark}\d*)?|\{mark}\d+)([eE][+-]?\d+)?") for mark in ".,"}
_TIDY = str.maketrans({"\u2212": "-", "\xa0": "", "\u202f": "", "'": "", "’": "", "．": ".", "－": "-"})
_ZERO_PADDED = re.compile(rf"{BOUNDARY} *0\d+ *(?={BOUNDARY})")
# The decimal mark is told from so many rows, spread over the table, and from so many cells at each end of a row.
_SAMPLE_ROWS = 100
_SAMPLE_CELLS = 100


def read_number(text: str, mark: str) -> float | None:
    """NaN for a missing value, and None for text that is no number with this decimal mark."""
    text = text.translate(_TIDY)
    if text.lower() in NO_VALUE:
        return math.nan
    if _GROUPED[mark].fullmatch(text):
        text = text.replace("," if mark == "." else ".", "")
    if not _PLAIN[mark].fullmatch(text):
        return None
    number = float(text.replace(",", "."))
    return number if math.isfinite(number) else None


def decimal_mark(cells: Iterable[str], delimiter: str = ",") -> str:
    """The mark with which more cells read as numbers. Where `1,234` is all there is to go by, the separator decides."""
    return likeliest_mark(cells, "," if delimiter == ";" else ".")


def likeliest_mark(cells: Iterable[str], in_doubt: str | None = None) -> str:
    """The mark with which more cells read as numbers; or else `in_doubt`; or else the one that the cells hold."""
    marked = [cell for cell in cells if "," in cell or "." in cell]
    lead = sum((read_number(cell, ",") is not None) - (read_number(cell, ".") is not None) for cell in marked)
    if lead:
        return "," if lead > 0 else "."
    return in_doubt or ("," if any("," in cell for cell in marked) else ".")


def sheet_mark(sheet: Sheet) -> str:
    """The decimal mark of a whole table."""
    cells = []
    for packed in sheet.packed[:: 1 + len(sheet.packed) // _SAMPLE_ROWS]:
        if len(sheet.header) <= 2 * _SAMPLE_CELLS:
            cells += packed.split(BOUNDARY)
        else:
            cells += packed.split(BOUNDARY, _SAMPLE_CELLS)[:-1] + packed.rsplit(BOUNDARY, _SAMPLE_CELLS)[1:]
    cells = [trim(cell) for cell in cells]
    if sheet.typed is not None:
        return likeliest_mark(cells, ".")
    mark = decimal_mark(cells, sheet.layout.delimiter)
    other = "," if mark == "." else "."
    if sheet.layout.delimiter != "," and likeliest_mark(cells, other) == other:  # the separator decided
        grouped = [cell for cell in cells if other in cell and read_number(cell, mark) is not None]
        if grouped:
            warn(
                f"{sheet.path}: {grouped[0]} is read as {read_number(grouped[0], mark):.10g}, since no cell shows the "
                "decimal mark. If that is wrong, save the table with commas between cells and decimal points."
            )
    return mark


def cell_number(text: str, mark: str) -> float:
    """As `read_number`, with NOT_A_NUMBER for text."""
    number = read_number(trim(text), mark)
    return NOT_A_NUMBER if number is None else number


def sheet_numbers(sheet: Sheet, mark: str) -> np.ndarray:
    """Every cell of a table, as `cell_number` reads it."""
    numbers = np.empty((len(sheet.packed), len(sheet.header)))
    for row, packed in zip(numbers, sheet.packed, strict=True):
        row[:] = _row_numbers(packed, mark)
        row[np.isinf(row)] = NOT_A_NUMBER
    return numbers


def _row_numbers(packed: str, mark: str) -> list[float]:
    """Python's `float` is many times faster than `read_number`, which gets only the cells that `float` refuses."""
    plain = packed.replace("_", "?")  # float would read the ID 1_2 as twelve
    if mark == ",":
        plain = plain.replace(".", "?").replace(",", ".")
    cells = plain.split(BOUNDARY)
    written = cells if mark == "." else packed.split(BOUNDARY)
    remaining = iter(cells)
    numbers: list[float] = []
    while len(numbers) < len(cells):
        try:
            numbers.extend(map(float, remaining))  # what it has read before an error stays in the list
        except ValueError:
            numbers.append(cell_number(written[len(numbers)], mark))
    return numbers


def is_zero_padded(text: str) -> bool:
    """Whether a cell is like 007, which is a label and not a quantity."""
    return _ZERO_PADDED.match(BOUNDARY + text + BOUNDARY) is not None


def zero_padded_columns(packed_rows: Iterable[str]) -> set[int]:
    """The columns with a cell that `is_zero_padded`."""
    columns = set()
    for packed in packed_rows:
        text = BOUNDARY + packed + BOUNDARY
        column = position = 0
        for found in _ZERO_PADDED.finditer(text):
            column += text.count(BOUNDARY, position, found.start())
            position = found.start()
            columns.add(column)
    return columns
