"""Whether the measures of further rows are like those that a fit saw, or are in another unit."""

from collections.abc import Sequence

import numpy as np

from murd.classical.combat.model import Combat
from murd.classical.combat.regression import feature_blocks
from murd.errors import MurdError, warn
from murd.tables.covariates import site_membership
from murd.tables.measures import MeasureTable
from murd.tables.sheet import first_few, trim

_STEADY = 0.25  # a measure's spread over its level. Thickness, FA and most volumes lie below, and lesions far above
_STEADY_FACTOR = 8  # from centimetres to millimetres is 10, and no disease does that to a steady measure
_ANY_FACTOR = 200  # patients can have a hundred times the lesions of controls; from ml to mm³ is 1,000
_FAR = 6  # standard deviations
_FEWEST_ROWS = 3  # of a site, to speak of most of them
_BY_CHANCE = 0.001  # of the columns. Among thousands of vertices, a few always look odd


def check_units(
    combat: Combat,
    table: MeasureTable,
    columns: Sequence[int],
    rows: np.ndarray,
    *,
    data: np.ndarray,
    sites: Sequence[str],
    design: np.ndarray,
    log: bool,
) -> None:
    """Refuse a row, or a site's column, that is mostly in another unit, and warn of columns that are far off otherwise.

    `data`, `sites` and `design` are those of the table's `rows` and `columns`, on the model's scale.
    """
    member = site_membership(sites).astype(np.float32)
    index = [combat.sites.index(site) for site in sites]
    rescaled = np.zeros(data.shape, bool)
    refused = np.zeros(len(columns), bool)
    doubted = np.zeros(len(columns), bool)
    seen = np.isfinite(data) & (combat.spread > 0)
    for block in feature_blocks(data):
        expected, spread = combat.expect(index, design, block)
        far = seen[:, block] & (np.abs(data[:, block] - expected) > _FAR * spread)
        rescaled[:, block] = seen[:, block] & _in_other_unit(data[:, block], expected, spread, far, log=log)
        refused[block] = _mostly_at_a_site(rescaled[:, block], seen[:, block], member)
        doubted[block] = _mostly_at_a_site(far, seen[:, block], member) | (far & rescaled[:, block]).any(0)
    wrong = rescaled & (rescaled.sum(1) > np.maximum(seen.sum(1) / 2, 1))[:, None]
    if refused.mean() > _BY_CHANCE:
        wrong |= rescaled & refused
    if wrong.any():
        row, feature = np.unravel_index(wrong.argmax(), wrong.shape)
        level = combat.expect(index, design, slice(feature, feature + 1))[0][row, 0]
        raise MurdError(
            f"{table.cell(rows[row], columns[feature])} lies far outside what the fit expects, which is about "
            f"{np.exp(level) if log else level:.3g}. So do {wrong.sum() - 1:,} more cell(s). Give measures and "
            "covariates in the fit's units, or fit again."
        )
    if doubted.mean() > _BY_CHANCE:
        names = [trim(table.header[columns[feature]]) for feature in np.flatnonzero(doubted).tolist()]
        warn(
            f"{table.name}: values of {first_few(names)} lie over {_FAR} standard deviations from what the fit "
            "expects. Check that they, and the covariates, have the units and the source of those that were fitted."
        )


def _in_other_unit(
    values: np.ndarray, expected: np.ndarray, spread: np.ndarray, far: np.ndarray, *, log: bool
) -> np.ndarray:
    with np.errstate(divide="ignore", invalid="ignore"):
        gap = np.abs(values - expected if log else np.log(np.abs(values / expected)))
        relative_spread = spread if log else spread / np.abs(expected)
    gap[np.isinf(gap)] = 0  # zero is zero in any unit
    steady = relative_spread < _STEADY
    # Where zero lies within the spread, a value may be any number of times smaller than expected.
    telling = far | (relative_spread < 1)
    return (steady & (gap > np.log(_STEADY_FACTOR))) | (telling & (gap > np.log(_ANY_FACTOR)))


def _mostly_at_a_site(cells: np.ndarray, seen: np.ndarray, member: np.ndarray) -> np.ndarray:
    """For each column, whether `cells` are most of those that some site has."""
    counts = member.T @ seen
    return ((counts >= _FEWEST_ROWS) & (member.T @ cells > counts / 2)).any(0)
