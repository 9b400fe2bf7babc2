"""Maps at equally spaced locations along each label of a table's `regions`, as Zhong et al. (2020) follow tracts.

Values are read from each scan's own voxels. A warp that FA guides would move a local change of FA to other places.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from nibabel.affines import apply_affine

from murd.dwi.acquisition.scans import Masked

_MOST_LOCATIONS = 100  # the paper's number
_WAYS = ("left to right", "posterior to anterior", "inferior to superior")  # of the world's axes


@dataclass(frozen=True)
class Region:
    """The voxels of one label in one scan."""

    places: np.ndarray  # in mm from their centre, along axes that all scans share
    values: np.ndarray  # (voxel, channel)
    voxel_mm: float


@dataclass(frozen=True)
class Tract:
    """One label in all the scans that have it."""

    means: np.ndarray  # (scan, channel)
    profiles: np.ndarray  # (scan, location, channel)
    millimetres: np.ndarray  # of each location from the first, in a scan of the median length
    way: str  # in which the locations run

    @classmethod
    def of(cls, regions: Sequence[Region]) -> "Tract":
        """Locations are planes across the longest axis, from one end of each scan's label to the other."""
        axis = np.linalg.eigh(np.sum([region.places.T @ region.places for region in regions], 0))[1][:, -1]
        nearest = np.abs(axis).argmax()
        heights = [region.places @ axis * np.sign(axis[nearest]) for region in regions]
        length = float(np.median([np.ptp(own) for own in heights]))
        # Planes closer than a voxel would only repeat their neighbours.
        count = min(round(length / max(region.voxel_mm for region in regions)) + 1, _MOST_LOCATIONS)
        return cls(
            means=np.array([region.values.mean(0, dtype=float) for region in regions]),
            profiles=np.array([_profile(own, one.values, count) for own, one in zip(heights, regions, strict=True)]),
            millimetres=np.linspace(0, length, count),
            way=_WAYS[nearest],
        )


def regions_of(scan: Masked, labels: np.ndarray, values: np.ndarray, rotation: np.ndarray) -> dict[int, Region]:
    """`labels` and `values` have the rows of `scan`. `rotation` turns its world's axes to the shared ones."""
    places = (apply_affine(scan.scan.affine, np.argwhere(scan.mask)) @ rotation.T).astype(np.float32)
    regions = {}
    for label in np.unique(labels[labels != 0]):
        own = labels == label
        regions[int(label)] = Region(places[own] - places[own].mean(0), values[own], float(scan.scan.spacing.max()))
    return regions


def _profile(heights: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """Each plane's mean. A plane without a voxel is interpolated from its neighbours."""
    shares = (heights - heights.min()) / (np.ptp(heights) or 1)
    filled, planes, sizes = np.unique(np.rint(shares * (count - 1)), return_inverse=True, return_counts=True)
    means = (np.bincount(planes, channel) / sizes for channel in values.T)
    return np.column_stack([np.interp(np.arange(count), filled, channel) for channel in means])
