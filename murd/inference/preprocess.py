"""From a scan to what the networks see, and from their answer back to the scan."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from nibabel.affines import from_matvec

from murd.errors import MurdError
from murd.imaging.bias import BiasField, Stages, estimate_bias_field
from murd.imaging.grid import Box, Kernel, Regrid, bounding_box, lanczos, linear, reordered, smooth, wide_lanczos
from murd.imaging.read import Scan, read_scan
from murd.imaging.slices import Stack
from murd.imaging.write import on_other_grid
from murd.inference.inspection.findings import Findings

WHITE_MATTER = 1000.0  # its level in outputs
BRIGHTEST = 6.0  # times white matter; the networks see hot voxels clipped to this
_MARGIN_MM = 5.0
_EDGE_MM = 1.0
_CORE_BLUR = 1.3  # voxels; the core is what stays nearly whole under it
_CORE_REACH = 5  # voxels, beyond which that blur is zero
_FLOOR = 0.1  # of a voxel's intensity is always kept, or other tools would take dark fluid for background
_WITH_SCALP = 1.3  # times the brain's volume; a scan with less signal than this was stripped
_NEIGHBOURS = np.vstack([np.eye(3, dtype=int), -np.eye(3, dtype=int)])
_FEWEST_VOXELS = 500
_LARGEST_MM = 600


@dataclass(frozen=True)
class Anchors:
    """Where a scan's tissues are, and their levels with white matter at 1. A level is None if it is not in view."""

    grey: float | None
    fluid: float | None
    ventricles_ml: float
    maps: np.ndarray  # a few tissues' probabilities, along the first axis
    lesion: np.ndarray | None  # the probability of abnormal tissue, if there is much
    near_lesions: np.ndarray  # where tissue may be mixed with a lesion, if the tissue network marks them
    grid: Regrid  # from the scan to each map


@dataclass(frozen=True, eq=False)
class Corrected:
    """A scan with its bias field removed and white matter at 1, on its own grid."""

    scan: Scan
    mask: np.ndarray
    data: np.ndarray
    box: Box  # the brain and a margin
    level: float  # white matter in the scan's own units
    findings: Findings = Findings()
    anchors: Anchors | None = None  # for the pipelines that use them

    @property
    def anchored(self) -> bool:
        """Whether grey matter's level is known from the anatomy."""
        return self.anchors is not None and self.anchors.grey is not None


def correct(scan: Scan, mask: np.ndarray, stages: Stages) -> Corrected:
    """Estimate the bias field from the brain's histogram, and remove it."""
    box = check_brain(scan, mask)
    return remove_bias(scan, mask, estimate_bias_field(scan.data, mask, box, scan.spacing, stages))


def check_brain(scan: Scan, mask: np.ndarray) -> Box:
    """The brain's box, if it can hold a brain."""
    box = _brain_box(mask, scan.spacing)
    extent = np.array(mask[box].shape) * scan.spacing
    if np.count_nonzero(scan.data[box][mask[box]] > 0) < _FEWEST_VOXELS:
        raise MurdError(f"{scan.name} is all but empty: under {_FEWEST_VOXELS} brain voxels. Check the scan and mask.")
    if not 20 <= extent.max() <= _LARGEST_MM:
        raise MurdError(f"The brain in {scan.name} measures {extent.max():.3g} mm. Check the header's voxel size.")
    return box


def remove_bias(scan: Scan, mask: np.ndarray, bias: BiasField) -> Corrected:
    box = _brain_box(mask, scan.spacing)
    field = bias.field(mask.shape)
    level = float(field[box][mask[box]].mean(dtype=float))
    data = np.divide(scan.data, field, out=field)
    return Corrected(scan, mask, np.maximum(data, 0, out=data), box, level)


