"""Real travelling subjects: one person's scan from a second site, brought onto the first scan's grid."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from murd._utils.progress import track
from murd.errors import MurdError, warn
from murd.imaging.ants_tools import import_ants
from murd.imaging.registration import LEAST_CORRELATION, find_rigid, move
from murd.imaging.slices import Stack
from murd.inference.preparer import Preparer
from murd.inference.signature import Signature
from murd.learning.structural.cohort import PreparedScan, store_scan
from murd.sites.signatures import TravellingPair, fit_signature
from murd.tables.pairs import pairs_across_sites


def link_travellers(
    scans: Sequence[PreparedScan], preparer: Preparer, folder: Path, show_progress: bool
) -> list[PreparedScan]:
    """Give each scan of a travelling pair a `partner`: its next scan from another site, going round the table."""
    thin = [index for index, scan in enumerate(scans) if not scan.thick]
    partners: dict[int, list[int]] = {}
    for i, j in pairs_across_sites([scans[index].entry for index in thin]):
        partners.setdefault(thin[i], []).append(thin[j])
        partners.setdefault(thin[j], []).append(thin[i])
    pairs = [(index, min([n for n in others if n > index] or others)) for index, others in sorted(partners.items())]
    linked = list(scans)
    if not pairs:
        return linked
    try:
        import_ants()
    except MurdError as error:
        warn(f"Travelling subjects are used as unpaired scans. {error}")
        return linked
    for index, other in track(pairs, "Registering travelling subjects", show_progress):
        linked[index] = replace(scans[index], partner=_register(scans[index], scans[other], preparer, folder))
    return linked


def fit_signatures(scans: Sequence[PreparedScan]) -> dict[tuple[str, str], Signature]:
    """By the site that it starts from and the one that it leads to."""
    by_sites: dict[tuple[str, str], list[tuple[PreparedScan, PreparedScan]]] = {}
    for scan in scans:
        if scan.partner:
            by_sites.setdefault((scan.entry.site, scan.partner.entry.site), []).append((scan, scan.partner))
    return {
        sites: fit_signature(TravellingPair(a.in_own_tone(), b.in_own_tone(), a.stack.core) for a, b in pairs)
        for sites, pairs in by_sites.items()
    }


def _register(scan: PreparedScan, other: PreparedScan, preparer: Preparer, folder: Path) -> PreparedScan | None:
    fixed = scan.stack
    moving = other.stack
    spacing = np.ones(3)
    moved = move(moving.voxels, find_rigid(fixed.voxels, spacing, moving.voxels, spacing), fixed.voxels.shape)
    core = fixed.core > 0
    if not np.corrcoef(moved[core], fixed.voxels[core])[0, 1] >= LEAST_CORRELATION:
        sites = f"{scan.entry.site} and {other.entry.site}"
        message = f"The scans of subject {scan.entry.subject!r} at {sites} do not align, so they are used unpaired."
        warn(message)
        return None
    stack = Stack(np.maximum(moved, 0), core, thick=False)
    appearance = preparer.remeasure(stack, other.appearance)
    return replace(store_scan(other.entry, stack, other.contrast, appearance, other.profile, folder), tone=other.tone)
