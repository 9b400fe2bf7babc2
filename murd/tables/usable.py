"""Which cells of a table's covariates an evaluation can use."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from murd.errors import warn
from murd.tables.codes import find_missing_code
from murd.tables.covariates import find_coding, is_missing
from murd.tables.numbers import likeliest_mark, read_number
from murd.tables.scans import ScanRecord, Table
from murd.tables.sheet import first_few
from murd.tables.spellings import spelled_alike


def with_usable_covariates(table: Table, only: Collection[str] | None = None) -> list[ScanRecord]:
    """The rows with one spelling of each value, and without the empty cells that would spoil a covariate for all.

    Columns are scored unasked, so a mistyped cell gives a warning here, where a kept one gives an error.
    `only` names the columns that are needed, and drops the others.
    """
    needed = [{name: text for name, text in row.covariates.items() if not only or name in only} for row in table.rows]
    kept = [{name: text for name, text in cells.items() if not is_missing(text)} for cells in needed]
    for name in dict.fromkeys(name for cells in kept for name in cells):
        column = {index: cells[name] for index, cells in enumerate(kept) if name in cells}
        column = dict(zip(column, spelled_alike(list(column.values())), strict=True))
        for index, text in column.items():
            kept[index][name] = text
        if wrong := _no_numbers(name, column):
            shown = first_few([f"{column[index]!r} on line {table.rows[index].line}" for index in wrong])
            warn(f"{table.path}: these cells of {name} are no plausible numbers, and count as missing: {shown}.")
            for index in wrong:
                del kept[index][name]
    return [replace(row, covariates=cells) for row, cells in zip(table.rows, kept, strict=True)]


def _no_numbers(name: str, column: Mapping[int, str]) -> Sequence[int]:
    """In a column of numbers, the rows with text, or with a code for a missing value such as 999."""
    texts = list(column.values())
    if find_coding({name: texts})[name] is not None:
        return []
    mark = likeliest_mark(texts)
    numbers = np.array([read_number(text, mark) for text in texts], float)
    while (coded := find_missing_code(numbers, small=True)) is not None:
        numbers[numbers == numbers[coded]] = np.nan
    return [index for index, number in zip(column, numbers, strict=True) if np.isnan(number)]
