"""Training data: each scan's network volume is prepared once, and then read from disk a patch at a time."""

import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from murd._utils.progress import track
from murd.dwi.acquisition.scans import Diffusion, Maps
from murd.dwi.learned.settings import PLANES, Settings
from murd.dwi.learned.volumes import padded, rescaled
from murd.dwi.method import Study
from murd.imaging.grid import bounding_box
from murd.imaging.read import ImageLike
from murd.tables.scans import ScanRecord

# A scan, its label image, and whether it is of the source site
ToVolume = Callable[[Diffusion | Maps, ImageLike | None, bool], np.ndarray]
_CENTRES_KEPT = 4096  # of a scan's voxels, around which patches are drawn


@dataclass(frozen=True)
class Stored:
    """One volume, or the two of a pair, on one grid: shape (scan, x, y, z, channel)."""

    file: Path
    shape: tuple[int, ...]
    centres: np.ndarray
    subject: str

    @classmethod
    def of(cls, volumes: Sequence[np.ndarray], channels: int, subject: str, folder: Path) -> "Stored":
        inside = volumes[0][..., channels] > 0
        box = bounding_box(inside)
        content = np.stack([volume[box] for volume in volumes]).astype(np.float32)
        np.save(file := folder / f"{uuid.uuid4().hex}.npy", content)
        centres = np.random.default_rng(0).choice(np.argwhere(inside[box]), _CENTRES_KEPT)
        return cls(file, content.shape[1:4], centres, subject)

    def rows(self, number: int, channels: int) -> np.ndarray:
        """The signal of one of its scans, inside the mask: shape (voxel, channel)."""
        volume = np.load(self.file, mmap_mode="r")[number]
        return volume[volume[..., channels] > 0, :channels]


def store_singles(study: Study, rows: Sequence[ScanRecord], to_volume: ToVolume, channels: int) -> list[Stored]:
    stored = []
    for row in track(rows, "Preparing scans", study.progress):
        scan = study.protocol.read(row)
        volume = rescaled(
            to_volume(scan, row.tissues, row in study.sources), channels, scan.scan.spacing, study.protocol.spacing
        )[0]
        stored.append(Stored.of([volume], channels, row.subject, study.scratch))
    return stored


def store_pairs(study: Study, to_volume: ToVolume, channels: int, label_column: str = "tissues") -> list[Stored]:
    stored = []
    for pair in study.registered_pairs():
        labels = pair.labels(label_column)
        volumes = [to_volume(pair.source, labels, True), to_volume(pair.target, labels, False)]
        stored.append(Stored.of(volumes, channels, pair.subject, study.scratch))
    return stored


def patch_shape(settings: Settings, stored: Sequence[Stored], multiple: int = 1) -> tuple[int, ...]:
    """The settings' patch, shrunk to the smallest scan."""
    sizes = np.minimum(np.min([one.shape for one in stored], 0), settings.patch)
    sizes = np.maximum(sizes // multiple, 1) * multiple
    return tuple(1 if axis == PLANES[settings.plane] else int(size) for axis, size in enumerate(sizes))


def draw_patches(stored: Sequence[Stored], shape: Sequence[int], count: int, rng: np.random.Generator) -> np.ndarray:
    """Shape (scan of the pair, patch, x, y, z, channel)."""
    patches = []
    for index in rng.integers(len(stored), size=count):
        one = stored[index]
        corner = np.clip(
            rng.choice(one.centres) - np.array(shape) // 2, 0, np.maximum(np.subtract(one.shape, shape), 0)
        )
        box = tuple(slice(start, start + size) for start, size in zip(corner, shape, strict=True))
        patches.append([padded(volume[box], shape) for volume in np.load(one.file, mmap_mode="r")])
    return np.ascontiguousarray(np.swapaxes(patches, 0, 1))


def hold_out(pairs: list[Stored]) -> tuple[list[Stored], list[Stored]]:
    """With five or more people, the last one chooses the checkpoint."""
    if len({pair.subject for pair in pairs}) < 5:
        return pairs, pairs
    last = pairs[-1].subject
    return [pair for pair in pairs if pair.subject != last], [pair for pair in pairs if pair.subject == last]
