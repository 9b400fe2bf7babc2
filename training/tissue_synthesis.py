"""Simulated scans with known tissues: a labelled T1w head in a random pose, contrast and state of health."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from random_shapes import (
    Random,
    Shape,
    blob,
    random_field,
    somewhere,
    squared_distance,
    white_matter_lesions,
    white_noise,
)
from scipy import ndimage
from scipy.spatial.transform import Rotation

from murd.imaging.grid import Regrid, linear, smooth
from murd.imaging.mask import VIEW_VOXEL_MM, read_mask
from murd.imaging.read import read_scan
from murd.imaging.tissues import Tissue
from murd.tables.scans import ScanRecord

UNLABELLED = 255  # brain, in a head that has only a mask
HEALTHY = 254  # the same, where the head has a mask of its lesions too
_STEPS = 64  # of a stored byte, per white-matter level
_DEPTH_STEPS = 4  # of a stored byte, per millimetre
_FLUIDS = [Tissue.FLUID, Tissue.VENTRICLES]
_WHITES = [Tissue.WHITE_MATTER, Tissue.CEREBELLAR_WHITE_MATTER, Tissue.BRAINSTEM]
# Where each class lies between cortex (0) and white matter (1), at the least and at the most.
_WHITENESS = {
    Tissue.CAUDATE: (-0.1, 0.5),
    Tissue.PUTAMEN: (0.05, 0.7),
    Tissue.PALLIDUM: (0.6, 1.2),
    Tissue.THALAMUS: (0.35, 0.85),
    Tissue.HIPPOCAMPUS: (-0.15, 0.25),
    Tissue.CEREBELLAR_CORTEX: (-0.1, 0.4),
    Tissue.CEREBELLAR_WHITE_MATTER: (0.8, 1.1),
    Tissue.BRAINSTEM: (0.7, 1.1),
}
# Each contrast's share, and its ranges of fluid and cortex with white matter at 1.
_CONTRASTS = {
    "t1w": (0.48, (0.03, 0.5), (0.42, 0.9)),
    "flat t1w": (0.07, (0.25, 0.75), (0.85, 1.0)),
    "t2w": (0.17, (1.6, 4.0), (1.12, 1.7)),
    "flair": (0.14, (0.03, 0.5), (1.08, 1.55)),
    "pd": (0.06, (0.9, 1.6), (1.08, 1.4)),
    "any": (0.08, (0.05, 2.5), (0.3, 2.0)),
}
# How much brighter than white matter each class is in FLAIR, in units of the cortex's step.
_FLAIR_STEPS = {
    Tissue.CAUDATE: (0.5, 1.4),
    Tissue.PUTAMEN: (0.2, 0.9),
    Tissue.PALLIDUM: (-0.2, 0.3),
    Tissue.THALAMUS: (0.0, 0.8),
    Tissue.HIPPOCAMPUS: (0.9, 1.8),
    Tissue.CEREBELLAR_CORTEX: (0.5, 1.2),
    Tissue.CEREBELLAR_WHITE_MATTER: (-0.1, 0.5),
    Tissue.BRAINSTEM: (-0.1, 0.6),
}
_LESION_SHARE = 0.35  # of a voxel makes it abnormal; less than half, since its rim must not pass for white matter


@dataclass(frozen=True)
class Head:
    """At 1 mm, so that the nearest voxel will do for any pose."""

    voxels: np.ndarray  # four bytes each: intensity without bias, label, depth in the brain, and nothing
    levels: np.ndarray | None  # each class's typical intensity, if it has labels
    centre: np.ndarray
    inward: np.ndarray  # at 4 mm, per axis: the way to the ventricles


def load_head(row: ScanRecord, lesions: Path | None = None) -> Head:
    """A head without a mask must be stripped."""
    scan = read_scan(row.path)
    grid = Regrid.covering(scan.data.shape, scan.spacing, 1.0)
    mask = read_mask(row.mask, scan) if row.mask else ndimage.binary_fill_holes(scan.data > 0)
    if row.regions is None:
        image = scan.data / np.percentile(scan.data[mask], 40)
        levels = None
        labels = (HEALTHY if lesions else UNLABELLED) * (grid.forward(mask, linear) > 0.5)
        if lesions:
            labels[grid.forward(read_scan(lesions).data, linear) > 0.5] = Tissue.ABNORMAL
    else:
        coarse = read_scan(row.regions).data.round().astype(np.uint8)
        image = _without_bias(scan.data, coarse)
        levels = np.array([np.median(image[coarse == tissue]) for tissue in list(Tissue)[:-1]], np.float32)
        labels, best = np.zeros(grid.new_shape, np.uint8), np.zeros(grid.new_shape, np.float32)
        for tissue in Tissue:
            share = grid.forward(coarse == tissue)
            labels[share > best] = tissue
            best = np.maximum(best, share)
    brain = labels[::2, ::2, ::2] > 0
    depth = 2 * np.where(
        brain, ndimage.distance_transform_edt(brain) - 0.5, 0.5 - ndimage.distance_transform_edt(~brain)
    )
    depth = Regrid(labels.shape, depth.shape, np.full(3, 2.0), np.zeros(3)).back(depth, linear)
    parts = grid.forward(image) * _STEPS, labels, 128 + _DEPTH_STEPS * depth, np.zeros_like(labels)
    voxels = np.stack([np.clip(np.round(part), 0, 255).astype(np.uint8) for part in parts], -1)
    voxels = np.pad(voxels, [(1, 1)] * 3 + [(0, 0)])
    ventricles = smooth(labels == Tissue.VENTRICLES, [7] * 3)[::4, ::4, ::4]
    inward = np.stack(np.gradient(np.sqrt(ventricles + 0.01)))
    inward /= max(np.abs(inward).max(), 1e-3)
    return Head(voxels.view(np.uint32)[..., 0], levels, 2 * np.argwhere(brain).mean(0), inward)


def _without_bias(image: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """With white matter near 1 throughout."""
    white = ndimage.binary_erosion(np.isin(labels, _WHITES))
    total, cover = smooth(image * white, [6] * 3), smooth(white, [6] * 3)
    return image * (cover + 1e-3) / (total + 1e-3 * np.median(image[white]))


def synthesise(
    head: Head, shape: Shape, rng: Random, deep_lesion: bool = False, flair: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """A view at the tissue network's voxel size, and its labels.

    With `deep_lesion`, there is a large lesion beside the ventricles, where it is easily taken for them. With
    `flair`, it is a FLAIR scan as clinics make them, with little contrast and mostly with lesions in white matter.
    """
    real, labels, depth = _pose(head, shape, rng)
    acquired = real > 0
    view = real ** np.float32(rng.uniform(0.7, 1.4))
    if rng.random() < 0.6:  # scalp, fat and muscle, as another sequence shows them
        scalp = _curve(
            real,
            [0, 0.2, 0.55, 1, 2, 4],
            [0, rng.uniform(0.05, 0.3), *rng.uniform(0.2, 1.6, 2), *rng.uniform(0.3, 3, 2)],
        )
        view += np.clip(-depth / 2, 0, 1) * (scalp - view)
    if head.levels is not None and flair:
        view = _as_flair(view, real, labels, depth, head.levels, rng)
    elif head.levels is not None:
        view, fluid = _new_contrast(view, real, labels, depth, head.levels, rng)
        if deep_lesion or rng.random() < 0.4:
            _add_lesions(view, labels, depth, fluid, rng, deep_lesion)
    view = _acquire(view, real, depth, rng)
    if rng.random() < 0.7:
        view *= acquired | (labels > 0)
    if rng.random() < 0.4:  # stripped, tightly or loosely
        kept = depth + rng.uniform(-1.5, 3) + rng.uniform(0, 1.5) * random_field(shape, 10, rng)
        view *= np.clip(kept / 2 + 0.5, 0, 1)
        labels *= kept > 0
    if rng.random() < 0.25:
        covered = _partial_coverage(shape, rng)
        view, labels = view * covered, labels * covered
    return view, labels


def synthesise_extreme(head: Head, shape: Shape, rng: Random) -> tuple[np.ndarray, np.ndarray]:
    """As `synthesise`, for what a network that knows only ordinary heads takes for brain, though it is not."""
    kind = rng.choice(["flat", "grey air", "neck", "object"], p=(0.35, 0.2, 0.2, 0.25))
    if kind == "object":
        return _object(shape, rng), np.zeros(shape, np.uint8)
    if kind == "neck":
        head = replace(head, centre=head.centre - (0, 0, rng.uniform(60, 130)))
    real, labels, depth = _pose(head, shape, rng)
    view = real
    if kind == "neck":
        top = np.flatnonzero(labels.any((0, 1)))[:1].sum() + rng.integers(-5, 8)
        covered = np.arange(shape[2]) < max(top, 20)
        view, labels = real * covered, labels * covered
    elif kind == "flat":  # every soft tissue is alike, as in a spin echo after contrast
        knee = rng.uniform(0.35, 0.7)
        view = _curve(real, [0, knee / 2, knee, 1.3, 4], [0, rng.uniform(0.35, 0.7), rng.uniform(0.85, 1), 1, 4])
        vessels = (np.abs(random_field(shape, 24, rng)) < rng.uniform(0, 0.25)) & (real < rng.uniform(0.4, 0.7))
        view += np.float32(rng.uniform(0.2, 1)) * vessels * (labels > 0)
    else:  # as in a real-valued inversion recovery, whose zero lies between the tissues
        view = np.where((real > rng.uniform(0.1, 0.25)) | (labels > 0), real, np.float32(rng.uniform(0.3, 0.8)))
    return _acquire(view, real, depth, rng), labels


def _object(shape: Shape, rng: Random) -> np.ndarray:
    """Noise, or nested blobs of any brightness."""
    field = random_field(shape, int(rng.integers(3, 30)), rng)
    count = rng.integers(2, 7)
    view = np.interp(field, np.linspace(-1.5, 1.5, count), rng.uniform(0.1, 1, count)).astype(np.float32)
    if rng.random() < 0.3:
        view = 0.5 + np.float32(rng.uniform(0, 0.3)) * view
    view = np.abs(view + np.float32(0.3 * rng.random() ** 3) * white_noise(shape, rng))
    if rng.random() < 0.7:
        view *= blob(shape, np.array(shape) / 2, rng.uniform(22, 48, 3), rng)
    return view + np.float32(rng.choice([0, 0.03])) * np.abs(white_noise(shape, rng))


def _pose(head: Head, shape: Shape, rng: Random) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Intensity, labels and depth in millimetres of the head, turned, stretched, warped and shifted."""
    turn = Rotation.from_euler("xyz", rng.normal(0, (12, 5, 6)), degrees=True).as_matrix()
    matrix = turn @ (np.diag(rng.uniform(0.86, 1.2) * rng.uniform(0.93, 1.07, 3)) + rng.normal(0, 0.025, (3, 3)))
    matrix[:, 0] *= rng.choice([-1, 1])
    coarse = Regrid.covering(shape, np.ones(3), 4.0)
    places = np.stack(np.meshgrid(*(coarse.positions(a) - shape[a] / 2 for a in range(3)), indexing="ij"))
    places = np.tensordot(VIEW_VOXEL_MM * matrix, places, 1) + (head.centre + rng.normal(0, 7, 3))[:, None, None, None]
    places += rng.uniform(0, 2.5) * np.stack([random_field(coarse.new_shape, 7, rng) for _ in range(3)])
    if rng.random() < 0.25:  # larger ventricles, which push their neighbours away
        push = rng.uniform(1, 6)
        places += push * np.stack([ndimage.map_coordinates(axis, places / 4, order=1) for axis in head.inward])
    index = np.zeros(shape, np.int32)
    for axis, size in zip(places, head.voxels.shape, strict=True):
        index = index * size + np.clip(coarse.back(axis, linear) + 1.5, 0, size - 1).astype(np.int32)
    index[[0, -1]] = index[:, [0, -1]] = index[:, :, [0, -1]] = 0  # beyond the coarse grid
    image, labels, depth, _ = np.moveaxis(head.voxels.take(index).view(np.uint8).reshape(*shape, 4), -1, 0)
    return image / np.float32(_STEPS), labels.copy(), (depth - np.float32(128)) / _DEPTH_STEPS


