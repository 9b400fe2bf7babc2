"""One travelling subject: each version of a scan against the same person's scan at the target site."""

from dataclasses import replace

from murd.dwi.acquisition.scans import Diffusion, Maps
from murd.dwi.preparation.registration import Revisit
from murd.dwi.scoring.fits import Fits
from murd.dwi.scoring.measures import angle, sharpness
from murd.dwi.scoring.metric import AFTER, BEFORE, RESCAN, Metric, Metrics, Section, Stage
from murd.dwi.scoring.target import FIBRE_FA, SlowMeasures, Target
from murd.tables.scans import ScanRecord

SHARPNESS = "Sharpness over the target's"
TURN = "Fibre turn by the method, degrees"
_SHARPNESS = Metric("sharpness", SHARPNESS, Section.SIDE_EFFECTS)
_TURN = Metric("tensor.turn", TURN, Section.SIDE_EFFECTS)


def measure_pair(
    fits: Fits, slow: SlowMeasures, source: ScanRecord, target: ScanRecord, rescan: ScanRecord | None
) -> dict[Stage, Metrics]:
    """Target scans get the fit's preprocessing, as in a cohort. The scan before gets only its shells."""
    fits = fits.for_scan(source)
    before = fits.protocol.read_plain(source)
    truth = Target(fits.protocol.read(target), target, slow)

    def measure(scan: Diffusion | Maps, revisit: Revisit | None = None) -> Metrics:
        revisit = revisit or Revisit.find(truth.scan.maps, scan.maps)
        return truth.compare(scan, revisit) | {_SHARPNESS: _sharpness_over(scan.maps, truth.scan.maps)}

    revisit = Revisit.find(truth.scan.maps, before.maps)
    metrics = {Stage(BEFORE): measure(before, revisit)}
    for name in fits.models:
        after = fits.harmonize(name, source)
        same_grid = after.mask.shape == before.mask.shape
        found = metrics[Stage(AFTER, name)] = measure(after, revisit if same_grid else None)
        if isinstance(before, Diffusion) and isinstance(after, Diffusion) and same_grid:
            fibres = before.tensors[0] > FIBRE_FA
            found[_TURN] = angle(before.tensors[2][fibres], after.tensors[2][fibres])
        del after  # a scan can take gigabytes
    if rescan is not None:
        metrics[Stage(RESCAN)] = measure(fits.protocol.read(rescan))
    return metrics


def _sharpness_over(maps: Maps, truth: Maps) -> float:
    name = next(name for name in truth.values if name in maps.values)
    ours, theirs = (sharpness(replace(one, values={name: one.values[name]})) for one in (maps, truth))
    return ours / theirs
