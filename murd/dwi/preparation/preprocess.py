"""What is done to the scans of every site alike: denoising, unringing, choosing shells, and resampling."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
from nibabel.affines import from_matvec

from murd._utils.checks import check_number
from murd._utils.extras import import_extra
from murd.dwi.acquisition.scans import MOST_ATTENUATION, Diffusion, Maps
from murd.dwi.acquisition.shells import at_other_b, can_map
from murd.errors import MurdError
from murd.imaging.grid import Regrid, linear
from murd.imaging.read import read_scan
from murd.imaging.write import on_other_grid

AnyScan = TypeVar("AnyScan", bound=Diffusion | Maps)
SAME_B = 0.005  # a shell this close to the wanted b keeps its own b-values, which moves MD by no more
_SMALLEST_PATCH_RADIUS = 2  # 5×5×5 voxels, as in Veraart et al. (2016)


@dataclass(frozen=True, kw_only=True)
class Preprocessing:
    denoise: bool = False
    unring: bool = False
    grid: str | float = "input"  # or "target", or a voxel size in mm

    def __post_init__(self) -> None:
        for name in ("denoise", "unring"):
            if not isinstance(getattr(self, name), bool):
                raise MurdError(f"{name} must be true or false; received {getattr(self, name)!r}.")
        if self.grid not in ("input", "target"):
            check_number("grid, unless it is input or target,", self.grid, 0.3, 10)

    def added_to(self, other: "Preprocessing") -> "Preprocessing":
        return Preprocessing(
            denoise=self.denoise or other.denoise,
            unring=self.unring or other.unring,
            grid=other.grid if self.grid == "input" else self.grid,
        )


def denoised(scan: Diffusion) -> Diffusion:
    """By DIPY's Marchenko-Pastur PCA, inside the mask."""
    data = scan.scan.data
    radius = _SMALLEST_PATCH_RADIUS
    while (2 * radius + 1) ** 3 <= data.shape[3]:  # a patch needs more voxels than there are volumes
        radius += 1
    if min(data.shape[:3]) <= 2 * radius:
        raise MurdError(f"{scan.scan.name} is under {2 * radius + 1} voxels thick, too thin to denoise.")
    # Where no patch reaches, DIPY divides zero by zero.
    with np.errstate(invalid="ignore"):
        clean = import_extra("dipy.denoise.localpca").mppca(data, mask=scan.mask, patch_radius=radius)
    reached = scan.mask & np.isfinite(clean).all(-1) & clean.any(-1)
    return scan.with_data(np.where(reached[..., None], clean, data).astype(np.float32))


def unringed(scan: Diffusion) -> Diffusion:
    """By DIPY's subvoxel shifts (Kellner et al., 2016), within the slices of the file's third axis."""
    slice_axis = int(scan.scan.orientation[2, 0])
    remove = import_extra("dipy.denoise.gibbs").gibbs_removal
    volumes = [remove(volume.copy(), slice_axis=slice_axis) for volume in np.moveaxis(scan.scan.data, -1, 0)]
    return scan.with_data(np.stack(volumes, -1))


def with_shells(scan: Diffusion, wanted: Mapping[int, float]) -> Diffusion:
    """The b0s and the shells with these indices, each taken to the given b, in and around the mask."""
    gradients = scan.gradients
    new_bvals = gradients.bvals.copy()
    kept = np.zeros(len(new_bvals), bool)
    kept[gradients.b0s] = True
    for index, b in wanted.items():
        shell = gradients.shells[index]
        traces = [n for n in gradients.traces if gradients.nearest_shell(gradients.bvals[n]) == index]
        kept[[*shell.volumes, *traces]] = True
        if abs(shell.b / b - 1) > SAME_B:
            new_bvals[[*shell.volumes, *(n for n in traces if can_map(gradients.bvals[n], b))]] = b
    if kept.all() and np.array_equal(new_bvals, gradients.bvals):
        return scan
    old = gradients.bvals[kept]
    new = new_bvals[kept]
    moved = np.flatnonzero(old != new)
    data = np.compress(kept, scan.scan.data, -1)
    for plane, b0 in zip(data, scan.b0[..., None], strict=True):
        signal = plane[..., moved]
        measured = (signal > 0) & (b0 > 0)
        attenuation = np.minimum(np.divide(signal, b0, out=np.ones_like(signal), where=measured), MOST_ATTENUATION)
        plane[..., moved] = signal * at_other_b(attenuation, old[moved], new[moved]) / attenuation
    return scan.with_data(data, replace(gradients, bvals=new, directions=gradients.directions[kept]))


def at_voxel_size(scan: AnyScan, spacing: np.ndarray) -> AnyScan:
    """The same field of view with other voxels."""
    grid = Regrid.covering(scan.mask.shape, scan.scan.spacing, spacing)
    if (grid.steps == 1).all():
        return scan
    cover = grid.forward(scan.mask, linear)
    mask = cover > 0.5
    if isinstance(scan, Maps):
        # A map ends at its mask, so the zeros around it must not bleed in.
        values = {
            name: grid.forward(scan.volume(rows), linear)[mask] / cover[mask] for name, rows in scan.values.items()
        }
        data = cover
    else:
        data = np.empty((*grid.new_shape, scan.scan.data.shape[3]), np.float32)
        for index in range(data.shape[3]):
            data[..., index] = np.maximum(grid.forward(scan.scan.data[..., index]), 0)
    # One volume is enough to find the new geometry.
    geometry = read_scan(on_other_grid(scan.scan, cover, from_matvec(np.diag(grid.steps), grid.starts)))
    moved = replace(geometry, name=scan.scan.name, data=data)
    if isinstance(scan, Maps):
        return replace(scan, scan=moved, mask=mask, values=values)
    return replace(scan, scan=moved, mask=mask)
