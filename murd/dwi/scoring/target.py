"""A travelling subject's scan at the target site, and the errors of any other scan against it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from murd.dwi import harmonics
from murd.dwi.acquisition.reading import read_labels
from murd.dwi.acquisition.scans import Diffusion, Maps, Masked, as_signal, tissues_from_maps
from murd.dwi.acquisition.shells import SAME_SHELL
from murd.dwi.preparation.registration import Revisit
from murd.dwi.scoring.measures import (
    angle,
    error_percentiles,
    of_shell,
    shell_maps,
    signal_measures,
    squared_error,
    truncated_error,
)
from murd.dwi.scoring.metric import ERROR, Metric, Metrics, Section, key_of, region_name
from murd.dwi.scoring.noddi import Noddi, allows_noddi, fit_noddi
from murd.imaging.grid import bounding_box
from murd.metrics.perceptual import PerceptualDistance
from murd.metrics.tissue import TISSUES
from murd.tables.scans import ScanRecord

Values = dict[str, np.ndarray]  # by measure, a value for each voxel
FIBRE_FA = 0.3  # below this, a tensor's main direction is mostly noise
_TISSUE_NAMES = {label: name.upper() for name, label in TISSUES.items()}
# These samples bound the time that the slow measures take, however large the scan.
_MOST_NODDI_VOXELS = 10_000
_PERCEPTUAL_SLICES = 4
_PERCEPTUAL_DIRECTIONS = 3
_TENSOR_ANGLE = Metric("tensor.angle", "Fibre angle to the target, degrees", Section.DISTANCES)
_NODDI_ANGLE = Metric("noddi.angle", "NODDI angle to the target, degrees", Section.DISTANCES)


@dataclass(frozen=True)
class SlowMeasures:
    """Those that a user can skip."""

    noddi: bool
    perceptual: PerceptualDistance | None


class Target:
    """Keeps the target's own measures, which several scans are held against."""

    def __init__(self, scan: Diffusion | Maps, row: ScanRecord, slow: SlowMeasures) -> None:
        self.scan = scan
        self._slow = slow
        self._regions = _regions(scan, row)
        self._by_orders: dict[tuple[int, ...], Values] = {}

    def compare(self, scan: Diffusion | Maps, revisit: Revisit) -> Metrics:
        """Maps are fitted on each scan's own grid and then moved, so that all methods compare fairly."""
        shared = revisit.mask[self.scan.mask]
        names = [name for name in self.scan.maps.values if name in scan.maps.values]
        own = {name: scan.maps.values[name] for name in names}
        wanted = self.scan.maps.values
        if has_signal := _same_shells(scan, self.scan):
            own |= shell_maps(as_signal(scan), self._bs)
            wanted = wanted | self._shell_maps
        ours = dict(zip(own, revisit.carry(scan, np.column_stack(list(own.values()))).T, strict=True))
        theirs = {name: wanted[name][shared] for name in ours if name in wanted}

        metrics = self._errors(ours, theirs, shared) | _squared_errors(ours, theirs)
        if "FA" in names:
            metrics |= self._perceptual("FA", ours["FA"][:, None], theirs["FA"][:, None], revisit.mask)
        if "WM" in self._regions:
            white = self._regions["WM"][shared]
            for name in names:
                ratio = Metric(key_of(name, "ratio", "WM"), f"{name} in WM over the target's", Section.SIDE_EFFECTS)
                metrics[ratio] = float(ours[name][white].mean() / theirs[name][white].mean())
        if has_signal:
            moved = revisit.move(as_signal(scan))
            metrics |= self._compare_signal(moved, shared) | self._compare_noddi(moved, shared)
        return metrics

    def _compare_signal(self, moved: Diffusion, shared: np.ndarray) -> Metrics:
        truth = as_signal(self.scan)
        shells = list(zip(moved.gradients.shells, truth.gradients.shells, strict=True))
        orders = [min(harmonics.highest_order(shell.directions) for shell in pair) for pair in shells]
        if tuple(orders) not in self._by_orders:
            self._by_orders[tuple(orders)] = signal_measures(truth, self._bs, orders)
        theirs = {name: values[shared] for name, values in self._by_orders[tuple(orders)].items()}
        metrics = self._errors(signal_measures(moved, self._bs, orders), theirs, shared)

        fibres = truth.tensors[0][shared] > FIBRE_FA
        metrics[_TENSOR_ANGLE] = angle(moved.tensors[2][fibres], truth.tensors[2][shared][fibres])

        squares = {}
        for number, (own, wanted) in enumerate(shells):
            name = of_shell("Signal", self._bs[number])
            real = truth.attenuation[number][shared]
            synthesis = harmonics.synthesis_matrix(wanted.directions, orders[number])
            predicted = moved.attenuation[number] @ harmonics.fit_matrix(own.directions, orders[number]) @ synthesis
            squares[_squared(name)] = squared_error(predicted, real)
            # Harmonics take off some noise. Both scans go through them, or the network would see that as a difference.
            shown = _spread(len(wanted.directions), _PERCEPTUAL_DIRECTIONS)
            alike = real @ harmonics.fit_matrix(wanted.directions, orders[number]) @ synthesis[:, shown]
            metrics |= self._perceptual(name, predicted[:, shown], alike, moved.mask)
        counts = [len(wanted.directions) for _, wanted in shells]
        metrics[_squared("Signal")] = float(np.average(list(squares.values()), weights=counts))
        return metrics | squares if len(shells) > 1 else metrics

    def _compare_noddi(self, moved: Diffusion, shared: np.ndarray) -> Metrics:
        truth = as_signal(self.scan)
        if not self._slow.noddi or not allows_noddi(truth.gradients.shells):
            return {}
        sample, wanted = self._noddi
        found = _noddi_of(moved, sample[shared])
        both = shared[sample]
        ours = {"ODI": found.odi, "NDI": found.ndi}
        theirs = {"ODI": wanted.odi[both], "NDI": wanted.ndi[both]}
        fibres = truth.tensors[0][shared & sample] > FIBRE_FA
        turn = angle(found.direction[fibres], wanted.direction[both][fibres])
        return self._errors(ours, theirs, shared & sample) | _squared_errors(ours, theirs) | {_NODDI_ANGLE: turn}

    def _errors(self, ours: Values, theirs: Values, voxels: np.ndarray) -> Metrics:
        """The values are those of `voxels`, which marks rows of the target."""
        metrics: Metrics = {}
        regions = {region: inside[voxels] for region, inside in self._regions.items()}
        for name, truth in theirs.items():
            values = ours[name]
            metrics[Metric(key_of(name, "error"), f"{name} {ERROR}", Section.ERRORS)] = truncated_error(values, truth)
            for rank, error in error_percentiles(values, truth).items():
                title = f"{name} error at the {rank}th percentile, %"
                metrics[Metric(key_of(name, f"error_p{rank}"), title, Section.PERCENTILES)] = error
            for region, inside in regions.items():
                metric = Metric(key_of(name, "error", region), f"{name} {ERROR} in {region}", Section.REGIONAL_ERRORS)
                metrics[metric] = truncated_error(values[inside], truth[inside])
        return metrics

    def _perceptual(self, name: str, ours: np.ndarray, theirs: np.ndarray, mask: np.ndarray) -> Metrics:
        """Each column of `ours` and `theirs` is an image, with a row for each voxel of `mask`."""
        if self._slow.perceptual is None:
            return {}
        brain = Masked(self.scan.scan, mask)
        distances = self._slow.perceptual(_axial_slices(brain, ours), _axial_slices(brain, theirs))
        metric = Metric(key_of(name, "perceptual"), f"{name} perceptual distance", Section.DISTANCES)
        return {metric: float(distances.mean())}

    @cached_property
    def _bs(self) -> list[float]:
        """The b by which each shell is named."""
        return [round(shell.b, -2) for shell in as_signal(self.scan).gradients.shells]

    @cached_property
    def _shell_maps(self) -> Values:
        return shell_maps(as_signal(self.scan), self._bs)

    @cached_property
    def _noddi(self) -> tuple[np.ndarray, Noddi]:
        """Which of the target's rows NODDI is fitted to, and its fit. Fluid has no neurites to describe."""
        tissue = np.flatnonzero(tissues_from_maps(self.scan.maps.values) != TISSUES["csf"])
        sample = np.zeros(np.count_nonzero(self.scan.mask), bool)
        sample[np.random.default_rng(0).permutation(tissue)[:_MOST_NODDI_VOXELS]] = True
        return sample, _noddi_of(as_signal(self.scan), sample)


