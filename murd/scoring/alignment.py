"""The same slices of every brain, for FID and KID, which would otherwise measure head pose and cropping.

Each brain is registered to the ICBM152 template by an affine transform. That takes a fraction of a second, and no ANTs.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from nibabel.affines import apply_affine, from_matvec
from scipy import ndimage
from scipy.spatial.transform import Rotation

from murd.imaging.grid import Regrid, bounding_box, gaussian
from murd.imaging.read import read_scan
from murd.imaging.template import TEMPLATE
from murd.metrics.tissue import brain_quantiles, tissue_thresholds

SLICES = 24  # 3 mm apart; closer ones would repeat each other
_SLICE_SHAPE = (160, 192)  # holds the template at 1 mm
_SLICE_RANGE = (0.3, 0.8)  # of the template's height
_ROUGH_MM = 6.0  # the voxel size and the blur of the first registration
_FINE_MM = 3.0  # and of the second
_PITCHES = (-25, 5, 35)  # degrees to start from; heads differ far more in pitch than in roll and yaw
_FAINTEST = 0.02  # the blurred template ends here
_MOST_STEPS = 30  # a bound on the time; a fit that has not converged by then only creeps
_CONVERGED = 0.03  # voxels
_DAMPING = 0.02  # of a Gauss-Newton step, so that a direction which the images leave open is not followed
_BRIGHTNESS = np.array([0, 0.4, 0.7, 1], np.float32)  # drawn from labels, every contrast looks like the template's
_OUTLYING = 0.2  # of a robust fit; a larger difference is no error of pose, but a cropped or unusual part
_DARKEST = 1e-3  # of white matter, so that only what lies outside the mask is zero
_RIM_MM = 2  # of the common mask; masks from different tools disagree there
_LEAST_COVERED = 0.8  # of what most scans cover; one that covers less would cut down everyone's slices


def find_pose(labels: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """The 4×4 matrix from the template's voxels to those of a brain, given as labels 1 (CSF), 2 (GM) and 3 (WM)."""
    brain = _Drawing.of(labels, spacing, _ROUGH_MM)
    template = _template(_ROUGH_MM)
    scale = (brain.voxels.sum() / template.voxels.sum()) ** (1 / 3) / spacing
    fits = []
    for pitch in _PITCHES:
        linear = scale[:, None] * Rotation.from_euler("x", pitch, degrees=True).as_matrix()
        fits.append(_register(template, brain, from_matvec(linear, brain.centre - linear @ template.centre)))
    rough, _ = min(fits, key=lambda fit: fit[1])
    return _register(_template(_FINE_MM), _Drawing.of(labels, spacing, _FINE_MM), rough)[0]


def aligned_slices(brain: np.ndarray, mask: np.ndarray, pose: np.ndarray) -> np.ndarray:
    """A brain's axial slices in the template's space, at 1 mm, and zero outside its mask."""
    points = np.moveaxis(apply_affine(pose, _slice_points()), -1, 0)
    inside = ndimage.map_coordinates(mask.astype(np.uint8), points, order=0) > 0
    slices = np.zeros(inside.shape, np.float32)
    # Linear interpolation would blur and denoise, by an amount that depends on the pose.
    slices[inside] = ndimage.map_coordinates(brain, points[:, inside], order=3, mode="mirror")
    return (np.maximum(slices, _DARKEST) * inside).astype(np.float16)


def common_mask(covered: Sequence[np.ndarray]) -> tuple[np.ndarray, list[bool]]:
    """The part of the aligned slices that all scans cover, and which scans those are: all but the badly cropped."""
    usual = sum(mask.astype(np.uint16) for mask in covered) > len(covered) / 2
    whole = [bool(np.count_nonzero(mask & usual) >= _LEAST_COVERED * np.count_nonzero(usual)) for mask in covered]
    common = functools.reduce(np.logical_and, (m for m, used in zip(covered, whole, strict=True) if used), usual)
    within_slices = ndimage.generate_binary_structure(2, 1)[None]
    common = ndimage.binary_fill_holes(common, within_slices)
    return ndimage.binary_erosion(common, within_slices, _RIM_MM), whole


