"""Fitting ComBat to a table of derived measures: choosing its columns and rows."""

from collections.abc import Collection, Sequence
from fnmatch import filter as matching
from itertools import compress

import numpy as np

from murd._utils.files import PathLike
from murd.classical.combat.fit import (
    CombatFit,
    check_fits_in,
    check_outputs,
    labels_of,
    pick,
    take_rows,
    to_model_scale,
)
from murd.classical.combat.model import Combat
from murd.classical.combat.zeros import find_failures, find_never_zero, warn_of_failures
from murd.errors import MurdError, unknown, warn
from murd.tables.covariates import Covariates, Names, condition_column, listed_names, rows_that_meet, site_membership
from murd.tables.formats.frames import open_table
from murd.tables.kinds import find_non_measures
from murd.tables.measures import DataFrame, FileTable, MeasureTable
from murd.tables.sheet import column_name, first_few, trim


def combat(
    table: PathLike | DataFrame,
    out: PathLike | None = None,
    *,
    site: str = "site",
    keep: Names = (),
    features: Names | None = None,
    reference: str | None = None,
    fit_on: str | None = None,
    smooth: Names = (),
    subject: str | None = None,
    log: bool = False,
    mean_only: bool = False,
    report: PathLike | None = None,
) -> CombatFit:
    """Remove site effects from a table of measures, by ComBat (Johnson et al., 2007; Fortin et al., 2018).

    The measures may be thicknesses, volumes, FA or any other numbers. docs/combat.md explains the options.

    Args:
        table: The path of a CSV, TSV or .xlsx file, or a pandas DataFrame, with a row for each scan.
        out: The file for the table with its measures harmonized. Without it, the fit is only returned.
        site: The column that names the sites.
        keep: The names of covariates, such as age, whose effects are to be kept. A column of numbers enters as a
            straight line, so write groups as words.
        features: The columns to harmonize, by name or by a pattern such as "lh_*". The default is all that look like
            measures.
        reference: A site that stays as it is, and that the others move to. By default, all move to their pooled mean.
        fit_on: A condition such as "group=control". The site effects are estimated from those rows, and removed from
            all.
        smooth: The names of covariates whose effects are kept as curves, as in ComBat-GAM (Pomponio et al., 2020).
        subject: The column that names the people, if they were scanned more than once. Each then gets a random effect,
            as in longitudinal ComBat (Beer et al., 2020).
        log: Whether to harmonize logarithms, so that no value turns negative. Zeros stay zero, and out of the fit.
        mean_only: Whether to remove only each site's shift, and leave its variance.
        report: A file for the site's share of each measure's variance, before and after. A .html file gets a page with
            plots, and a .csv, .tsv or .xlsx file gets the numbers.

    Returns:
        A `CombatFit`, which can be saved and applied. Its `left_alone` says which columns were not harmonized, and why.

    Raises:
        MurdError: If a column is missing, a cell is mistyped, there is only one site, a covariate is confounded with
            site, or an output would replace an input.

    Example:
        >>> fit = murd.combat("measures.csv", "harmonized.csv", keep=["age", "sex"])
        >>> fit.features
        ['lh_a', 'lh_b']
    """
    check_outputs(table, out, report)
    opened = open_table(table, str(site))
    check_fits_in(out, opened)
    site = column_name(str(site))
    subject = None if subject is None else column_name(str(subject))
    kept = listed_names([*listed_names(keep), *listed_names(smooth)])
    all_sites = labels_of(opened, "site", site)
    wanted = _rows_to_fit_on(opened, fit_on)
    roles = _roles(opened, site=site, subject=subject, kept=kept, fit_on=fit_on)
    chosen, left_alone = _choose_features(opened, features, roles, all_sites, kept)

    columns = opened.indices(chosen)
    data = opened.measures(columns)
    never_zero = find_never_zero(take_rows(data, np.flatnonzero(wanted)))
    failures = find_failures(data, never_zero)
    if out is None and report is None:  # or else applying the fit will say so
        warn_of_failures(opened, columns, failures)
    to_model_scale(opened, columns, data, failures, log=log)
    rows = np.flatnonzero(wanted & np.isfinite(data).any(1))
    data = take_rows(data, rows)
    sites = pick(all_sites, rows)
    reference = None if reference is None else str(reference)
    _check_sites(opened, sites, reference)

    cells = {name: pick(opened.column(name), rows) for name in kept}
    lines = pick(opened.lines, rows)
    covariates = Covariates.learn(
        cells, sites, lines, opened.name, smooth=listed_names(smooth), groups=opened.groups(), mark=opened.mark
    )
    design = covariates.design(cells, lines, opened.name, mark=opened.mark)
    subjects = None if subject is None else _repeated_subjects(opened, subject, rows)
    try:
        estimates = Combat.fit(
            data, sites, design, reference, penalty=covariates.penalty(), subjects=subjects, mean_only=mean_only
        )
    except MurdError as error:
        raise MurdError(f"{opened.name}: {error}") from error
    flat = estimates.spread == 0
    _warn_of_no_spread(opened, list(compress(chosen, flat)), data[:, flat], sites)
    del data, failures  # a vertex-wise table has no room for them beside its output
    fit = CombatFit(
        site,
        chosen,
        covariates.coding,
        estimates,
        subject=subject,
        log=bool(log),
        left_alone=left_alone,
        knots=covariates.knots,
        ranges=covariates.ranges,
        never_zero=never_zero,
        fitted_on=opened.sheet.path if isinstance(opened, FileTable) else None,
    )
    if out is not None or report is not None:
        fit.apply_to(opened, out, report, fitted=True)
    return fit


