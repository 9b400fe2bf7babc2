"""A ComBat fit to a table of measures: applying, saving and loading it."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from murd._utils.checks import check_format
from murd._utils.extras import import_extra
from murd._utils.files import PathLike, read_json, real_path, refuse_overwrite, write_json
from murd.classical.combat.model import Combat
from murd.classical.combat.report import Comparison, Method, write_report
from murd.classical.combat.units import check_units
from murd.classical.combat.zeros import find_failures, warn_of_failures, warn_of_moved_zeros
from murd.errors import MurdError
from murd.tables.codes import check_labels
from murd.tables.covariates import Coding, Covariates
from murd.tables.formats.frames import is_frame, open_table
from murd.tables.formats.workbook import check_workbook_shape
from murd.tables.measures import DataFrame, MeasureTable
from murd.tables.sheet import repeated_columns
from murd.tables.write import is_workbook

# Version 2 has a spline, a subject effect or logarithms. Any other fit is saved as version 1, for older readers.
FORMAT_VERSION = 2


@dataclass(frozen=True)
class CombatFit:
    """What `murd.combat` learned. It can be saved, and applied to further rows from the same sites.

    Attributes:
        site: The column that names the sites.
        features: The columns that are harmonized, in lower case. Those that only case tells apart are in brackets.
        coding: The groups of each kept covariate, or None for one that is a number.
        combat: The estimates of each site's shift and scale, and of the covariates' effects.
        subject: The column that names the people, if they have a random effect.
        log: Whether the fit is to the measures' logarithms.
        left_alone: The reason, for each column of the fitted table that is not harmonized. It is not saved.
        knots: The knots of the curve of each smooth covariate.
        ranges: The lowest and highest fitted value of each numeric covariate. It is None in a fit from MURD 0.1.
        never_zero: For each feature, whether a zero is taken for a failed measurement.
        fitted_on: The file of the fitted table, which no output may replace. It is not saved.

    Example:
        >>> murd.combat("measures.csv", keep=["age"]).save("fit.json")
        >>> murd.CombatFit.load("fit.json")
        CombatFit(2 features, sites=['site-a', 'site-b'], keep=['age'])
    """

    site: str
    features: list[str]
    coding: Coding
    combat: Combat
    subject: str | None = None
    log: bool = False
    left_alone: dict[str, str] = field(default_factory=dict)
    knots: dict[str, list[float]] = field(default_factory=dict)
    ranges: dict[str, list[float]] | None = None
    never_zero: np.ndarray | None = None
    fitted_on: Path | None = None

    def __repr__(self) -> str:
        return f"CombatFit({len(self.features)} features, sites={self.combat.sites}, keep={list(self.coding)})"

    def apply(
        self, table: PathLike | DataFrame, out: PathLike | None = None, *, report: PathLike | None = None
    ) -> DataFrame | None:
        """Harmonize the fit's features in a table, and leave every other cell as it is.

        Args:
            table: The path of a CSV, TSV or .xlsx file, or a pandas DataFrame, with the columns that were fitted.
            out: The file for the harmonized table.
            report: A file for the site's share of each measure's variance, as in `murd.combat`.

        Returns:
            A new DataFrame, which needs pandas. If `table` is a file and `out` is given, None is returned instead.

        Raises:
            MurdError: If a column is missing, a cell is mistyped, the fit never saw a site or a group, a covariate
                or a measure lies far outside what it saw, or an output would replace an input.

        Example:
            >>> import pandas as pd
            >>> frame = pd.read_csv("measures.csv")
            >>> harmonized = murd.combat(frame, keep=["age"]).apply(frame)
            >>> harmonized["age"].equals(frame["age"]), harmonized["lh_a"].equals(frame["lh_a"])
            (True, False)
        """
        check_outputs(table, out, report, also_read=self.fitted_on)
        return self.apply_to(open_table(table, self.site), out, report, as_frame=out is None or is_frame(table))

    def apply_to(
        self,
        table: MeasureTable,
        out: PathLike | None,
        report: PathLike | None,
        *,
        as_frame: bool = False,
        fitted: bool = False,
    ) -> DataFrame | None:
        """As `apply`, for a table that is already open. `fitted` says that it is the one behind this fit."""
        check_fits_in(out, table)
        columns, values = self.harmonize(table, report, fitted=fitted)
        if twins := [pair for pair in repeated_columns(table.names) if pair[0] in columns and pair[1] not in columns]:
            values = np.column_stack([values, values[:, [columns.index(first) for first, _ in twins]]])
            columns = [*columns, *(second for _, second in twins)]
        if out is not None:
            labels = [table.index(name) for name in (self.site, self.subject or "subject") if name in table.names]
            table.write(real_path(out), columns, values, labels)
        return table.as_frame(columns, values) if as_frame else None

    def harmonize(
        self, table: MeasureTable, report: PathLike | None = None, *, fitted: bool = False
    ) -> tuple[list[int], np.ndarray]:
        """The places of the fit's features in `table`, and their harmonized values."""
        sites = labels_of(table, "site", self.site, known=self.combat.sites)
        subjects = None if self.subject is None else labels_of(table, "subject", self.subject)
        columns = table.indices(self.features)
        data = table.measures(columns)
        failures = find_failures(data, np.zeros(len(columns), bool) if self.never_zero is None else self.never_zero)
        warn_of_failures(table, columns, failures)
        to_model_scale(table, columns, data, failures, log=self.log)
        rows = np.flatnonzero(np.isfinite(data).any(1))
        data = take_rows(data, rows)
        sites = pick(sites, rows)
        design = self._design(table, rows, refuse=not fitted)
        try:
            adjusted = self.combat.apply(data, sites, design, subjects and pick(subjects, rows))
        except MurdError as error:
            raise MurdError(f"{table.name}: {error}") from error
        if not fitted:
            check_units(self.combat, table, columns, rows, data=data, sites=sites, design=design, log=self.log)
        if report is not None:
            write_report(real_path(report), self._method(), table, Comparison(rows, sites, design, data, adjusted))
        if self.log:
            unchanged = adjusted == data  # these keep their digits, which exp(log(x)) would not
            np.exp(adjusted, out=adjusted)
            adjusted[unchanged] = np.nan
        else:
            warn_of_moved_zeros(table, columns, before=data, after=adjusted)
        del data  # a vertex-wise table has no room for another copy
        values = table.numbers.take(columns, axis=1)
        for row, harmonized in zip(rows, adjusted, strict=True):
            np.copyto(values[row], harmonized, where=~np.isnan(harmonized))
        return columns, values

    def _method(self) -> Method:
        unmoved = ~self.combat.shift.any(1) & (self.combat.scale == 1).all(1)
        return Method(
            features=self.features,
            kept=list(self.coding),
            smooth=list(self.knots),
            subject=self.subject,
            log=self.log,
            mean_only=bool((self.combat.scale == 1).all()),
            reference=self.combat.sites[unmoved.argmax()] if unmoved.sum() == 1 else None,
            left_alone=self.left_alone,
        )

    def _design(self, table: MeasureTable, rows: np.ndarray, *, refuse: bool) -> np.ndarray:
        """The kept covariates of some rows, with a column per effect."""
        # MURD 0.1 read a covariate with nothing but cells like 1.234 as thousands, and fitted its effect to that.
        mark = "," if self.ranges is None else table.mark
        cells = {name: pick(table.column(name), rows) for name in self.coding}
        covariates = Covariates(self.coding, self.ranges or {}, self.knots)
        return covariates.design(cells, pick(table.lines, rows), table.name, mark=mark, refuse=refuse)

    def save(self, path: PathLike) -> None:
        """Write the fit as JSON. The file holds no row of the table, and no subject's name.

        Args:
            path: The file to write.

        Raises:
            MurdError: If the file is the fitted table, or cannot be written.
        """
        refuse_overwrite(path, [self.fitted_on])
        arrays = {name: getattr(self.combat, name) for name in _shapes(0, 0)} | {"never_zero": self.never_zero}
        content = {
            "format_version": FORMAT_VERSION if self.knots or self.subject or self.log else 1,
            "kind": "combat",
            "site": self.site,
            "features": self.features,
            "covariates": self.coding,
            "sites": self.combat.sites,
            "subject": self.subject,
            "log": self.log,
            "knots": self.knots,
            "ranges": self.ranges,
        }
        write_json(path, content | {name: array.tolist() for name, array in arrays.items() if array is not None})

    @classmethod
    def load(cls, path: PathLike) -> "CombatFit":
        """Read a fit that `save` wrote, in this or any earlier release.

        Args:
            path: The JSON file.

        Returns:
            The `CombatFit`.

        Raises:
            MurdError: If the file is not a ComBat fit, is damaged, or comes from a newer MURD.
        """
        content = read_json(path)
        check_format(path, content, FORMAT_VERSION)
        try:
            return cls._from_json(content)
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise MurdError(f"{path} is not a ComBat fit, or is damaged. Fit and save it again.") from error

    @classmethod
    def _from_json(cls, content: dict[str, Any]) -> "CombatFit":
        features = _texts(content["features"])
        sites = _texts(content["sites"])
        coding = {name: None if groups is None else _texts(groups) for name, groups in content["covariates"].items()}
        knots = {name: [float(knot) for knot in places] for name, places in content.get("knots", {}).items()}
        ranges = content.get("ranges")
        subject = content.get("subject")
        shapes = _shapes(len(sites), sum(Covariates(coding, knots=knots).widths().values()))
        if subject is None:
            del shapes["subject_ratio"]
        arrays = {name: np.array(content[name], float).reshape(*rows, len(features)) for name, rows in shapes.items()}
        if not all(np.isfinite(array).all() for array in arrays.values()) or (arrays["scale"] <= 0).any():
            raise ValueError("an estimate is out of range")
        if any(coding[name] is not None or not (np.diff(places) > 0).all() for name, places in knots.items()):
            raise ValueError("the knots are not those of a number")
        if any(coding[name] is not None or len(ends) != 2 for name, ends in (ranges or {}).items()):
            raise ValueError("the range is not that of a number")
        return cls(
            str(content["site"]),
            features,
            coding,
            Combat(sites, **arrays),
            subject=None if subject is None else str(subject),
            log=bool(content.get("log")),
            knots=knots,
            ranges=None if ranges is None else {name: [float(end) for end in ends] for name, ends in ranges.items()},
            never_zero=np.array(content.get("never_zero", [False] * len(features)), bool).reshape(len(features)),
        )


