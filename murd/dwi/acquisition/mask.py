"""Finding the brain in a diffusion scan."""

import numpy as np
from scipy import ndimage

from murd._utils.extras import import_extra
from murd.errors import MurdError
from murd.imaging.components import largest_part
from murd.imaging.grid import smooth
from murd.imaging.mask import fill_holes

_BIAS_MM = 15.0  # the coil's sensitivity changes over longer distances than this, and anatomy over shorter ones
_BRIDGE_MM = 6.0  # scalp and eyes hang on the brain by bridges that an erosion this deep cuts
_FLATTENINGS = 3  # each lets the mask grow further into where the coil is weak
_RIM_VOXELS = 2
_LEAST_SHARE = 0.5  # of the surrounding brain's signal: what a voxel at the edge has when half of it is brain


def find_brain(b0: np.ndarray, weighted: np.ndarray, spacing: np.ndarray, name: str) -> np.ndarray:
    """The brain mask, from the mean b0 and the mean diffusion-weighted volume.

    One threshold cannot serve a head coil that makes the scalp brighter than the thalami. So each voxel is compared
    with the brain around it: tissue stands out in the weighted image, and fluid in the b0.
    """
    present = (b0 > 0) | (weighted > 0)
    if not (b0 > 0).any():
        raise MurdError(f"{name} has no signal in its b0 volumes. Check its b-values.")
    if _is_stripped(b0, present):
        # A generous mask leaves a rim of noise, whose high FA a fit would take for the scanner's.
        inner = ndimage.binary_erosion(present, iterations=_RIM_VOXELS, border_value=1)
        return inner | (present & _stands_out(b0, weighted, present, spacing))
    # The cap keeps the tissue next to the coil from taking the threshold.
    capped = np.minimum(weighted, np.percentile(weighted[weighted >= weighted.mean()], 50))
    brain = capped > import_extra("dipy.segment.threshold").otsu(capped)
    if not brain.any():  # the image is even, as a block cut from within the brain is
        return present
    for _ in range(_FLATTENINGS):
        brain = _main_body(_stands_out(b0, weighted, brain, spacing), spacing)
        if not brain.any():
            raise MurdError(f"Found no brain in {name}. Give a mask.")
    return brain


def _is_stripped(b0: np.ndarray, present: np.ndarray) -> bool:
    """Much of the image is zero, and what remains has no dark background of noise."""
    values = b0[b0 > 0]
    return bool(present.mean() < 0.6 and np.percentile(values, 10) > 0.25 * np.median(values))


def _stands_out(b0: np.ndarray, weighted: np.ndarray, brain: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    tissue, fluid = (_over_surroundings(volume, brain, spacing) for volume in (weighted, b0))
    return (tissue + fluid) / 2 > _LEAST_SHARE


def _over_surroundings(volume: np.ndarray, brain: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """The volume over its local mean in the brain. Far from the brain, the whole brain's median takes over."""
    sigmas = _BIAS_MM / spacing
    typical = max(float(np.median(volume[brain])), np.finfo(np.float32).tiny)
    counted = brain & (volume > 0)
    capped = np.minimum(volume / typical, 2) * counted  # or fluid would darken the tissue beside it
    level = (smooth(capped, sigmas) + 0.01) / (smooth(counted, sigmas) + 0.01)
    return volume / typical / level


def _main_body(mask: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """The largest part without what hangs on it, and with its holes filled."""
    if not mask.any():
        return mask
    mask = fill_holes(largest_part(mask))
    core = ndimage.distance_transform_edt(mask, spacing) > _BRIDGE_MM
    if core.any():  # a cord is thinner than a bridge
        mask &= _near(largest_part(core), spacing, _BRIDGE_MM + spacing.min())
    return _fill_slices(mask)


def _near(mask: np.ndarray, spacing: np.ndarray, reach_mm: float) -> np.ndarray:
    return ndimage.distance_transform_edt(~mask, spacing) <= reach_mm


def _fill_slices(mask: np.ndarray) -> np.ndarray:
    """Holes that are closed within an axial slice count too, since a slab of the brain cuts them open."""
    in_plane = np.zeros((3, 3, 3), bool)
    in_plane[..., 1] = ndimage.generate_binary_structure(2, 1)
    return fill_holes(ndimage.binary_fill_holes(mask, in_plane))
