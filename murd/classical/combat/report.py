"""ComBat's before-and-after report: the site's share of each measure's variance, and plots."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from murd._utils.files import write_bytes
from murd._utils.version import __version__
from murd.classical.combat.regression import regress
from murd.tables.covariates import site_membership
from murd.tables.kinds import by_reason
from murd.tables.measures import MeasureTable
from murd.tables.sheet import first_few, trim
from murd.tables.write import write_values

_MOST_LISTED = 1000  # measures on the page; the report as a table has them all
_MOST_IN_COMPONENTS = 500  # measures, evenly spaced, behind the principal components


@dataclass(frozen=True)
class Comparison:
    """A table's measures on the model's scale, with NaN for what was left out."""

    rows: np.ndarray  # those of the table that were harmonized
    sites: list[str]
    design: np.ndarray
    before: np.ndarray
    after: np.ndarray


@dataclass(frozen=True)
class Method:
    """What a reader must know of the fit."""

    features: list[str]
    kept: list[str]
    smooth: list[str]
    subject: str | None
    log: bool
    mean_only: bool
    reference: str | None
    left_alone: dict[str, str]


def write_report(path: Path, method: Method, table: MeasureTable, data: Comparison) -> None:
    """Write a page, or the table of shares alone if `path` names a table."""
    names = [trim(table.header[index]) for index in table.indices(method.features)]
    before = site_share(data.before, data.sites, data.design)
    after = site_share(data.after, data.sites, data.design)
    if not path.suffix.lower().startswith(".htm"):
        shares = zip(names, before.tolist(), after.tolist(), strict=True)
        rows = [[name, *(None if np.isnan(share) else round(share, 6) for share in pair)] for name, *pair in shares]
        write_values(path, ["measure", "site_share_before", "site_share_after"], rows)
    else:
        _write_page(path, method, table, data, names=names, before=before, after=after)


def _write_page(
    path: Path,
    method: Method,
    table: MeasureTable,
    data: Comparison,
    *,
    names: list[str],
    before: np.ndarray,
    after: np.ndarray,
) -> None:
    # Matplotlib takes longer to import than most tables take to harmonize.
    from murd.classical.combat.plots import plot_scans, plot_shares, plot_sites
    from murd.report.html import embed, render

    order = np.argsort(-before, kind="stable")[: np.isfinite(before).sum()]
    site_names, counts = np.unique(np.array(data.sites), return_counts=True)
    chance = (len(site_names) - 1) / max(len(data.sites) - 1 - data.design.shape[1], 1)
    pictures = {}
    if len(order):
        label = f"log {names[order[0]]}" if method.log else names[order[0]]
        pictures["shares"] = embed(plot_shares(before[order], after[order], chance))
        stages = [values[:, 0] for values in _without_covariates(data, order[:1])]
        pictures["sites"] = embed(plot_sites(stages, data.sites, label))
        if numeric := [name for name in [*method.smooth, *method.kept] if _is_quantity(table, name, data.rows)]:
            covariate = table.numbers[data.rows, table.index(numeric[0])]
            points = [np.column_stack([covariate, values[:, order[0]]]) for values in (data.before, data.after)]
            pictures["covariate"] = embed(plot_scans(points, data.sites, (numeric[0], label)))
    if len(order) > 1:
        pictures["components"] = embed(plot_scans(_components(data, order), data.sites, ("Component 1", "Component 2")))
    page = render(
        "classical/combat/report.html",
        title=Path(table.name).name,
        version=__version__,
        method=method,
        sites=dict(zip(site_names.tolist(), counts.tolist(), strict=True)),
        medians=[np.nanmedian(share[order]) for share in (before, after)] if len(order) else None,
        chance=chance,
        pictures=pictures,
        measures=[(names[index], before[index], after[index]) for index in order[:_MOST_LISTED]],
        compared=len(order),
        left_alone={reason: first_few(names, _MOST_LISTED) for reason, names in by_reason(method.left_alone).items()},
    )
    write_bytes(path, page.encode(errors="replace"))


def site_share(data: np.ndarray, sites: list[str], design: np.ndarray) -> np.ndarray:
    """Per measure, the share that site explains of the variance that the covariates leave: the partial η²."""
    without = regress(data, np.ones((len(data), 1), bool), design).squares.sum(0)
    within = regress(data, site_membership(sites), design).squares.sum(0)
    varying = np.fmax.reduce(data, 0) > np.fmin.reduce(data, 0)
    unexplained = np.divide(within, without, out=np.full(len(within), np.nan), where=varying & (without > 0))
    return np.clip(1 - unexplained, 0, 1)


def _is_quantity(table: MeasureTable, name: str, rows: np.ndarray) -> bool:
    values = table.numbers[rows, table.index(name)]
    return bool(np.isfinite(values).all()) and len(np.unique(values)) > 2


def _without_covariates(data: Comparison, features: np.ndarray) -> list[np.ndarray]:
    """Some measures before and after, as if every scan had the mean covariates."""
    before = data.before[:, features]
    effects = regress(before, site_membership(data.sites), data.design).effects
    explained = (data.design - data.design.mean(0)) @ effects
    return [before - explained, data.after[:, features] - explained]


def _components(data: Comparison, features: np.ndarray) -> list[np.ndarray]:
    """The scans before and after, on the first two principal components of the measures as they came."""
    stages = _without_covariates(data, features[:: 1 + (len(features) - 1) // _MOST_IN_COMPONENTS])
    spread = np.nanstd(stages[0], 0)
    standard = [np.nan_to_num((stage - np.nanmean(stage, 0)) / np.where(spread > 0, spread, 1)) for stage in stages]
    directions = np.linalg.eigh(standard[0].T @ standard[0])[1][:, [-1, -2]]
    return [stage @ directions for stage in standard]
