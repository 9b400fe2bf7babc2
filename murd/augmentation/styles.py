"""Random styles from all that a model can render. A site's own draws vary only as much as its people do.

Each starts as a draw of one site, which gives it learned numbers that the networks know. What is measured is then
drawn anew, as far as the model's kind of style allows.
"""

from collections.abc import Mapping, Sequence
from functools import singledispatch
from typing import Any

import numpy as np

from murd.imaging.appearance import FEATURES, LEVELS, MEASURES
from murd.imaging.spectrum import SHAPE, profile_numbers, smooth_numbers
from murd.imaging.texture import NOISE_SHARE, POWER, Texture
from murd.inference.engine import Engine
from murd.inference.preprocess import Corrected
from murd.inference.v1.engine import MeasuredStyleEngine
from murd.inference.v2.engine import AnchoredEngine
from murd.inference.v2.tone import level_limits
from murd.inference.v3.engine import SpectralEngine
from murd.learning.structural.spectral.scanners import KSpaceScanner

# These two are in typical differences between scanners, as measures are.
_INSIDE_LIMITS = 1.0  # real scans lie about this far inside a model's limits
_ANISOTROPY_SD = 0.7
# A scanner moves the measures of each group together. Apart, they would ask for an image that cannot exist.
_TONE_GROUPS = (("contrast",), ("fluid",))
_TEXTURE_GROUPS = (("sharpness", "coarse_sharpness"), ("noise", "coarse_noise"))
_IN_PLANE = ("sharpness_along_rows", "noise_along_rows")
_ACROSS_SLICES = ("sharpness_across_slices", "noise_across_slices")
_NOISE_KEPT = 0.25  # of the power of a site's noise, so that a drawn scanner can be cleaner than every site
_NOISE_ADDED = 0.4  # of the power of a simulated scanner's; training wants more than real scanners have
_MOST_NOISE = 0.9  # of the power around the cortex; a larger share is an error of measurement
# Of an amplitude. A spectrum's few numbers cannot hold the cliff at the edge of k-space. And a site may be sharp
# already, so that much more would draw rims.
_RESPONSES = (0.05, 1.2)


def draw_style(engine: Engine, corrected: Corrected, rng: np.random.Generator) -> np.ndarray:
    """A style for one scan. The scan matters only if its slices are thick and the site's are thin, or the reverse."""
    own = engine.measure(corrected)
    style = engine.within_reach(own, own, _of_any_site(engine, rng)).astype(float)
    return _varied(engine, style, engine.prepare(corrected).stack.thick, rng)


def _of_any_site(engine: Engine, rng: np.random.Generator) -> np.ndarray:
    return engine.sample(int(rng.integers(len(engine.stored.manifest["sites"]))), int(rng.integers(2**63)))


@singledispatch
def _varied(engine: Engine, style: np.ndarray, thick: bool, rng: np.random.Generator) -> np.ndarray:
    """A learned style has no measures, and is known only among the sites."""
    return style + rng.random() * (_of_any_site(engine, rng) - style)


@_varied.register
def _by_measures(engine: MeasuredStyleEngine, style: np.ndarray, thick: bool, rng: np.random.Generator) -> np.ndarray:
    limits = engine.blueprint.pipeline["limits"]
    return _with_measures(style, list(MEASURES), _TONE_GROUPS + _TEXTURE_GROUPS, limits, thick, rng)


@_varied.register
def _by_levels(engine: AnchoredEngine, style: np.ndarray, thick: bool, rng: np.random.Generator) -> np.ndarray:
    limits = engine.blueprint.pipeline["limits"]
    return _with_measures(_with_levels(style, engine, rng), FEATURES, _TEXTURE_GROUPS, limits, thick, rng)


@_varied.register
def _by_spectra(engine: SpectralEngine, style: np.ndarray, thick: bool, rng: np.random.Generator) -> np.ndarray:
    """The site's anatomy, as one of the simulated scanners of the networks' training would show it."""
    style = _with_levels(style, engine, rng)
    site = Texture.of(style)
    of_signal, of_noise = KSpaceScanner.draw(rng).responses(SHAPE)
    gain = np.clip(of_signal, *_RESPONSES) ** 2
    site_noise = np.minimum(np.exp(site.noise), _MOST_NOISE * np.exp(site.power))
    noise = _NOISE_KEPT * site_noise * gain + _NOISE_ADDED * of_noise**2
    power = np.log((np.exp(site.power) - site_noise) * gain + noise)
    style[POWER] = np.concatenate([smooth_numbers(power), profile_numbers(power)])
    style[NOISE_SHARE] = smooth_numbers(np.log(noise) - power)
    return style


def _with_levels(style: np.ndarray, engine: Engine, rng: np.random.Generator) -> np.ndarray:
    lowest, highest = level_limits(engine.contrast)
    return np.concatenate([_within(lowest, highest, rng), style[len(LEVELS) :]])


def _within(lowest: Any, highest: Any, rng: np.random.Generator) -> Any:
    """Anywhere between the limits, and most often near zero, where typical scanners lie. So extremes seldom meet."""
    return rng.triangular(lowest, np.clip(0, lowest, highest), highest)


def _with_measures(
    style: np.ndarray,
    names: Sequence[str],
    groups: Sequence[Sequence[str]],
    limits: Mapping[str, Sequence[float]],
    thick: bool,
    rng: np.random.Generator,
) -> np.ndarray:
    """`names` are those of the style's first numbers. The first measure of each group is drawn within its limits."""
    measures = dict(zip(names, style, strict=False))
    spans = {name: (lowest + _INSIDE_LIMITS, highest - _INSIDE_LIMITS) for name, (lowest, highest) in limits.items()}
    shifts: dict[str, float] = {}
    for group in groups:
        shifts |= dict.fromkeys(group, _within(*spans[group[0]], rng) - measures[group[0]])
    for name in _IN_PLANE if thick else _IN_PLANE + _ACROSS_SLICES:
        shifts[name] = rng.normal(0, _ANISOTROPY_SD)
    for name, shift in shifts.items():
        measures[name] = np.clip(measures[name] + shift, *spans[name])
    return np.concatenate([list(measures.values()), style[len(names) :]])