def _new_contrast(
    view: np.ndarray, real: np.ndarray, labels: np.ndarray, depth: np.ndarray, known: np.ndarray, rng: Random
) -> tuple[np.ndarray, float]:
    """The brain with new levels for its tissues, and the level of fluid."""
    if rng.random() < 0.12:
        return view, float(known[Tissue.VENTRICLES])  # as scanned
    contrast = rng.choice(list(_CONTRASTS), p=[share for share, *_ in _CONTRASTS.values()])
    fluid, cortex = (rng.uniform(*span) for span in _CONTRASTS[contrast][1:])
    if contrast == "t1w":
        fluid *= cortex
    levels = np.array(
        [fluid, fluid, fluid, cortex, 1] + [cortex + (1 - cortex) * rng.uniform(*s) for s in _WHITENESS.values()]
    )
    if contrast in ("t2w", "flair", "any"):  # iron darkens these
        levels[[Tissue.PUTAMEN, Tissue.PALLIDUM]] *= 1 - rng.uniform(0, 1) * np.array([0.15, 0.35])
    # The real intensities carry partial volumes and texture, which labels at 2 mm have lost.
    knots = [
        0,
        rng.uniform(0.9, 1.25) * known[Tissue.VENTRICLES],
        known[Tissue.CORTEX],
        known[Tissue.WHITE_MATTER],
        1.15,
        4,
    ]
    flat_white = 1 + (1 - cortex) * rng.uniform(0, 0.6)
    values = [fluid * (1 if fluid > 1 else rng.random()), fluid, cortex, 1, flat_white, flat_white]
    offsets = levels - np.interp(known, knots, values)
    offsets[: Tissue.CAUDATE] = 0
    painted = rng.choice([0, rng.random(), 1], p=(0.4, 0.45, 0.15))
    by_label = smooth(
        (painted * levels + (1 - painted) * offsets).astype(np.float32)[labels], [rng.uniform(0.4, 0.65)] * 3
    )
    brain = by_label + np.float32(1 - painted) * _curve(real, knots, values)
    if "t1w" in contrast and rng.random() < (0.6 if contrast == "flat t1w" else 0.1):  # enhancing vessels
        vessels = (np.abs(random_field(real.shape, 24, rng)) < rng.uniform(0.05, 0.25)) & (labels != Tissue.VENTRICLES)
        brain += np.float32(rng.uniform(0.3, 1.3)) * (vessels & (real < 0.55))
    # Bright fluid shows beyond the labelled brain too.
    rim = rng.uniform(0, 2.5) * (1 + 0.6 * random_field(real.shape, 8, rng)) if fluid > 1 else 0
    return view + np.clip((depth + rim) / 2 + 0.5, 0, 1) * (brain - view), fluid


