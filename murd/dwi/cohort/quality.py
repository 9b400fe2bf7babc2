"""What is noted about each diffusion scan of a cohort, and which scans deserve a look."""

import io
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

from murd.dwi.acquisition.scans import MAP_NAMES, Diffusion, Maps, tissues_from_maps
from murd.imaging.grid import bounding_box
from murd.imaging.slices import three_planes

_LARGE_CHANGE = 0.3  # of a map's mean; scanners seldom differ by half as much
_UNUSUAL = 5.0  # robust standard deviations within the cohort
_FEWEST_TO_COMPARE = 8
_MARGIN_MM = 10  # around the mask, to show what it leaves out


def measure_quality(before: Maps, after: Maps) -> dict[str, Any]:
    """The mask's volume, and each map's mean over the tissue: the same voxels before and after."""
    tissue = tissues_from_maps(before.values) > 1
    volume_ml = np.count_nonzero(before.mask) * before.scan.spacing.prod() / 1000
    return {
        "BrainVolumeMl": round(float(volume_ml), 1),
        **{
            stage: {name: round(float(maps.values[name][tissue].mean()), 4) for name in after.values}
            for stage, maps in (("MeanBefore", before), ("MeanAfter", after))
        },
    }


def quality_flags(qualities: Sequence[dict[str, Any]]) -> list[list[str]]:
    """For each scan, the reasons to look at it: a large change, or standing out from the cohort."""
    flags: list[list[str]] = [[] for _ in qualities]
    volumes = np.array([quality["BrainVolumeMl"] for quality in qualities])
    for index in _outliers(volumes, least_spread=0.08):
        flags[index].append(f"Odd mask volume: {volumes[index]:.0f} ml.")
    for name in MAP_NAMES:
        having = [index for index, quality in enumerate(qualities) if name in quality["MeanAfter"]]
        before, after = (np.array([qualities[i][stage][name] for i in having]) for stage in ("MeanBefore", "MeanAfter"))
        for n in np.flatnonzero(np.abs(after - before) > _LARGE_CHANGE * before):
            flags[having[n]].append(f"Large change: mean {name} went from {before[n]:.2f} to {after[n]:.2f}.")
        for n in _outliers(after, least_spread=0.03):
            flags[having[n]].append(f"Its mean {name}, {after[n]:.2f}, is far from the others'.")
    return flags


def _outliers(values: np.ndarray, least_spread: float) -> np.ndarray:
    """`least_spread` is how much people differ anyway, as a share of the median."""
    if len(values) < _FEWEST_TO_COMPARE:
        return np.zeros(0, int)
    median = np.median(values)
    spread = max(stats.median_abs_deviation(values, scale="normal"), least_spread * median)
    return np.flatnonzero(np.abs(values - median) > _UNUSUAL * spread)


def thumbnail(before: Maps, after: Diffusion | Maps) -> bytes:
    """A JPEG: the mask in three planes, and then the first map before, after, and their difference."""
    name = next(iter(after.maps.values))
    old = before.volume(before.values[name])
    new = before.volume(after.maps.values[name])
    data = before.scan.data
    # Volumes that a method leaves alone are bright, so the brightest shows the head as it was given.
    head = data if data.ndim == 3 else data[..., data[::4, ::4, ::4].mean((0, 1, 2)).argmax()]
    box = bounding_box(before.mask, margins=(_MARGIN_MM / before.scan.spacing).astype(int))
    figure = Figure((10.2, 1.9))
    figure.subplots_adjust(0, 0, 1, 0.87, wspace=0.02)
    panels = figure.subplots(1, 6)
    for plane, axes in enumerate(panels[:3]):
        draw_plane(axes, head[box], before.scan.spacing, plane, vmin=0, vmax=np.percentile(head[before.mask], 97))
        axes.contour(three_planes(before.mask[box])[plane], [0.5], colors="darkorange", linewidths=0.9)
    top = 1 if name == "FA" else 3
    draw_plane(panels[3], old[box], before.scan.spacing, vmin=0, vmax=top)
    draw_plane(panels[4], new[box], before.scan.spacing, vmin=0, vmax=top)
    draw_plane(panels[5], (new - old)[box], before.scan.spacing, cmap="RdBu_r", vmin=-top / 10, vmax=top / 10)
    titles = ("", "Mask", "", f"{name} before", f"{name} after", f"Change, ±{top / 10:g}")
    for axes, title in zip(panels, titles, strict=True):
        axes.set_title(title, fontsize=9, pad=3)
    stream = io.BytesIO()
    figure.savefig(stream, format="jpeg", dpi=100)
    return stream.getvalue()


def draw_plane(axes: Any, volume: np.ndarray, spacing: np.ndarray, plane: int = 0, **look: Any) -> Any:
    """The axial (0), coronal (1) or sagittal (2) plane through the middle of a brain's box."""
    across, up = np.delete(spacing, 2 - plane)
    axes.axis("off")
    return axes.imshow(three_planes(volume)[plane], aspect=up / across, **{"cmap": "gray", **look})
