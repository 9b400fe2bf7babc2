"""Covariates as columns of numbers, and the check that site does not explain them."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from murd.errors import MurdError, warn
from murd.tables.codes import Lines, find_missing_code, place
from murd.tables.numbers import likeliest_mark, read_number
from murd.tables.sheet import MISSING, column_name, first_few
from murd.tables.spellings import meaning, uncapped
from murd.tables.splines import FEWEST_KNOTS, choose_knots, spline_basis, spline_roughness

Names = str | Sequence[str]  # a list, or one string with commas
Coding = dict[str, list[str] | None]  # each covariate's groups, or None for a number
Cells = Mapping[str, Sequence[str]]  # each covariate's text, row by row
CONFOUNDED = 0.9  # of a covariate's variance, explained by site and the covariates before it
# "None" is a fair name for a group, such as of treatments.
_NO_GROUP = (*(word for word in MISSING if word != "none"), ".", "?", "<na>", "-99", "-999", "-9999")
# How far a covariate may lie outside a fit's range, in widths of that range.
_NEAR = 0.2  # a few more people from the same population reach this far
_FAR = 2  # the error of the fitted slope has by then grown fivefold. An adult's age in months lies further still
# A larger unit brings numbers close to zero, which may be only a little below a wide range.
_FAR_BELOW = 1 / 3  # of the least fitted value
_CLEAR_OF_ZERO = 0.1  # the least fitted value over the greatest. Below this, small values are to be expected


@dataclass(frozen=True)
class Covariates:
    """How the covariates of a fit become the columns of its design, for the rows that it saw and for any others."""

    coding: Coding
    ranges: dict[str, list[float]] = field(default_factory=dict)  # each number's least and greatest
    knots: dict[str, list[float]] = field(default_factory=dict)  # of those that enter as a spline

    @classmethod
    def learn(
        cls,
        cells: Cells,
        sites: Sequence[str],
        lines: Lines,
        table: object,
        *,
        smooth: Collection[str] = (),
        groups: Collection[str] = (),
        mark: str | None = None,
    ) -> "Covariates":
        """Read and check the covariates of the rows to fit on.

        Args:
            cells: Each covariate's text, row by row.
            sites: Each row's site.
            lines: Each row's line, for messages.
            table: The table's name, for messages.
            smooth: The covariates that get a spline.
            groups: The covariates that are groups, even if they are written as numbers.
            mark: The table's decimal mark, if it is known.

        Raises:
            MurdError: A covariate is missing, mistyped, constant, or confounded with site.
        """
        coding = find_coding(cells, groups)
        blocks = encode(coding, cells, lines, table, mark=mark)
        check_confounding(blocks, sites, table)
        numbers = {name: block[:, 0] for name, block in blocks.items() if coding[name] is None}
        knots = {name: choose_knots(numbers[name]) if name in numbers else [] for name in smooth}
        for name, places in knots.items():
            if len(places) < FEWEST_KNOTS:
                raise MurdError(
                    f"{table}: a curve in {name} needs numbers, with more rows and more different values than it has. "
                    "Keep it without smoothing."
                )
        return cls(coding, ranges_of(coding, blocks), knots)

    def design(
        self, cells: Cells, lines: Lines, table: object, *, mark: str | None = None, refuse: bool = True
    ) -> np.ndarray:
        """A row for each of `lines`, and a column for each effect. Numbers pass `check_range`, which takes `refuse`."""
        blocks = encode(self.coding, cells, lines, table, mark=mark, ranges=self.ranges)
        for name, ends in self.ranges.items():
            check_range(name, blocks[name][:, 0], ends, lines, table, curved=name in self.knots, refuse=refuse)
        for name, knots in self.knots.items():
            blocks[name] = spline_basis(blocks[name][:, 0], knots)
        return design_matrix(blocks, len(lines))

    def widths(self) -> dict[str, int]:
        """How many columns each covariate takes."""
        return {
            name: len(self.knots[name]) - 1 if name in self.knots else 1 if groups is None else len(groups) - 1
            for name, groups in self.coding.items()
        }

    def penalty(self) -> np.ndarray:
        """The roughness of the splines, as a quadratic form in the effects."""
        widths = self.widths()
        penalty = np.zeros((sum(widths.values()),) * 2)
        start = 0
        for name, width in widths.items():
            if name in self.knots:
                penalty[start : start + width, start : start + width] = spline_roughness(self.knots[name])
            start += width
        return penalty


def ranges_of(coding: Coding, blocks: Mapping[str, np.ndarray]) -> dict[str, list[float]]:
    """The least and the greatest value of each covariate that is a number."""
    return {name: [float(block.min()), float(block.max())] for name, block in blocks.items() if coding[name] is None}


def check_range(
    name: str,
    values: np.ndarray,
    ends: Sequence[float],
    lines: Lines,
    table: object,
    *,
    curved: bool = False,
    refuse: bool = True,
) -> None:
    """Refuse a covariate that lies far outside the range that a fit saw, and warn of one that lies nearer by.

    Args:
        name: The covariate.
        values: Its number in each row.
        ends: The least and the greatest that the fit saw.
        lines: Each row's line, for messages.
        table: The table's name, for messages.
        curved: Whether its effect is a spline, of which nothing is known outside the range.
        refuse: If false, only warn. That suits the table that was fitted, whose units are those of the fit.
    """
    least, greatest = ends
    width = greatest - least
    beyond = np.maximum(least - values, values - greatest)
    far = beyond > _FAR * width
    if least > _CLEAR_OF_ZERO * greatest:
        far |= values < _FAR_BELOW * least
    if refuse and far.any():
        row = int(far.argmax())
        others = f", as it does in {far.sum() - 1} more row(s)" if far.sum() > 1 else ""
        raise MurdError(
            f"{place(table, lines, row)}: the {name} {values[row]:g} lies far outside the fitted {least:g} to "
            f"{greatest:g}{others}. Give it in the fit's unit, or fit again on rows that include such values."
        )
    if (far | (beyond > (0 if curved else _NEAR * width))).any():
        warn(
            f"{table}: in {np.sum(beyond > 0)} row(s), {name} lies outside the fitted {least:g} to {greatest:g}, as "
            f"far as {values[beyond.argmax()]:g}. Its effect is continued there as a straight line. Check its unit."
        )


def listed_names(names: Names | None) -> list[str]:
    """Column names as they are looked up, each once."""
    given = names.split(",") if isinstance(names, str) else [] if names is None else map(str, names)
    return list(dict.fromkeys(filter(None, map(column_name, given))))


def condition_column(condition: str) -> str:
    """The column of a `fit_on` condition, such as group=control."""
    if not isinstance(condition, str) or "=" not in condition:
        raise MurdError(f"fit_on takes column=value, such as group=control; received {condition!r}.")
    return column_name(condition.partition("=")[0])


def meets(condition: str, cell: str) -> bool:
    return meaning(cell) == meaning(condition.partition("=")[2].strip())


def rows_that_meet(condition: str, cells: Sequence[str], table: object) -> np.ndarray:
    """True for each of the column's cells that has the condition's value."""
    wanted = np.array([meets(condition, cell) for cell in cells], bool)
    if not wanted.any():
        raise MurdError(f"{table} has no row with {condition}. It has: {first_few(sorted(set(cells)))}.")
    return wanted


def is_missing(text: str) -> bool:
    """Whether a covariate's cell says, in any of the usual ways, that there is no value."""
    return text.lower() in _NO_GROUP