def _as_flair(
    view: np.ndarray, real: np.ndarray, labels: np.ndarray, depth: np.ndarray, known: np.ndarray, rng: Random
) -> np.ndarray:
    """Its lesions are entered into `labels`."""
    shape = real.shape
    fluid, step = rng.uniform(0.02, 0.5), rng.uniform(0.2, 0.75) ** 2 + 0.03
    darkest, cortex, white = known[[Tissue.VENTRICLES, Tissue.CORTEX, Tissue.WHITE_MATTER]]
    # The cortex is as bright as it gets from here on. Fluid that is barely mixed with it hardly shows.
    pure = darkest + rng.uniform(0.55, 1.15) * (cortex - darkest)
    knots = [0, darkest, pure, max(pure, cortex) + 0.01, white, 1.15, 4]
    values = [fluid * rng.random(), fluid, 1 + step, 1 + step, 1, *[1 - step * rng.uniform(0, 0.6)] * 2]
    offsets = np.zeros(len(known), np.float32)
    for tissue, span in _FLAIR_STEPS.items():
        offsets[tissue] = 1 + step * rng.uniform(*span) - np.interp(known[tissue], knots, values)
    offsets[[Tissue.PUTAMEN, Tissue.PALLIDUM]] -= rng.random() * np.array([0.12, 0.3])  # iron
    brain = _curve(real, knots, values) + smooth(offsets[labels], [0.6] * 3)
    brain *= 1 + np.float32(rng.uniform(0, 0.05)) * random_field(shape, 14, rng)
    ventricles = labels == Tissue.VENTRICLES
    lining = smooth(ventricles, [0.8] * 3) * ~ventricles * np.maximum(1 + random_field(shape, 16, rng), 0)
    brain += np.float32(rng.uniform(0, 0.6)) * lining
    if rng.random() < 0.85:
        deep_white = np.isin(labels, _WHITES) & (depth > rng.uniform(5, 14))
        amount = white_matter_lesions(deep_white, ventricles, VIEW_VOXEL_MM, 100 * rng.random() ** 2.5, rng)
        brightness = (0.12 + step) * rng.uniform(0.9, 2.6) * np.exp(0.25 * random_field(shape, 20, rng))
        brain += amount * (1 + brightness - brain)
        labels[deep_white & (amount > _LESION_SHARE)] = Tissue.ABNORMAL
    view = view + np.clip(depth / 2 + 0.5, 0, 1) * (brain - view)
    if rng.random() < 0.15:
        _add_lesions(view, labels, depth, fluid, rng, deep=True)
    return view