def _rows_to_fit_on(table: MeasureTable, condition: str | None) -> np.ndarray:
    if condition is None:
        return np.ones(len(table.lines), bool)
    return rows_that_meet(condition, table.column(condition_column(condition)), table.name)


def _roles(
    table: MeasureTable, *, site: str, subject: str | None, kept: list[str], fit_on: str | None
) -> dict[str, str]:
    """The columns that the user has given another use than being harmonized."""
    if subject in (site, *kept):
        raise MurdError(f"{table.name}: {subject} cannot be the subject and also the site or a kept covariate.")
    roles = {} if fit_on is None else {condition_column(fit_on): "chooses the rows to fit on"}
    roles |= dict.fromkeys(kept, "kept") | {site: "the site"}
    if subject is not None:
        roles[subject] = "the subject"
    table.indices(list(roles))  # they must exist
    return roles


def _choose_features(
    table: MeasureTable, patterns: Names | None, roles: dict[str, str], sites: list[str], kept: list[str]
) -> tuple[list[str], dict[str, str]]:
    """The names of the columns to harmonize, and every other column with the reason why not."""
    if patterns is None:
        reasons = find_non_measures(table, sites, taken=roles, covariates=kept)
    else:
        named = _match(table, listed_names(patterns), taken=roles)
        reasons = {index: "not among the features" for index, name in enumerate(table.names) if name not in named}
    reasons |= {index: roles[name] for index, name in enumerate(table.names) if name in roles}
    chosen = list(dict.fromkeys(name for index, name in enumerate(table.names) if index not in reasons))
    if not chosen:
        raise MurdError(f"{table.name} has no columns that look like measures. Name them with --features.")
    return chosen, {trim(table.header[index]) or f"column {index + 1}": reasons[index] for index in sorted(reasons)}


def _match(table: MeasureTable, patterns: list[str], taken: Collection[str]) -> set[str]:
    """The columns, other than those `taken`, that the patterns name. Case does not matter."""
    plain = [column_name(cell) for cell in table.header]
    free = set(plain) - {"", *taken}
    named = set()
    for pattern in patterns:
        found = [pattern] if pattern in free else matching(free, pattern)
        if not found:
            raise MurdError(f"{table.name} has no column to harmonize that matches {pattern!r}.")
        named.update(found)
    return {name for name, own in zip(table.names, plain, strict=True) if own in named}


def _warn_of_no_spread(table: MeasureTable, flat: Sequence[str], data: np.ndarray, sites: list[str]) -> None:
    """`data` holds the columns `flat`, in which site and covariates leave nothing to harmonize."""
    varies = np.zeros(len(flat), bool)
    for own in site_membership(sites).T:
        varies |= np.fmax.reduce(data[own], 0) > np.fmin.reduce(data[own], 0)
    if constant := list(compress(flat, ~varies)):
        warn(f"{table.name}: these columns are constant within sites, and are left as they are: {first_few(constant)}.")
    if explained := list(compress(flat, varies)):
        warn(
            f"{table.name}: these columns follow exactly from the kept covariates or subjects, and are left as they "
            f"are: {first_few(explained)}."
        )


def _check_sites(table: MeasureTable, sites: list[str], reference: str | None) -> None:
    if len(set(sites)) < 2:
        raise MurdError(f"{table.name} has {len(set(sites))} site(s) in the rows to fit on. ComBat needs two or more.")
    if reference is not None and reference not in sites:
        raise unknown("reference site", reference, sorted(set(sites)))
    if reference is not None and sites.count(reference) == 1:
        raise MurdError(
            f"{table.name}: the reference site {reference!r} has one row, and so no spread. Choose another."
        )


def _repeated_subjects(table: MeasureTable, column: str, rows: np.ndarray) -> list[str]:
    subjects = pick(labels_of(table, "subject", column), rows)
    if len(set(subjects)) in (1, len(subjects)):
        raise MurdError(
            f"{table.name}: a subject effect needs several subjects, some with more than one row, but {column} has "
            f"{len(set(subjects))} in {len(subjects)} rows. Name the column that stays the same over a person's visits."
        )
    return subjects
