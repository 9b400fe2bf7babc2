"""A table of measures, with a row per scan: what is asked of one, and the kind that comes from a file."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from murd._utils.extras import import_extra
from murd.errors import MurdError, warn
from murd.tables.codes import CODES, Lines, find_missing_code, place
from murd.tables.formats.delimited import BOUNDARY
from murd.tables.numbers import EXACT, sheet_mark, sheet_numbers, zero_padded_columns
from murd.tables.sheet import Sheet, find_column, first_few, trim
from murd.tables.write import write_like

DataFrame = Any  # pandas is imported only where a user has given or asked for one
_DIGITS = "%.10g"  # of a changed number: more than any measure has


class MeasureTable(ABC):
    name: str  # for messages
    header: list[str]  # as the user spelled it
    names: list[str]  # as `name_columns` gives them
    lines: Lines
    mark: str  # the decimal mark
    numbers: np.ndarray  # every cell: NaN where it is empty, and infinite where it is text

    @abstractmethod
    def column_at(self, index: int) -> list[str]:
        """A column as text."""

    @abstractmethod
    def label_columns(self) -> set[int]:
        """The columns that are known to hold labels, however much these look like numbers."""

    @abstractmethod
    def as_frame(self, columns: Sequence[int], values: np.ndarray) -> DataFrame:
        """The whole table, with `values` in `columns`."""

    @abstractmethod
    def write(self, path: Path, columns: Sequence[int], values: np.ndarray, labels: Collection[int]) -> None:
        """Write the whole table, with `values` in `columns`. The columns `labels` hold names, such as of sites."""

    def groups(self) -> set[str]:
        """The columns that the user has declared to be groups."""
        return set()

    def index(self, name: str) -> int:
        return find_column(self.name, self.header, self.names, name)

    def indices(self, names: Sequence[str]) -> list[int]:
        first = {name: index for index, name in reversed(list(enumerate(self.names)))}
        return [first[name] if name in first else self.index(name) for name in names]

    def column(self, name: str) -> list[str]:
        return self.column_at(self.index(name))

    def place(self, row: int) -> str:
        return place(self.name, self.lines, row)

    def measures(self, columns: Sequence[int]) -> np.ndarray:
        """A copy of the numbers in `columns`, none of which may be text or a code for a missing value."""
        values = self.numbers.take(columns, axis=1)
        if (text := np.isinf(values)).any():
            row, column = np.unravel_index(text.argmax(), text.shape)
            raise MurdError(
                f"{self.cell(int(row), columns[column])} is not a number with the decimal mark {self.mark!r}. "
                "Correct or empty the cell, or choose columns with --features."
            )
        # A code that stands out is its column's least or greatest value.
        extremes = [np.fmin.reduce(values, 0, initial=np.inf), np.fmax.reduce(values, 0, initial=-np.inf)]
        for suspect in np.flatnonzero(np.isin(extremes, CODES).any(0)).tolist():
            if (coded := find_missing_code(values[:, suspect])) is not None:
                raise MurdError(
                    f"{self.cell(coded, columns[suspect])} is far from the others, and looks like a code for a "
                    "missing value. Empty the cell, or write NA."
                )
        return values

    def cell(self, row: int, column: int) -> str:
        """A cell, as messages name it."""
        return f"{self.place(row)}: {self.column_at(column)[row]!r} in the column {trim(self.header[column])}"


class FileTable(MeasureTable):
    def __init__(self, sheet: Sheet) -> None:
        self.sheet = sheet
        self.name = str(sheet.path)
        self.header = sheet.header
        self.names = sheet.names
        self.lines = sheet.lines
        self.mark = sheet_mark(sheet)
        self.numbers = sheet_numbers(sheet, self.mark)
        if sheet.short_lines:
            warn(
                f"{sheet.path}, line {first_few(sheet.short_lines)}, has fewer cells than the header. The last ones "
                "are taken as empty. Check that the others stand in their own columns."
            )

    def column_at(self, index: int) -> list[str]:
        return self.sheet.column_at(index)

    def label_columns(self) -> set[int]:
        return zero_padded_columns(self.sheet.packed)

    def as_frame(self, columns: Sequence[int], values: np.ndarray) -> DataFrame:
        pandas = import_extra("pandas")
        labels = self.label_columns()
        others = {}
        for index in sorted(set(range(len(self.header))) - set(columns)):
            numbers = self.numbers[:, index]
            if index in labels or (np.abs(numbers) >= EXACT).any():
                others[index] = np.array([text or None for text in self.column_at(index)], object)
            else:
                others[index] = numbers.astype(int) if (numbers == np.round(numbers)).all() else numbers
        frame = joined(pandas.DataFrame(others), columns, values)
        return frame.set_axis([trim(name) for name in self.header], axis=1)

    def write(self, path: Path, columns: Sequence[int], values: np.ndarray, labels: Collection[int]) -> None:
        rows = self._rows(np.array(columns), values)
        write_like(path, self.sheet, rows, mark=self.mark, measures=set(columns), labels=labels)

    def _rows(self, columns: np.ndarray, values: np.ndarray) -> Iterator[list[str]]:
        """A cell whose value has not changed keeps its text."""
        for packed, before, after in zip(self.sheet.packed, self.numbers, values, strict=True):
            changed = np.isfinite(after) & (after != before[columns])
            cells = np.array(packed.split(BOUNDARY), object)
            # One format for the whole row is several times faster than one per cell.
            text = ((_DIGITS + BOUNDARY) * int(changed.sum())) % tuple(after[changed].tolist())
            cells[columns[changed]] = text.replace(".", self.mark).split(BOUNDARY)[:-1]
            yield cells.tolist()


def joined(others: DataFrame, columns: Sequence[int], values: np.ndarray) -> DataFrame:
    """One table of `values`, which belong in `columns`, and `others`, whose columns are named by their places."""
    pandas = import_extra("pandas")
    measures = pandas.DataFrame(values, columns=columns)
    return pandas.concat([others.reset_index(drop=True), measures], axis=1).sort_index(axis=1)
