"""Looking over a study's scans, to settle once which shells and orders all of them use."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace

import numpy as np

from murd.dwi.acquisition.gradients import Gradients, Shell
from murd.dwi.acquisition.reading import read_row
from murd.dwi.acquisition.scans import Maps, not_a_signal
from murd.dwi.acquisition.shells import ENOUGH_WEIGHTING, listed, match_shells, tensor_shells
from murd.dwi.harmonics import HIGHEST_ORDER, highest_order
from murd.dwi.method import Method
from murd.dwi.options import Options
from murd.dwi.preparation.protocol import VERSION, Protocol, choose_shells
from murd.errors import MurdError, warn
from murd.tables.scans import ScanRecord


@dataclass(frozen=True)
class Survey:
    """One scan, without its voxels."""

    name: str
    site: str
    spacing: list[float]
    levels: dict[str, float]  # the median of each map
    gradients: Gradients | None

    def shells_for(self, bs: Sequence[float]) -> dict[int, Shell]:
        """Its shells, each by the index of the b that it stands for."""
        shells = self.gradients.shells if self.gradients else []
        return {j: shells[i] for i, j in match_shells([shell.b for shell in shells], bs).items()}


def survey(row: ScanRecord, on_maps: bool, b0_threshold: float | None) -> Survey:
    scan = read_row(row, b0_threshold)
    levels = {"FA": 0.0, "MD": 0.0}
    if on_maps:
        levels = {name: float(np.median(values)) for name, values in scan.maps.values.items()}
    gradients = None if isinstance(scan, Maps) else scan.gradients
    return Survey(scan.scan.name, row.site, scan.scan.spacing.tolist(), levels, gradients)


def agree_protocols(
    sources: Sequence[Sequence[Survey]], targets: Sequence[Survey], kind: type[Method], options: Options
) -> list[Protocol]:
    """A protocol for each source site. All use the same shells, so that their outputs are alike."""
    everyone = [*(scan for site in sources for scan in site), *targets]
    signals = [scan for scan in everyone if scan.gradients]
    if not kind.on_maps and len(signals) < len(everyone):
        raise not_a_signal(next(scan.name for scan in everyone if not scan.gradients))
    # The target's table is that of its fullest scan, so that one aborted scan does not decide it.
    model = max(targets, key=lambda scan: len(scan.gradients.bvals) if scan.gradients else 0)
    grid = options.preprocessing.grid
    shared = Protocol(
        maps=_shared_maps(model, everyone),
        spacing=model.spacing if isinstance(grid, str) else [grid] * 3,
        shells=[],
        orders=[],
        bvals=[],
        directions=[],
        version=VERSION,
        highest_order=HIGHEST_ORDER if options.order is None else options.order,
        steps=asdict(options.preprocessing),
        b0_threshold=options.b0_threshold,
    )
    if model.gradients is not None:
        shared = _with_shells(shared, model.gradients, signals, kind, options)
    elif options.shells:
        raise MurdError(f"shells chooses volumes of a 4D scan, but {model.name} is a map.")
    return [_for_source(shared, site, targets, kind, options) for site in sources]


def _shared_maps(model: Survey, everyone: Sequence[Survey]) -> list[str]:
    shared = list(model.levels)
    for scan in everyone:
        if not (both := [name for name in shared if name in scan.levels]):
            raise MurdError(f"{scan.name} is {_kinds(scan.levels)}, but others are {_kinds(shared)}. Fit each apart.")
        shared = both
    return shared


def _kinds(names: Sequence[str] | dict[str, float]) -> str:
    return " and ".join(names)


def _with_shells(
    protocol: Protocol, table: Gradients, scans: Sequence[Survey], kind: type[Method], options: Options
) -> Protocol:
    offered = [float(round(shell.b)) for shell in table.shells]
    matches = [scan.shells_for(offered) for scan in scans]
    numbers = [n for n in range(len(offered)) if all(n in match for match in matches)]
    if options.shells:
        of_source = [matches[0][n].b for n in numbers]
        numbers = [numbers[i] for i in choose_shells(options.shells, [offered[n] for n in numbers], of_source)]
    elif not kind.compares_sites:
        return _with_table(replace(protocol, shells=offered, keeps_other_shells=True), table, range(len(offered)))
    if kind.on_maps and not options.shells:
        numbers = [numbers[i] for i in tensor_shells([table.shells[n] for n in numbers])]
        give_tensors = all(tensor_shells([match[n] for n in numbers]) for match in matches)
        if not give_tensors or offered[numbers[-1]] < ENOUGH_WEIGHTING:
            return protocol  # each site keeps its own shells, and the method learns what that does to the maps
    elif not numbers:
        other = min(zip(scans, matches, strict=True), key=lambda pair: len(pair[1]))[0]
        raise MurdError(
            f"The scans share no shell: {other.name} has b = {listed(_own_bs(other))}, and the target has "
            f"{listed(offered)}. Only b from 500 to 1500 can be mapped. Use a method on FA and MD maps."
        )
    shells = [offered[n] for n in numbers]
    unused: set[float] = set()
    for scan, match in zip(scans, matches, strict=True):
        used = [match[n].b for n in numbers]
        unused |= {float(round(b, -1)) for b in _own_bs(scan) if b not in used}
    if unused and not options.shells and not kind.on_maps:
        lacking = min(zip(scans, matches, strict=True), key=lambda pair: len(_own_bs(pair[0])))[0]
        warn(
            f"Only the shells that all scans share are used: b = {listed(shells)}. Volumes at b = "
            f"{listed(sorted(unused))} are left out of every output. {lacking.name} has b = {listed(_own_bs(lacking))}."
        )
    return _with_table(replace(protocol, shells=shells, left_out=sorted(unused)), table, numbers)


def _own_bs(scan: Survey) -> list[float]:
    return [shell.b for shell in scan.gradients.shells] if scan.gradients else []


def _with_table(protocol: Protocol, table: Gradients, numbers: Sequence[int]) -> Protocol:
    kept = np.sort(np.concatenate([table.b0s, *(table.shells[n].volumes for n in numbers)]))
    return replace(
        protocol, bvals=table.bvals[kept].tolist(), directions=table.directions[kept].tolist(), b0_limit=table.b0_limit
    )


def _for_source(
    protocol: Protocol, sources: Sequence[Survey], targets: Sequence[Survey], kind: type[Method], options: Options
) -> Protocol:
    if kind.on_maps:
        levels = {name: float(np.median([scan.levels[name] for scan in sources])) for name in protocol.maps}
        protocol = replace(protocol, levels=levels)
    if not kind.compares_sites or not all(scan.gradients for scan in sources):
        return protocol
    own = [scan.shells_for(protocol.shells) for scan in sources]
    source_shells = [float(np.median([match[n].b for match in own])) for n in range(len(protocol.shells))]
    protocol = replace(protocol, source_shells=source_shells)
    if kind.on_maps:
        return protocol
    return replace(protocol, orders=_orders(protocol, [*sources, *targets], options.order))


def _orders(protocol: Protocol, scans: Sequence[Survey], wanted: int | None) -> list[int]:
    """Per shell, the highest order that every scan allows, up to the one that the user wants."""
    matches = [scan.shells_for(protocol.shells).values() for scan in scans]
    allowed = np.array([[highest_order(shell.directions) for shell in match] for match in matches])
    allowed = np.minimum(allowed, protocol.highest_order)
    orders = allowed.min(0)
    if wanted is not None and orders.max() < wanted:
        poorest = scans[allowed.max(1).argmin()]
        raise MurdError(
            f"order is {wanted}, but the directions of {poorest.name} allow only {orders.max()}. "
            "Lower the order, or leave that scan out."
        )
    sites = np.array([scan.site for scan in scans])
    possible = np.min([allowed[sites == site].max(0) for site in set(sites)], 0)
    for n in np.flatnonzero(orders < possible):
        warn(
            f"{scans[allowed[:, n].argmin()].name} has fewer directions at b = {protocol.shells[n]:.0f} than others, "
            f"which lowers the order for everyone from {possible[n]} to {orders[n]}. Leave it out, or give --order."
        )
    return orders.tolist()
