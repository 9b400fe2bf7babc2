"""A study's template, the ways to and from it, and ratios within it that stay tame at the brain's edge."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import nibabel as nib
import numpy as np
from nibabel.affines import apply_affine, from_matvec

from murd._utils.workers import Pool
from murd.dwi.acquisition.scans import MAP_NAMES, MD_UNIT, Maps
from murd.dwi.preparation.protocol import Protocol
from murd.dwi.preparation.registration import Guide, register_guides, sample, sample_rows
from murd.errors import MurdError, collect_warnings
from murd.imaging.ants_tools import Registration
from murd.imaging.grid import bounding_box, smooth
from murd.imaging.write import OUTPUT_MARK, write_image
from murd.tables.scans import ScanRecord

Arrays = dict[str, np.ndarray]
Moved = tuple[np.ndarray, np.ndarray]  # a scan's channels in the template, and its cover
_MOST_VOXELS = 96**3  # scale maps are smooth, so a finer template would only cost time
_SHAPING_SCANS = 8  # more hardly change the mean shape
_MARGIN = 4  # voxels
_SMOOTHING_MM = 3.0  # about what registration leaves unmatched
_WIDEST_RATIO = 3.0  # no scanner does more; beyond it lies a fault of the mask


@dataclass(frozen=True)
class Template:
    maps: Arrays  # mean FA and MD
    cover: np.ndarray  # the share of scans that have brain in each voxel
    affine: np.ndarray
    differences: Arrays = field(default_factory=dict)  # of each map: the source site's mean minus the target's

    @classmethod
    def build(cls, rows: Sequence[ScanRecord], protocol: Protocol, pool: Pool) -> "Template":
        """The mean of up to eight scans, registered to the last of `rows`, and then warped to that mean."""
        with collect_warnings():  # the caller reads this scan again
            template = cls._around(protocol.read_plain(rows[-1]).maps, protocol.maps)
        chosen = [(row,) for row in rows[:: math.ceil(len(rows) / _SHAPING_SCANS)]]
        for kind in ("Affine", "SyN"):
            moved = pool.map(partial(_maps_in, template, protocol, kind), chosen, "Building the template")
            means, cover = weighted_mean(moved)
            template = cls(_by_name(protocol.maps, means), cover, template.affine)
        return template

    @classmethod
    def _around(cls, maps: Maps, names: list[str]) -> "Template":
        box = bounding_box(maps.mask)
        start = np.array([span.start for span in box])
        size = np.array(maps.mask[box].shape)
        step = max((size.prod() / _MOST_VOXELS) ** (1 / 3), 1)
        to_scan = from_matvec(step * np.eye(3), start - _MARGIN * step)
        places = apply_affine(to_scan, _voxels(np.ceil(size / step).astype(int) + 2 * _MARGIN))
        values, cover = sample_rows(maps, maps.rows(names), places)
        return cls(_by_name(names, values), cover, maps.scan.affine @ to_scan)

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "Template":
        maps, differences = (
            {name: arrays[f"{part}/{name}"] for name in MAP_NAMES if f"{part}/{name}" in arrays}
            for part in ("template", "difference")
        )
        return cls(maps, arrays["template/cover"], arrays["template/affine"], differences)

    def arrays(self) -> Arrays:
        own = self.maps | {"cover": self.cover, "affine": self.affine}
        arrays = {f"template/{name}": array for name, array in own.items()}
        return arrays | {f"difference/{name}": array for name, array in self.differences.items()}

    def with_differences(self, sources: Sequence[Moved], targets: Sequence[Moved]) -> "Template":
        """From each site's maps in this template."""
        source, source_cover = weighted_mean(sources)
        target, target_cover = weighted_mean(targets)
        both = np.minimum(source_cover, target_cover) > 0.5
        return replace(self, differences=_by_name(list(self.maps), (source - target) * both[..., None]))

    def volumes(self) -> Arrays:
        """What there is to look at, under names that suit a file. Diffusivities are in mm²/s."""
        brain = self.cover > 0.5
        return {
            f"{part}_{name}": volume * brain * (1 if name == "FA" else MD_UNIT)
            for part, maps in (("template", self.maps), ("difference", self.differences))
            for name, volume in maps.items()
        }

    def write(self, volumes: Arrays, folder: Path) -> None:
        """Write volumes of this template as NIfTI files."""
        for name, volume in volumes.items():
            image = nib.Nifti1Image(volume.astype(np.float32), self.affine)
            image.header.set_xyzt_units("mm")
            image.header["descrip"] = OUTPUT_MARK
            write_image(image, folder / f"{name}.nii.gz")

    def meet(self, maps: Maps, kind: str = "SyN") -> "Warp":
        names = [name for name in self.maps if name in maps.values]
        own = Guide.of({name: self.maps[name] for name in names}, self.cover, self.affine)
        try:
            return Warp(self, maps, register_guides(own, Guide.of_scan(maps, names), kind))
        except MurdError as error:
            raise MurdError(f"{maps.scan.name}: {error}") from error

    def site_ratio(self, sources: Sequence[Moved], targets: Sequence[Moved]) -> np.ndarray:
        """The target site's mean over the source site's, per channel."""
        source, source_cover = weighted_mean(sources)
        target, target_cover = weighted_mean(targets)
        return self.ratio(target, source, np.minimum(source_cover, target_cover) ** 2)

    def ratio(self, above: np.ndarray, below: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """`above / below` per channel. Where `weight` fades, wider surroundings and then the whole brain take over."""
        sigmas = _SMOOTHING_MM / np.linalg.norm(self.affine[:3, :3], axis=0)

        def settled(channel: np.ndarray) -> np.ndarray:
            weighted = channel * weight
            return smooth(weighted, sigmas) + 0.05 * smooth(weighted, 4 * sigmas) + 1e-3 * weighted.mean() + 1e-12

        ratios = [settled(above[..., n]) / settled(below[..., n]) for n in range(above.shape[-1])]
        return np.clip(np.stack(ratios, -1), 1 / _WIDEST_RATIO, _WIDEST_RATIO)


@dataclass(frozen=True)
class Warp:
    template: Template
    scan: Maps
    registration: Registration

    def to_template(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The scan's rows as a volume of the template, and how far each voxel is inside the scan's mask."""
        world = apply_affine(self.template.affine, _voxels(self.template.cover.shape))
        if self.registration.warp is not None:
            world += self.registration.warp
        to_voxels = np.linalg.inv(self.scan.scan.affine) @ self.registration.matrix
        return sample_rows(self.scan, rows, apply_affine(to_voxels, world))

    def to_scan(self, volume: np.ndarray) -> np.ndarray:
        """A volume of the template, with channels, as rows of the scan."""
        to_world = np.linalg.inv(self.registration.matrix) @ self.scan.scan.affine
        world = apply_affine(to_world, np.argwhere(self.scan.mask))
        to_voxels = np.linalg.inv(self.template.affine)
        if self.registration.inverse_warp is not None:
            world += sample(self.registration.inverse_warp, apply_affine(to_voxels, world))
        return sample(volume, apply_affine(to_voxels, world))


def weighted_mean(moved: Sequence[Moved]) -> Moved:
    """The mean of volumes where they have brain, and their mean cover."""
    cover = np.array([inside for _, inside in moved], np.float32).sum(0)
    total = sum(volume.astype(np.float32) * inside[..., None] for volume, inside in moved)
    return total / np.maximum(cover, 1e-6)[..., None], cover / len(moved)


def _maps_in(template: Template, protocol: Protocol, kind: str, row: ScanRecord) -> Moved:
    maps = protocol.read_plain(row).maps
    return template.meet(maps, kind).to_template(maps.rows(protocol.maps))


def _by_name(names: Sequence[str], channels: np.ndarray) -> Arrays:
    return dict(zip(names, np.moveaxis(channels, -1, 0), strict=True))


def _voxels(shape: Sequence[int] | np.ndarray) -> np.ndarray:
    return np.moveaxis(np.indices(tuple(shape)), 0, -1)