def _regions(scan: Diffusion | Maps, row: ScanRecord) -> dict[str, np.ndarray]:
    """The rows of each label of the table's regions or, failing that, of each tissue."""
    given = row.regions or row.tissues
    labels = (tissues_from_maps(scan.maps.values) if given is None else read_labels(given, scan)).astype(int)
    names = {} if row.regions else _TISSUE_NAMES
    return {names.get(label, region_name(label)): labels == label for label in np.unique(labels) if label}


def _same_shells(a: Diffusion | Maps, b: Diffusion | Maps) -> bool:
    if not isinstance(a, Diffusion) or not isinstance(b, Diffusion):
        return False
    first, second = ([shell.b for shell in scan.gradients.shells] for scan in (a, b))
    return len(first) == len(second) and np.allclose(first, second, rtol=SAME_SHELL)


def _squared(name: str) -> Metric:
    return Metric(key_of(name, "mse"), f"{name} MSE", Section.SQUARED_ERRORS)


def _squared_errors(ours: Values, theirs: Values) -> Metrics:
    return {_squared(name): squared_error(ours[name], truth) for name, truth in theirs.items()}


def _noddi_of(scan: Diffusion, rows: np.ndarray) -> Noddi:
    return fit_noddi([signal[rows] for signal in scan.attenuation], scan.gradients.shells, scan.tensors[2][rows])


def _spread(size: int, count: int) -> np.ndarray:
    """Up to `count` indices below `size`, each in the middle of an equal part."""
    return np.unique(((np.arange(count) + 0.5) * size / count).astype(int))


def _axial_slices(brain: Masked, rows: np.ndarray) -> np.ndarray:
    """Shape (image, row, column). Slices are spread by the brain's volume, so that none is nearly empty."""
    box = bounding_box(brain.mask)
    heights = np.sort(np.nonzero(brain.mask[box])[2])
    slices = brain.volume(np.clip(rows, 0, 1))[box][:, :, heights[_spread(len(heights), _PERCEPTUAL_SLICES)]]
    return np.moveaxis(slices.reshape(*slices.shape[:2], -1), -1, 0)