def _add_lesions(
    view: np.ndarray, labels: np.ndarray, depth: np.ndarray, fluid: float, rng: Random, deep: bool
) -> None:
    """In place: a mass, oedema, a cavity, huge ventricles, or plaques in white matter."""
    shares = (0.15, 0.35, 0.25, 0.25, 0) if deep else (0.27, 0.2, 0.18, 0.15, 0.2)
    kind = rng.choice(["mass", "oedema", "cavity", "ventricles", "plaques"], p=shares)
    inside = (labels > 0) & (depth > rng.uniform(0, 6))
    label = Tissue.ABNORMAL
    level = fluid
    if kind == "plaques":
        region = (
            (random_field(view.shape, 20, rng) > rng.uniform(0.9, 1.7)) & (labels == Tissue.WHITE_MATTER) & (depth > 14)
        )
        level = rng.uniform(0.4, 0.7) if rng.random() < 0.5 else rng.uniform(1.5, 2.2)
    elif kind == "ventricles":
        middle = somewhere(labels == Tissue.VENTRICLES, None)
        radii = rng.uniform(0.5, 1.1) * np.array([12, 30, 14])
        sides = [middle + (side * 0.85 * radii[0], 0, rng.uniform(0, 6)) for side in (-1, 1)]
        region = blob(view.shape, sides[0], radii, rng) | blob(view.shape, sides[1], radii, rng)
        label = Tissue.VENTRICLES
    else:
        radii = rng.uniform(10 if deep else 4, 19) * rng.uniform(0.75, 1.25, 3)
        region = blob(view.shape, somewhere(depth > (22 if deep else 12), rng), radii, rng)
        if kind == "mass":
            level = rng.uniform(1.3, 2.6) if rng.random() < 0.7 else rng.uniform(0.3, 0.7)
        elif kind == "oedema":
            level = rng.uniform(0.6, 0.86) if rng.random() < 0.65 else rng.uniform(1.25, 1.9)
            if rng.random() < 0.4:
                region &= labels == Tissue.WHITE_MATTER
    region &= inside
    texture = 1 + rng.choice([0, rng.uniform(0, 0.3)]) * (kind in ("mass", "oedema")) * random_field(
        view.shape, 20, rng
    )
    view += smooth(region, [rng.uniform(0.35, 0.8)] * 3) * (np.float32(level) * texture - view)
    labels[region] = label