@dataclass(frozen=True)
class Prepared:
    """A corrected scan's brain or head, as a stack of slices at a model's voxel size."""

    box: Box  # of the scan
    before: np.ndarray  # the box
    extended: np.ndarray  # the box, as the stack was made from it
    stack: Stack
    grid: Regrid  # from the box to the stack
    axis: int  # of the scan, along which the stack is sliced
    kernel: Kernel

    @property
    def axes(self) -> list[int]:
        """The scan's axes, in the order of the stack's."""
        return [self.axis, *(axis for axis in range(3) if axis != self.axis)]

    def changed(self, change: np.ndarray, detail: float) -> np.ndarray:
        """The box, on the scan's own grid, after a change to `stack`.

        Only the change is resampled, so interpolation blurs nothing. Detail too fine for the stack, which the
        networks never saw and which is mostly noise, is scaled by `detail`. `change` is overwritten.
        """
        for plane, voxels in zip(change, self.stack.voxels, strict=True):
            plane += (1 - detail) * voxels
        turned = reordered(np.moveaxis(change, 0, self.axis), np.float32)
        result = self.grid.back(turned, self.kernel)
        result += self.before
        for plane, extended in zip(result, self.extended, strict=True):  # they stay in the cache
            plane -= (1 - detail) * extended
        return result


def prepare(corrected: Corrected, voxel_mm: float, tone: Callable[[np.ndarray], np.ndarray] = np.asarray) -> Prepared:
    """The brain alone. `tone` is applied to it first."""
    return _prepare(corrected, corrected.box, corrected.mask, voxel_mm, tone, lanczos, _clipped)


def prepare_head(corrected: Corrected, voxel_mm: float, tone: Callable[[np.ndarray], np.ndarray]) -> Prepared:
    """All of the scan that is not empty. `tone` is applied to it first."""
    signal = (corrected.data > 0) | corrected.mask
    stripped = np.count_nonzero(signal) < _WITH_SCALP * np.count_nonzero(corrected.mask)
    box = _brain_box(signal, corrected.scan.spacing)
    return _prepare(corrected, box, signal if stripped else None, voxel_mm, tone, wide_lanczos, _without_hot_voxels)


def _prepare(
    corrected: Corrected,
    box: Box,
    kept: np.ndarray | None,
    voxel_mm: float,
    tone: Callable[[np.ndarray], np.ndarray],
    kernel: Kernel,
    tamed: Callable[[np.ndarray], np.ndarray],
) -> Prepared:
    """If only a part of the scan is `kept`, that is faded outwards."""
    before = tone(corrected.data[box])
    spacing = corrected.scan.spacing
    mask = corrected.mask[box]
    thick, axis, new_spacing = slicing(spacing, voxel_mm)
    grid = Regrid.covering(mask.shape, spacing, new_spacing)
    extended = tamed(before)
    if kept is not None:
        extended = _extend(extended, kept[box], spacing)
    voxels = reordered(np.moveaxis(grid.forward(extended, kernel), axis, 0), np.float32)
    np.maximum(voxels, 0, out=voxels)
    core = _core(np.moveaxis(grid.forward(mask, linear), axis, 0), thick)
    return Prepared(box, before, extended, Stack(voxels, core, thick), grid, axis, kernel)


def _core(cover: np.ndarray, thick: bool) -> np.ndarray:
    """From the share of each voxel that is brain. The rest of a head is left out, to save time."""
    box = bounding_box(cover > 0, [_CORE_REACH] * 3)
    core = np.zeros(cover.shape, bool)
    core[box] = smooth(reordered(cover[box], np.float32), [0 if thick else _CORE_BLUR, _CORE_BLUR, _CORE_BLUR]) > 0.95
    return core


def _clipped(volume: np.ndarray) -> np.ndarray:
    return np.minimum(volume, BRIGHTEST)


def _without_hot_voxels(volume: np.ndarray) -> np.ndarray:
    """Even clipped, one would ring under a filter and whiten a spectrum. It gets its neighbours' median."""
    calm = _clipped(volume)
    hot = np.transpose(np.unravel_index(np.flatnonzero(volume > BRIGHTEST), volume.shape))
    neighbours = np.clip(hot[:, None] + _NEIGHBOURS, 0, np.subtract(volume.shape, 1))
    calm[tuple(hot.T)] = np.median(calm[tuple(neighbours.T)], 0)
    return calm