def _shapes(sites: int, effects: int) -> dict[str, tuple[int, ...]]:
    """The arrays of `Combat`, each with its shape before the axis of features."""
    return {"mean": (), "effects": (effects,), "spread": (), "shift": (sites,), "scale": (sites,), "subject_ratio": ()}


def _texts(items: list[object]) -> list[str]:
    return [str(item) for item in items]


def check_outputs(
    table: PathLike | DataFrame, out: PathLike | None, report: PathLike | None, also_read: Path | None = None
) -> None:
    """Refuse, before any work, outputs that would replace an input or each other, or that need a missing package."""
    inputs = [also_read, table] if isinstance(table, str | os.PathLike) else [also_read]
    if out is not None:
        refuse_overwrite(out, inputs)
    if report is not None:
        refuse_overwrite(report, [*inputs, out])
        suffix = real_path(report).suffix.lower()
        if suffix not in (".html", ".htm", ".csv", ".tsv", ".xlsx"):
            raise MurdError(f"The report {report} must end in .html, or for its table alone in .csv, .tsv or .xlsx.")
        if suffix.startswith(".htm"):
            import_extra("jinja2")


def check_fits_in(out: PathLike | None, table: MeasureTable) -> None:
    if out is not None and is_workbook(real_path(out)):
        check_workbook_shape(real_path(out), 1 + len(table.lines), len(table.header))


def labels_of(table: MeasureTable, kind: str, column: str, known: Sequence[str] = ()) -> list[str]:
    """Each row's site or subject."""
    labels = table.column(column)
    check_labels(kind, labels, table.lines, table.name, known=set(known) & set(labels))
    return labels


def to_model_scale(
    table: MeasureTable, columns: Sequence[int], data: np.ndarray, failures: np.ndarray, *, log: bool
) -> None:
    """Turn measures, in place, into what ComBat works on: logarithms if asked, and NaN for all that it leaves out."""
    data[failures] = np.nan
    if not log:
        return
    if (negative := data < 0).any():
        row, feature = np.argwhere(negative)[0]
        raise MurdError(
            f"{table.cell(row, columns[feature])} is negative, and has no logarithm. "
            "Correct the cell, or harmonize that column without --log."
        )
    data[data == 0] = np.nan
    np.log(data, out=data)


def pick(items: Sequence[Any], rows: np.ndarray) -> list[Any]:
    return [items[row] for row in rows.tolist()]


def take_rows(data: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """`data[rows]` for rows in order, without a copy if they are all."""
    return data if len(rows) == len(data) else data[rows]
