"""Registration by ANTs, in world coordinates: between two visits of one person, and to a template."""

import os
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage

from murd._utils.files import real_path
from murd.dwi.acquisition.gradients import nearest_rotation
from murd.dwi.acquisition.scans import Diffusion, Maps, Masked
from murd.errors import MurdError, warn
from murd.imaging.ants_tools import Registration, Stage, ants_image, register
from murd.scoring.cache import Cache

CACHE_VARIABLE = "MURD_REGISTRATIONS"  # names a folder in which several fits share their registrations
_ALIGNED = 0.25  # voxels; scans that move less than this were registered already, and are not resampled
_LEAST_CORRELATION = 0.5  # two noisy FA maps of one person reach more


@dataclass(frozen=True)
class Guide:
    """The image that registration looks at."""

    voxels: np.ndarray
    affine: np.ndarray

    @classmethod
    def of(cls, maps: dict[str, np.ndarray], cover: np.ndarray, affine: np.ndarray) -> "Guide":
        """From volumes of FA, MD or both. Tracts are bright and fluid is dark."""
        parts = [volume if name == "FA" else 0.5 * np.exp(-volume) for name, volume in maps.items()]
        return cls((cover * (0.1 + sum(parts))).astype(np.float32), affine)

    @classmethod
    def of_scan(cls, maps: Maps, names: list[str]) -> "Guide":
        return cls.of({name: maps.volume(maps.values[name]) for name in names}, maps.mask, maps.scan.affine)

    def for_ants(self) -> Any:
        spacing = np.linalg.norm(self.affine[:3, :3], axis=0)
        origin = self.affine[:3, 3].tolist()
        return ants_image(self.voxels, spacing, origin=origin, direction=nearest_rotation(self.affine))


def register_guides(fixed: Guide, moving: Guide, kind: str) -> Registration:
    """`kind` is the last stage to run: "Rigid", "Affine" or "SyN"."""
    arrays = fixed.voxels, fixed.affine, moving.voxels, moving.affine
    if folder := os.environ.get(CACHE_VARIABLE):
        found = Cache(real_path(folder))(_registration, *arrays, kind=kind)
    else:
        found = _registration(*arrays, kind=kind)
    return Registration(found[:16].reshape(4, 4), *found[16:].reshape(-1, *fixed.voxels.shape, 3))


def _registration(*arrays: np.ndarray, kind: str) -> np.ndarray:
    """The matrix and any warps as one flat array, which the cache can keep."""
    fixed = Guide(*arrays[:2])
    moving = Guide(*arrays[2:])
    thinnest = min(fixed.voxels.shape)
    # Coarse levels need a few voxels along every axis.
    shrink = tuple(min(factor, max(thinnest // 6, 1)) for factor in (4, 2, 1))
    levels = {"aff_iterations": (100, 40, 8), "aff_shrink_factors": shrink, "aff_smoothing_sigmas": (2, 1, 0)}
    stages: list[Stage] = [("Rigid", levels)]
    if kind != "Rigid":
        stages.append(("Affine", levels))
    if kind == "SyN":
        stages.append(("SyNOnly", {"reg_iterations": (30, 15, 4) if thinnest >= 24 else (15, 4)}))
    found = register(fixed.for_ants(), moving.for_ants(), stages)
    parts = [part.ravel() for part in (found.matrix, found.warp, found.inverse_warp) if part is not None]
    return np.concatenate(parts).astype(np.float32)


def sample(volume: np.ndarray, places: np.ndarray, order: int = 1) -> np.ndarray:
    """A volume's channels (its last axis) at voxel coordinates of shape (..., 3)."""
    coordinates = np.moveaxis(places, -1, 0)
    channels = [
        ndimage.map_coordinates(c, coordinates, order=order, mode="nearest") for c in np.moveaxis(volume, -1, 0)
    ]
    return np.stack(channels, -1)


def sample_rows(scan: Masked, rows: np.ndarray, places: np.ndarray, order: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """Rows at other places, and how far each place is inside the mask. The background does not bleed in."""
    nearest = ndimage.distance_transform_edt(~scan.mask, return_distances=False, return_indices=True)
    cover = ndimage.map_coordinates(
        scan.mask.astype(np.float32), np.moveaxis(places, -1, 0), order=1, mode="grid-constant"
    )
    return sample(scan.volume(rows)[tuple(nearest)], places, order), cover


@dataclass(frozen=True)
class Revisit:
    """The way from one scan of a person to the grid of another."""

    fixed: Masked
    places: np.ndarray | None  # of the fixed mask's voxels in the moving scan; None if the two share their voxels
    rotation: np.ndarray  # from the moving world to the fixed one
    mask: np.ndarray  # where both have brain

    @classmethod
    def find(cls, fixed: Maps, moving: Maps) -> "Revisit":
        names = [name for name in fixed.values if name in moving.values]
        guides = Guide.of_scan(fixed, names), Guide.of_scan(moving, names)
        try:
            matrix = register_guides(*guides, "Rigid").matrix
        except MurdError as error:
            raise MurdError(f"{moving.scan.name}: {error}") from error
        voxels = np.argwhere(fixed.mask)
        places = apply_affine(np.linalg.inv(moving.scan.affine) @ matrix @ fixed.scan.affine, voxels)
        same_grid = fixed.mask.shape == moving.mask.shape and np.allclose(
            fixed.scan.affine, moving.scan.affine, atol=0.01
        )
        if same_grid and np.linalg.norm(places - voxels, axis=1).mean() < _ALIGNED:
            return cls(fixed, None, np.eye(3), fixed.mask & moving.mask)
        moved, cover = sample_rows(moving, guides[1].voxels[moving.mask, None], places)
        shared = cover > 0.9
        if shared.mean() < 0.1:
            raise MurdError(f"{fixed.scan.name} and {moving.scan.name} hardly overlap. Check the subject and masks.")
        if not np.corrcoef(moved[shared, 0], guides[0].voxels[fixed.mask][shared])[0, 1] > _LEAST_CORRELATION:
            warn(f"{fixed.scan.name} and {moving.scan.name} align poorly. Check that they show one person.")
        return cls(fixed, places[shared], nearest_rotation(matrix).T, fixed.volume(shared) > 0)

    def carry(self, scan: Masked, rows: np.ndarray) -> np.ndarray:
        """Rows of the moving scan, as rows of `mask`."""
        if self.places is None:
            return scan.volume(rows)[self.mask]
        return sample_rows(scan, rows, self.places, order=3)[0]

    def move(self, scan: Diffusion) -> Diffusion:
        """The moving scan on the fixed grid, its gradients turned with it."""
        data = np.zeros((*self.mask.shape, scan.scan.data.shape[3]), np.float32)
        data[self.mask] = np.maximum(self.carry(scan, scan.scan.data[scan.mask]), 0)
        moved = replace(self.fixed.scan, name=scan.scan.name, data=data)
        return Diffusion(moved, self.mask, scan.gradients.rotated(self.rotation))