def on_model_grid(corrected: Corrected, voxel_mm: float) -> Corrected:
    """The whole scan at a model's voxel size."""
    scan = corrected.scan
    box = corrected.box
    grid = Regrid.covering(scan.data.shape, scan.spacing, slicing(scan.spacing, voxel_mm)[2])
    extended = corrected.data.copy()
    extended[box] = _extend(extended[box], corrected.mask[box], scan.spacing)
    mask, signal = (grid.forward(part, linear) > 0.5 for part in (corrected.mask, corrected.data > 0))
    data = np.maximum(np.where(mask, grid.forward(extended), grid.forward(corrected.data)), 0) * signal
    moved = read_scan(on_other_grid(scan, data, from_matvec(np.diag(grid.steps), grid.starts)))
    anchors = corrected.anchors
    if anchors:
        steps = anchors.grid.steps / grid.steps
        starts = (anchors.grid.starts - grid.starts) / grid.steps
        anchors = replace(anchors, grid=Regrid(mask.shape, anchors.grid.new_shape, steps, starts))
    box = _brain_box(mask, moved.spacing)
    return replace(corrected, scan=replace(moved, name=scan.name), mask=mask, data=data, box=box, anchors=anchors)


def slicing(spacing: np.ndarray, voxel_mm: float) -> tuple[bool, int, np.ndarray]:
    """Whether slices are thick, the axis to slice along, and the voxel size to work at."""
    thick = bool(spacing.max() >= 1.9 * max(voxel_mm, np.median(spacing)))
    axis = int(spacing.argmax()) if thick else 2
    return thick, axis, np.where(thick & (np.arange(3) == axis), spacing, voxel_mm)


def _brain_box(mask: np.ndarray, spacing: np.ndarray) -> Box:
    return bounding_box(mask, np.ceil(_MARGIN_MM / spacing).astype(int))


def _extend(data: np.ndarray, mask: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """Fade the brain outwards. Its cut edge would otherwise be sharpened into a halo, and differ with the scalp."""
    sigmas = 1.5 / spacing
    extended, cover = smooth(data * mask, sigmas), smooth(mask, sigmas)
    cover += 0.02
    extended /= cover
    np.copyto(extended, data, where=mask)
    return extended


def compose(corrected: Corrected, brain: np.ndarray) -> np.ndarray:
    """The whole image, from new intensities for the brain's box. The rest follows the brain's tone curve."""
    box = corrected.box
    data = corrected.data
    before, mask = data[box], corrected.mask[box]
    brain = np.maximum(brain, _FLOOR * before)
    stride = max(np.count_nonzero(mask) // 100_000, 1)
    knots, levels = _tone_curve(before[mask][::stride], brain[mask][::stride])
    # A broken line is a sum of ramps. Plane by plane, they stay in the cache. Beyond the last knot the slope is 1.
    bends = np.diff(np.diff(levels) / np.diff(knots), prepend=0, append=1).astype(np.float32)
    result = np.zeros_like(data)
    for plane, toned in zip(data, result, strict=True):
        for knot, bend in zip(knots.astype(np.float32), bends, strict=True):
            toned += bend * np.maximum(plane - knot, 0)
    return blend_in(corrected, result, brain)


def blend_in(corrected: Corrected, whole: np.ndarray, brain: np.ndarray) -> np.ndarray:
    """`whole`, with new intensities for the brain's box faded in at the brain's edge."""
    box = corrected.box
    before, mask = corrected.data[box], corrected.mask[box]
    cover = smooth(mask, _EDGE_MM / corrected.scan.spacing)
    for index, plane in enumerate(whole[box]):  # one at a time, they stay in the cache
        share = np.clip(2.5 * cover[index] - 1.25, 0, 1) * (mask[index] & (before[index] > 0))
        plane += share * (np.maximum(brain[index], _FLOOR * before[index]) - plane)
    return np.maximum(whole, 0, out=whole)


def keep_dark_voxels(corrected: Corrected, box: Box, head: np.ndarray) -> np.ndarray:
    """The whole image, from new intensities for all that is not empty. Only zeros are zero in it."""
    result = np.zeros_like(corrected.data)
    for before, after, plane in zip(corrected.data[box], head, result[box], strict=True):  # they stay in the cache
        np.multiply(np.maximum(after, _FLOOR * before), before > 0, out=plane)
    return result


def _tone_curve(before: np.ndarray, after: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A rising curve from zero that maps the quantiles of `before` to those of `after`."""
    quantiles = (3, 10, 25, 50, 75, 90)
    knots, first = np.unique(np.append(0, np.percentile(before, quantiles)), return_index=True)
    return knots, np.append(0, np.percentile(after, quantiles))[first]