def _acquire(view: np.ndarray, real: np.ndarray, depth: np.ndarray, rng: Random) -> np.ndarray:
    """Bias, blur, thick slices, noise and the look of air."""
    shape = view.shape
    view = np.maximum(view, 0) * np.exp(
        np.float32(rng.choice([0.1, 0.25, 0.55]) * rng.random()) * random_field(shape, int(rng.integers(3, 7)), rng)
    )
    if rng.random() < 0.12:  # a bright centre, as at 7 T
        view *= 1 + np.float32(rng.uniform(0.5, 3)) * np.exp(
            -squared_distance(shape, somewhere(depth > 20, None), [rng.uniform(25, 40)] * 3)
        )
    if rng.random() < 0.12:  # a ratio of two images, as MP2RAGE is: air and bone are bright noise
        air = np.clip((rng.uniform(0.12, 0.3) - real) / 0.1, 0, 1) * (depth < -1)
        level = np.median(view[::3, ::3, ::3][depth[::3, ::3, ::3] > 0])
        view += air * (
            level * np.float32(rng.uniform(0.5, 1)) * (1 + np.float32(rng.uniform(0.05, 0.6)) * white_noise(shape, rng))
            - view
        )
    view = smooth(view, [rng.uniform(0, 0.6)] * 3)
    view = np.abs(view + np.float32(0.08 * rng.random() ** 2) * white_noise(shape, rng))
    if rng.random() < 0.25:
        thick = Regrid.covering(
            shape, np.ones(3), np.roll([rng.uniform(1.5, 3.2), 1, 1], rng.choice(3, p=(0.15, 0.15, 0.7)))
        )
        view = thick.back(thick.forward(view, linear), linear)
    return view


def _curve(values: np.ndarray, knots: list, levels: list) -> np.ndarray:
    """A broken line, by a table of the 256 values that a stored head can have."""
    return np.interp(np.arange(256) / _STEPS, knots, levels).astype(np.float32)[(values * _STEPS).astype(np.uint8)]


def _partial_coverage(shape: Shape, rng: Random) -> np.ndarray:
    axis = rng.choice(3, p=(0.15, 0.15, 0.7))
    place = np.linspace(0, 1, shape[axis])
    covered = (place >= rng.uniform(0, 0.42)) & (place <= rng.uniform(0.68, 1.2))
    return covered.reshape(np.roll([-1, 1, 1], axis))