def find_coding(cells: Cells, groups: Collection[str] = ()) -> Coding:
    """A covariate is a number if most of its cells are; a typing error must not turn ages into groups."""
    coding: Coding = {}
    for name, texts in cells.items():
        mark = likeliest_mark(texts)
        numbers = [read_number(uncapped(text), mark) for text in texts if text.lower() != "none"]
        numeric = name not in groups and sum(number is not None for number in numbers) > len(texts) / 2
        coding[name] = None if numeric else _groups(texts)
    return coding


def _groups(texts: Sequence[str]) -> list[str]:
    """Each group in one of its spellings."""
    spellings = sorted({text.casefold() for text in texts})
    return sorted({meaning(spelling): spelling for spelling in spellings}.values())


def encode(
    coding: Coding,
    cells: Cells,
    lines: Lines,
    table: object,
    *,
    mark: str | None = None,
    ranges: Mapping[str, Sequence[float]] | None = None,
) -> dict[str, np.ndarray]:
    """Per covariate: its numbers, or an indicator for each of its groups but the first.

    `mark` decides whether `1.234` is a decimal, where a column's other cells do not. By default it is.
    `ranges` holds the numbers that a fit saw, against which a code such as 999 stands out.
    """
    blocks = {}
    for name, groups in coding.items():
        texts = cells[name]
        if groups is None:
            numbers = _numbers(name, texts, lines, table, likeliest_mark(texts, mark))
            row = find_missing_code(numbers, (ranges or {}).get(name, ()), small=True)
            if row is not None:
                raise MurdError(
                    f"{place(table, lines, row)}: the {name} {texts[row]} is far from the others, and looks like a "
                    "code for a missing value. Fill it in, delete the row, or do not keep it."
                )
            blocks[name] = numbers[:, None]
        else:
            blocks[name] = _indicators(name, texts, lines, table, groups)
    return blocks