def masked_alike(slices: np.ndarray, mask: np.ndarray, brightest: float) -> np.ndarray:
    """The aligned slices that the common mask reaches, within it and between 0 and 1, as an extractor takes them."""
    return np.clip((slices * mask)[mask.any((1, 2))] / brightest, 0, 1)


@functools.cache
def _template_labels() -> np.ndarray:
    template = read_scan(TEMPLATE).data
    template = template[bounding_box(template > 0)]
    thresholds = tissue_thresholds(brain_quantiles(template, template > 0))
    return (template > 0) * (1 + np.digitize(template, thresholds)).astype(np.uint8)


@functools.cache
def _slice_points() -> np.ndarray:
    """The template's voxel at each pixel, with shape (slice, row, column, 3)."""
    *sides, height = _template_labels().shape
    rows, columns = (np.arange(size) + (side - size) / 2 for size, side in zip(_SLICE_SHAPE, sides, strict=True))
    z, x, y = np.meshgrid(np.linspace(*_SLICE_RANGE, SLICES) * height, rows, columns, indexing="ij")
    return np.stack([x, y, z], -1)


@dataclass(frozen=True)
class _Drawing:
    """A brain's tissues, blurred and on a coarse grid."""

    voxels: np.ndarray
    to_labels: np.ndarray  # the matrix from these voxels to those of the labels
    ends: np.ndarray  # the least and the greatest voxel of the labelled brain, along each axis

    @classmethod
    def of(cls, labels: np.ndarray, spacing: np.ndarray, voxel_mm: float) -> "_Drawing":
        margins = np.ceil(2 * voxel_mm / spacing).astype(int)
        shape = np.round((labels.shape + 2 * margins) * spacing / voxel_mm).astype(int)
        grid = Regrid.centred([n + 2 for n in labels.shape], shape, voxel_mm / spacing, np.add(labels.shape, 1) / 2)
        voxels = grid.forward(_BRIGHTNESS[np.pad(labels, 1)], gaussian)
        ends = np.array([(span.start, span.stop - 1) for span in bounding_box(labels > 0)]).T
        return cls(voxels, from_matvec(np.diag(grid.steps), grid.starts - 1), ends)

    @property
    def centre(self) -> np.ndarray:
        return apply_affine(self.to_labels, ndimage.center_of_mass(self.voxels))


@functools.cache
def _template(voxel_mm: float) -> _Drawing:
    return _Drawing.of(_template_labels(), np.ones(3), voxel_mm)


def _register(fixed: _Drawing, moving: _Drawing, pose: np.ndarray) -> tuple[np.ndarray, float]:
    """A better pose and its misfit, by inverse compositional Gauss-Newton steps (Baker and Matthews, 2004)."""
    used = fixed.voxels > _FAINTEST
    centre = np.argwhere(used).mean(0)
    points = np.column_stack([np.argwhere(used) - centre, np.ones(np.count_nonzero(used))])
    gradient = np.stack(np.gradient(fixed.voxels), -1)[used]
    jacobian = (gradient[:, :, None] * points[:, None, :]).reshape(len(points), 12)
    to_fixed = fixed.to_labels @ from_matvec(np.eye(3), centre)
    matrix = pose @ to_fixed
    for _ in range(_MOST_STEPS):
        places = points @ matrix[:3].T
        found = ndimage.map_coordinates(moving.voxels, apply_affine(np.linalg.inv(moving.to_labels), places).T, order=1)
        error = found - fixed.voxels[used]
        # Beyond the brain's ends, the scan may have been cropped.
        seen = ((places >= moving.ends[0]) & (places <= moving.ends[1])).all(1)
        weighted = jacobian.T * (seen / (1 + (error / _OUTLYING) ** 2) ** 2)
        curvature = weighted @ jacobian
        step = np.linalg.lstsq(curvature + _DAMPING * np.diag(np.diag(curvature)), weighted @ error)[0].reshape(3, 4)
        matrix = matrix @ np.linalg.inv(np.eye(4) + np.vstack([step, np.zeros(4)]))
        if np.abs(step @ points.T).max() < _CONVERGED:
            break
    return matrix @ np.linalg.inv(to_fixed), float(np.mean(np.minimum(np.abs(error), _OUTLYING)))
