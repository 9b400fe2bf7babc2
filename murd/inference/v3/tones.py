"""What the anchors leave of a scanner's tone: the levels of fluid and the cortex, and the curve that moves them."""

import numpy as np

from murd.imaging.contrasts import Contrast
from murd.imaging.cosines import filtered
from murd.imaging.slices import Stack
from murd.imaging.texture import CORTEX_PERCENTILES, Texture
from murd.inference.check import STEEPEST
from murd.inference.preprocess import Anchors
from murd.inference.v2.tone import ToneCurve
from murd.inference.v3.probes import cortex_blocks, without_rim
from murd.inference.v3.request import limited

# Small ventricles are mixed with their walls. The share of wall is this much over the root of their millilitres.
_WALLS = 0.4
_VENTRICLES_ML = (4, 11)  # smaller ones are corrected no further, and usual ones not at all
_GAIN_LIMITS = (-8.0, 2.2)  # of the filter under which tones are measured
_BORDER_SHARES = (0.2, 0.8)  # of white matter, at its border with the cortex
_NO_FLUID = 0.9  # the least share of the two tissues at that border
_PURE_WHITE = 0.95
_KNOTS = np.linspace(0, 3, 61)  # of the curve; fluid is about as bright as the last in T2w
_STIFFNESS = 0.3  # of the curve, so that it passes between tones that lie close together and disagree
_FADING = 0.01  # draws the curve back to the diagonal, far from all tones


def fluid_tone(anchors: Anchors | None, to_standard: ToneCurve, contrast: Contrast) -> float:
    """The level of fluid in the standard tone, as ventricles of the usual size would show it."""
    if anchors is None or anchors.fluid is None:
        return contrast.standard.fluid
    smallest, usual = _VENTRICLES_ML
    walls = _WALLS * (max(anchors.ventricles_ml, smallest) ** -0.5 - usual**-0.5)
    return to_standard(np.array([[max(anchors.fluid - walls * (1 - anchors.fluid), 0)]])).item()


def tissue_tones(stack: Stack, texture: Texture, contrast: Contrast) -> np.ndarray:
    """The other TONES. Blur and noise would move them, so they are measured under a typical scan's spectrum."""
    assert stack.tissues is not None
    blocks, *maps = cortex_blocks(stack, stack.voxels, *stack.tissues)
    blocks = filtered(blocks, limited(texture.gains_to_usual(), _GAIN_LIMITS))
    values, white, cortex = (without_rim(x)[:, :, ::2, ::2].ravel() for x in (blocks, *maps))
    at_border = (white > _BORDER_SHARES[0]) & (white < _BORDER_SHARES[1]) & (white + cortex > _NO_FLUID)
    percentiles = 50 - contrast.fluid_side * (np.array(CORTEX_PERCENTILES) - 50)

    def within(where: np.ndarray) -> np.ndarray:
        return values[where] if where.any() else values

    medians = [np.median(within(where)) for where in (at_border, white > _PURE_WHITE)]
    return np.append(np.percentile(within(cortex > 0.5), percentiles), medians)


def curve_between(start: np.ndarray, end: np.ndarray, contrast: Contrast) -> ToneCurve:
    """The smooth curve that brings one set of TONES nearest to another, and leaves the anchors where they are.

    No slope is beyond STEEPEST or its inverse, so it can neither make an edge nor erase one. Between white matter and
    bright lesions it changes nothing, since a bend there would move their borders.
    """
    places = np.append(start, contrast.standard.grey)
    free = (_KNOTS > 0) & ((_KNOTS < 1) | ((contrast.standard.brightest_lesion or 0) < _KNOTS))
    each_knot = np.eye(len(_KNOTS))
    at_places = np.transpose([np.interp(places, _KNOTS, one) for one in each_knot])
    equations = np.vstack([at_places, _STIFFNESS * np.diff(each_knot, 2, 0), _FADING * each_knot])[:, free]
    shifts = np.zeros(len(_KNOTS))
    shifts[free] = np.linalg.solve(equations.T @ equations, at_places[:-1, free].T @ (end - start))
    step = _KNOTS[1]
    rises = np.clip(step + np.diff(shifts), step / STEEPEST, step * STEEPEST)
    levels = np.append(0, np.cumsum(rises))
    # What the limits cut off is made up for in the dark, so that white matter stays.
    lost = np.interp(1, _KNOTS, _KNOTS + shifts - levels)
    return ToneCurve.through(_KNOTS, levels + lost * np.minimum(_KNOTS, 1))
