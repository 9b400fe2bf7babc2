"""Which scans of a study its site effects are fitted on, and their covariates."""

from collections import Counter
from collections.abc import Sequence

from murd.classical.combat.shifts import Sample
from murd.errors import MurdError, collect_warnings, warn
from murd.imaging.listing import some_of
from murd.tables.covariates import Covariates, condition_column, is_missing, rows_that_meet
from murd.tables.scans import ScanRecord
from murd.tables.sheet import first_few
from murd.tables.spellings import meaning

_OWN_COLUMNS = ("site", "subject", "session", "split")  # a record holds these apart from its covariates
# Of a site's scans. More than a few gaps point to a mistake in the table, and the rest may not stand for the site.
_MOST_INCOMPLETE = 0.1


def cell(row: ScanRecord, column: str) -> str:
    """A scan's text in any column that describes it; empty if it has none."""
    return (getattr(row, column) if column in _OWN_COLUMNS else "") or row.covariates.get(column, "")


def check_columns(rows: Sequence[ScanRecord], columns: Sequence[str], table: object) -> None:
    present = {name for row in rows for name in (*_OWN_COLUMNS, *row.covariates) if cell(row, name)}
    for column in columns:
        if column not in present:
            raise MurdError(
                f"{table} gives no {column!r} for its scans, only: {first_few(sorted(present))}. Covariates come "
                "from a table of scans, or from the participants.tsv and sessions tables of a BIDS dataset."
            )


def regressed(keep: Sequence[str], fit_on: str | None) -> list[str]:
    """The covariates of the regression. Fitting on one group keeps the difference between the groups by itself."""
    return [name for name in keep if fit_on is None or name != condition_column(fit_on)]


def choose_rows(rows: Sequence[ScanRecord], keep: Sequence[str], fit_on: str | None, table: object) -> list[ScanRecord]:
    """The scans to fit on. A few without a covariate are left out; where many lack one, `Covariates` refuses them."""
    chosen = list(rows)
    if fit_on is not None:
        wanted = rows_that_meet(fit_on, [cell(row, condition_column(fit_on)) for row in rows], table)
        chosen = [row for row, is_wanted in zip(rows, wanted, strict=True) if is_wanted]
        if without := sorted({row.site for row in rows} - {row.site for row in chosen}):
            raise MurdError(
                f"{table} has no scan with {fit_on} at {some_of(without)}, so the scanner's effect cannot be fitted "
                "there. Add such scans, or leave that site out."
            )
    gaps = [[name for name in regressed(keep, fit_on) if is_missing(cell(row, name))] for row in chosen]
    incomplete = [(row, names) for row, names in zip(chosen, gaps, strict=True) if names]
    sizes = Counter(row.site for row in chosen)
    if any(count > _MOST_INCOMPLETE * sizes[site] for site, count in Counter(r.site for r, _ in incomplete).items()):
        return chosen
    if incomplete:
        named = [f"{row.path} (no {' or '.join(names)})" for row, names in incomplete]
        warn(f"These scans get their site's correction, but are left out of its fit: {some_of(named)}.")
    return [row for row, names in zip(chosen, gaps, strict=True) if not names]


def check_design(rows: Sequence[ScanRecord], names: Sequence[str], known: Covariates | None, table: object) -> None:
    """Raise now what would otherwise be raised after every scan has been measured."""
    with collect_warnings():  # they are given then
        sample_of(rows, known or learn_covariates(rows, names, table), table)


def varying(rows: Sequence[ScanRecord], names: Sequence[str]) -> list[str]:
    """The covariates that still differ once unsound scans are left out, as when every patient has a large lesion."""
    constant = [name for name in names if len({meaning(cell(row, name)) for row in rows}) == 1]
    if constant:
        warn(f"The scans that are left to fit on all have one {' and one '.join(constant)}, so the fit does without.")
    return [name for name in names if name not in constant]


def learn_covariates(rows: Sequence[ScanRecord], names: Sequence[str], table: object) -> Covariates:
    covariates = Covariates.learn(_cells(rows, names), [row.site for row in rows], _lines(rows), table)
    if names and sample_of(rows, covariates, table).freedom() < 1:
        raise MurdError(
            f"{table}: {len(rows)} scans are too few to fit their sites and {', '.join(names)}. "
            "Add scans, or keep fewer covariates."
        )
    return covariates


def sample_of(rows: Sequence[ScanRecord], covariates: Covariates, table: object) -> Sample:
    design = covariates.design(_cells(rows, list(covariates.coding)), _lines(rows), table)
    return Sample([row.site for row in rows], [row.subject or str(row.path) for row in rows], design)


def _cells(rows: Sequence[ScanRecord], names: Sequence[str]) -> dict[str, list[str]]:
    return {name: [cell(row, name) for row in rows] for name in names}


def _lines(rows: Sequence[ScanRecord]) -> list[int | str]:
    return [row.line or row.path.name for row in rows]  # a BIDS scan has no line