def _numbers(name: str, texts: Sequence[str], lines: Lines, table: object, mark: str) -> np.ndarray:
    numbers = [read_number(uncapped(text), mark) for text in texts]
    for row, number in enumerate(numbers):
        if number is None:
            raise MurdError(
                f"{place(table, lines, row)}: the {name} {texts[row]!r} is not a number, as the others are."
            )
        if math.isnan(number):
            raise _missing(name, place(table, lines, row))
    return np.array(numbers, float)


def _indicators(name: str, texts: Sequence[str], lines: Lines, table: object, groups: list[str]) -> np.ndarray:
    by_meaning = {meaning(group): index for index, group in enumerate(groups)}
    # An earlier release's fit may hold two spellings as two groups, so the spelling itself counts first.
    by_spelling = {group: index for index, group in enumerate(groups)}
    for row, text in enumerate(texts):
        if is_missing(text):
            raise _missing(name, place(table, lines, row))
        if meaning(text) not in by_meaning:
            raise MurdError(
                f"{place(table, lines, row)}: the fit never saw the {name} {text!r}, only {', '.join(groups)}. "
                "Fit on rows that include it, or do not keep it."
            )
    chosen = np.array([by_spelling.get(text.casefold(), by_meaning[meaning(text)]) for text in texts], int)
    return (chosen[:, None] == np.arange(1, len(groups))).astype(float)


def _missing(name: str, row: str) -> MurdError:
    return MurdError(f"{row} has no {name}. Fill it in, delete the row, or do not keep it.")


def design_matrix(blocks: Mapping[str, np.ndarray], rows: int) -> np.ndarray:
    return np.column_stack([np.empty((rows, 0)), *blocks.values()])


def site_membership(sites: Sequence[str], names: Sequence[str] | None = None) -> np.ndarray:
    """(row, site), true where the row is from the site. Without `names`, the sites are in sorted order."""
    return np.array(sites)[:, None] == np.array(sorted(set(sites)) if names is None else names)


def check_confounding(blocks: Mapping[str, np.ndarray], sites: Sequence[str], table: object) -> None:
    """Refuse a covariate that site and the covariates before it explain, and warn of one that they nearly do."""
    known = site_membership(sites).astype(float)
    for name, block in blocks.items():
        if not block.size or not np.ptp(block, axis=0).all():
            raise MurdError(f"{table}: {name} is the same in every row that is fitted on. Do not keep it.")
        if block.shape[1] == len(block) - 1:
            raise MurdError(
                f"{table}: {name} is different in every row, so it is confounded with site. Do not keep it."
            )
        most = 0.0
        for column in block.T:
            most = max(most, 1 - np.var(column - known @ np.linalg.lstsq(known, column)[0]) / column.var())
            if most > 1 - 1e-9:
                raise MurdError(
                    f"{table}: {name} is confounded with site (or another covariate), so their effects cannot be told "
                    "apart. If sites write it differently, write it alike. Otherwise do not keep it, or add rows in "
                    "which they differ."
                )
            known = np.column_stack([known, column])
        if most > CONFOUNDED:
            warn(f"{table}: {name} is nearly confounded with site ({most:.0%}). Its effect is uncertain.")
