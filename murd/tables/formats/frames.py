"""A pandas DataFrame as a table of measures."""

import math
import os
import sys
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path

import numpy as np

from murd._utils.files import PathLike, real_path
from murd.errors import MurdError
from murd.tables.formats.cells import read_sheet
from murd.tables.formats.limits import check_shape
from murd.tables.measures import DataFrame, FileTable, MeasureTable, joined
from murd.tables.numbers import NOT_A_NUMBER, cell_number, is_zero_padded, likeliest_mark
from murd.tables.sheet import name_columns, trim
from murd.tables.write import write_values


def open_table(table: PathLike | DataFrame, site: str) -> MeasureTable:
    """A file or a DataFrame that has the column `site`."""
    opened: MeasureTable
    if is_frame(table):
        opened = FrameTable(table)
    elif isinstance(table, str | os.PathLike):
        opened = FileTable(read_sheet(real_path(table), [site]))
    else:
        raise MurdError(
            f"A table is a path or a pandas DataFrame with a column {site!r}; received a {type(table).__name__}."
        )
    if not opened.lines:
        raise MurdError(f"{opened.name} has no rows under its header.")
    return opened


def is_frame(table: object) -> bool:
    pandas = sys.modules.get("pandas")  # whoever has a DataFrame has imported it
    return pandas is not None and isinstance(table, pandas.DataFrame)


class FrameTable(MeasureTable):
    def __init__(self, frame: DataFrame) -> None:
        self.frame = frame
        self.name = "The DataFrame"
        check_shape(self.name, *frame.shape)
        self.header = [str(label) for label in frame.columns]
        self.lines = [f"row {label!r}" for label in frame.index.tolist()]
        self.names = name_columns(self.name, self.header, self._rows())
        self.mark = "."
        kinds = list(frame.dtypes)
        self._categorical = {index for index, kind in enumerate(kinds) if kind.kind == "O" and kind.name == "category"}
        self._labels = set(self._categorical)
        self.numbers = np.empty(frame.shape)
        numeric = np.array([kind.kind in "iuf" for kind in kinds], bool)
        self.numbers[:, numeric] = frame.iloc[:, numeric].to_numpy(float, na_value=math.nan)
        self.numbers[np.isinf(self.numbers)] = NOT_A_NUMBER
        for index in np.flatnonzero(~numeric).tolist():
            texts = self.column_at(index)
            mark = likeliest_mark(texts)
            self.numbers[:, index] = [cell_number(text, mark) for text in texts]
            if any(map(is_zero_padded, texts)):
                self._labels.add(index)

    def _rows(self) -> Iterator[tuple[str, list[str]]]:
        for line, values in zip(self.lines, _values(self.frame), strict=True):
            yield str(line), [_text(value) for value in values]

    def column_at(self, index: int) -> list[str]:
        return [_text(value) for value in _values(self.frame.iloc[:, index])]

    def label_columns(self) -> set[int]:
        return self._labels

    def groups(self) -> set[str]:
        return {self.names[index] for index in self._categorical}

    def as_frame(self, columns: Sequence[int], values: np.ndarray) -> DataFrame:
        rest = sorted(set(range(len(self.header))) - set(columns))
        frame = joined(self.frame.iloc[:, rest].set_axis(rest, axis=1), columns, values)
        frame.columns = self.frame.columns
        frame.index = self.frame.index
        frame.attrs = self.frame.attrs
        return frame

    def write(self, path: Path, columns: Sequence[int], values: np.ndarray, labels: Collection[int]) -> None:
        frame = self.as_frame(columns, values)
        if any(frame.index.names) or frame.index.dtype.kind not in "iu":  # it holds more than the rows' numbers
            frame = frame.reset_index(allow_duplicates=True)
        write_values(path, [str(label) for label in frame.columns], _values(frame))


def _values(cells: DataFrame) -> list:
    """A column's or a table's cells as Python objects, with None for each of pandas' ways of being empty."""
    values = cells.to_numpy(object, copy=True)
    values[cells.isna().to_numpy()] = None
    return values.tolist()


def _text(value: object) -> str:
    if isinstance(value, float) and value.is_integer():  # pandas makes floats of whole numbers beside an empty cell
        return str(int(value))
    return "" if value is None else trim(str(value))
