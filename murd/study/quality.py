"""What is noted about each scan of a study, and which scans deserve a look."""

import io
from collections.abc import Sequence
from typing import Any

import numpy as np
from PIL import Image

from murd.imaging.slices import three_planes
from murd.inference.inspection.suitability import style_distance
from murd.inference.pipeline import Pipeline
from murd.inference.preprocess import Corrected, slicing
from murd.metrics.tissue import brain_quantiles, tissue_shares_as

BIN_EDGES = np.linspace(0, 3, 76)  # white matter is at 1
_BRAIN_ML = (800, 2100)
_FAR_STYLE = 1.1  # root mean square over the style's measures, in typical differences between scanners
_LARGE_CHANGE = 15.0  # % of white matter
_UNUSUAL = 5.0  # robust standard deviations within the study
_FEWEST_TO_COMPARE = 8
_THUMBNAIL_HEIGHT = 128
_SHARES_SAMPLED_MM = 2.0  # voxels this far apart are plenty for a rough share, and cost next to no time


def measure_quality(model: Pipeline, corrected: Corrected, result: np.ndarray) -> dict[str, Any]:
    inside = corrected.mask[corrected.box]
    every_other = (slice(None, None, 2),) * 3
    before, after = (volume[corrected.box][every_other][inside[every_other]] for volume in (corrected.data, result))
    after = after / _level(before, after)
    return {
        "BrainVolumeMl": round(float(np.count_nonzero(inside) * corrected.scan.spacing.prod() / 1000), 1),
        "StyleDistance": round(style_distance(model.engine, corrected), 2),
        "ChangePercent": round(100 * float(np.abs(after - before).mean()), 2),
        "ThickSlices": slicing(corrected.scan.spacing, model.engine.voxel_mm)[0],
        "WhiteMatterLevel": corrected.level,
        "RoughTissuePercentBefore": _rough_shares(model, corrected, corrected.data),
        "RoughTissuePercentAfter": _rough_shares(model, corrected, result),
        **{
            name: (np.histogram(values, BIN_EDGES)[0] / max(len(values), 1)).round(4).tolist()
            for name, values in (("HistogramBefore", before), ("HistogramAfter", after))
        },
    }


def _rough_shares(model: Pipeline, corrected: Corrected, volume: np.ndarray) -> dict[str, float]:
    steps = np.maximum(np.round(_SHARES_SAMPLED_MM / corrected.scan.spacing), 1).astype(int)
    sample = tuple(slice(box.start, box.stop, step) for box, step in zip(corrected.box, steps, strict=True))
    values = brain_quantiles(volume[sample], corrected.mask[sample], steps * corrected.scan.spacing)
    shares = tissue_shares_as(values, contrast=model.contrast)
    return {tissue: round(share, 2) for tissue, share in shares.items()}


def quality_flags(qualities: Sequence[dict[str, Any]]) -> list[list[str]]:
    """For each scan, the reasons to look at it: fixed limits, and standing out from the study."""
    volumes, distances, changes = (
        np.array([quality[key] for quality in qualities], float)
        for key in ("BrainVolumeMl", "StyleDistance", "ChangePercent")
    )
    odd_volume = (volumes < _BRAIN_ML[0]) | (volumes > _BRAIN_ML[1]) | (np.abs(_unusual(volumes, 100)) > _UNUSUAL)
    large_change = (changes > _LARGE_CHANGE) | (_unusual(changes, 2) > _UNUSUAL)
    checks = (
        (odd_volume, volumes, "Odd mask volume: {:.0f} ml."),
        (distances > _FAR_STYLE, distances, "Its style is far from every site that the model knows: {:.1f}."),
        (large_change, changes, "Unusually large change: {:.0f} % of white matter."),
    )
    return [[text.format(values[i]) for found, values, text in checks if found[i]] for i in range(len(qualities))]


def thumbnail(corrected: Corrected, result: np.ndarray) -> bytes:
    """A JPEG of three planes of the scan as given, with its mask outlined, and then of the output."""
    box = corrected.box
    spacing = corrected.scan.spacing
    wide = tuple(slice(max(s.start - m, 0), s.stop + m) for s, m in zip(box, (8 / spacing).astype(int), strict=True))
    masks = three_planes(corrected.mask[wide])
    sizes = np.array(corrected.mask[wide].shape) * spacing
    widths = [sizes[0] / sizes[1], sizes[0] / sizes[2], sizes[1] / sizes[2]]
    tiles = []
    for volume in (corrected.scan.data, result):
        planes = three_planes(volume[wide])
        tissue = np.concatenate([plane[mask] for plane, mask in zip(planes, masks, strict=True)])
        white = 1.15 * np.percentile(tissue if len(tissue) else planes[0], 98) or 1
        for plane, mask, width in zip(planes, masks, widths, strict=True):
            size = (int(np.clip(width, 0.3, 2) * _THUMBNAIL_HEIGHT), _THUMBNAIL_HEIGHT)
            grey, inside = (_resized(p, size) for p in (np.clip(plane / white, 0, 1), mask))
            tiles.append(np.repeat(grey[..., None], 3, -1))
            if volume is not result:
                filled = inside > 127
                tiles[-1][(filled != np.roll(filled, 1, 0)) | (filled != np.roll(filled, 1, 1))] = (255, 140, 0)
    stream = io.BytesIO()
    Image.fromarray(np.concatenate(tiles, 1)).save(stream, "JPEG", quality=82, subsampling=0)
    return stream.getvalue()


def _resized(plane: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    return np.array(Image.fromarray((255.0 * plane).astype(np.uint8)).resize(size, Image.Resampling.BILINEAR))


def _level(before: np.ndarray, after: np.ndarray) -> float:
    """White matter's level in the output."""
    white = np.abs(before - 1) < 0.03
    return float(np.median(after[white] if white.any() else after)) or 1.0


def _unusual(values: np.ndarray, least_spread: float) -> np.ndarray:
    if len(values) < _FEWEST_TO_COMPARE:
        return np.zeros(len(values))
    offsets = values - np.median(values)
    return offsets / max(1.4826 * float(np.median(np.abs(offsets))), least_spread)
