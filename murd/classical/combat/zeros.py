"""Zeros in a table of measures: those that mark a failed measurement, and those that ComBat would move."""

from collections.abc import Sequence

import numpy as np

from murd.classical.combat.regression import feature_blocks
from murd.errors import warn
from murd.tables.codes import row_name
from murd.tables.measures import MeasureTable
from murd.tables.sheet import first_few, trim

_IMPOSSIBLE = 4  # standard deviations between zero and a measure's mean. Thickness has over 10, and a lesion about 1
_FEWEST_VALUES = 5


def find_never_zero(data: np.ndarray) -> np.ndarray:
    """For each feature, whether its other values lie so far from zero that a zero cannot be a measurement."""
    never_zero = np.zeros(data.shape[1], bool)
    for block in feature_blocks(data):
        values = np.nan_to_num(data[:, block])
        count = np.count_nonzero(values, axis=0)
        mean = values.sum(0) / np.maximum(count, 1)
        spread = np.sqrt(np.sum((values - mean) ** 2, 0, where=values != 0) / np.maximum(count - 1, 1))
        never_zero[block] = (count >= _FEWEST_VALUES) & (spread > 0) & (mean > _IMPOSSIBLE * spread)
    return never_zero


def find_failures(data: np.ndarray, never_zero: np.ndarray) -> np.ndarray:
    """The zeros that are no measurements: where none can be, and all those of a row that failed."""
    zeros = data == 0
    count = zeros.sum(1)
    all_zero = (count > 1) & (count == np.isfinite(data).sum(1))
    mostly_zero = zeros[:, never_zero].sum(1) > never_zero.sum() / 2
    return zeros & (never_zero | (all_zero | mostly_zero)[:, None])


def warn_of_failures(table: MeasureTable, columns: Sequence[int], failures: np.ndarray) -> None:
    if failures.any():
        rows = [row_name(table.lines[row]) for row in np.flatnonzero(failures.any(1)).tolist()]
        warn(
            f"{table.name}, {first_few(rows)}: zeros in {_names(table, columns, failures)} look like failed "
            "measurements. They are left out of the fit, and stay zero."
        )


def warn_of_moved_zeros(table: MeasureTable, columns: Sequence[int], before: np.ndarray, after: np.ndarray) -> None:
    """A volume cannot be negative, and a lesion that is absent should stay so."""
    unsigned = ~(before < 0).any(0)
    negative = (after < 0) & unsigned
    moved = (before == 0) & (after != 0) & unsigned
    findings = []
    if moved.any():
        findings.append(f"{moved.sum():,} zero(s) were moved")
    if negative.any():
        findings.append(f"{negative.sum():,} value(s) turned negative")
    if findings:
        warn(
            f"{table.name}: {' and '.join(findings)}, in {_names(table, columns, moved | negative)}. "
            "For skewed measures such as volumes, --log keeps zeros at zero and the rest positive."
        )


def _names(table: MeasureTable, columns: Sequence[int], cells: np.ndarray) -> str:
    return first_few([trim(table.header[columns[feature]]) for feature in np.flatnonzero(cells.any(0)).tolist()])
