"""From a user's options to the one function that redraws each scan: MURD, or a classical method."""

import re
from collections.abc import Callable
from functools import partial

import numpy as np

from murd import classical
from murd._utils.checks import check_number, check_whole
from murd.errors import MurdError, unknown, warn
from murd.imaging.read import ImageLike, Scans
from murd.inference.check import find_damage, safe_start
from murd.inference.inspection.findings import CONTRASTS
from murd.inference.pipeline import NOISES, Pipeline, Target
from murd.inference.preprocess import WHITE_MATTER, Corrected, compose
from murd.inference.references import measure_references, warn_of_mixed_levels
from murd.style import STUDY_ADVICE

Redraw = Callable[[Corrected], np.ndarray]
STYLE_METHODS = ("murd", "spectrum")  # those that follow a style; the second does without the networks
_STUDY_SITE_LABEL = re.compile(r"[^×]+, from \d+ scans")  # as a study names the style of one of its sites


def choose_redraw(
    pipeline: Pipeline,
    *,
    to: Target | None = None,
    reference: Scans | None = None,
    source: Target | None = None,
    seed: int | None = None,
    strength: float = 1.0,
    method: str = "murd",
    noise: str = "remove",
) -> Redraw:
    """Check the options of `Harmonizer.harmonize` and find the target, before any scan is read."""
    check_number("strength", strength, 0, 1)
    pipeline.check_one_target(to, reference)
    if noise not in NOISES:
        raise unknown("noise", noise, NOISES)
    if method in STYLE_METHODS:
        if method == "spectrum" and not pipeline.engine.has_filter:
            raise MurdError(f"{pipeline.label} has no spectrum in its styles. That method needs a `spectral` model.")
        if seed is not None:
            check_whole("seed", seed, 0)
        start = None if source is None else pipeline.style(source)
        if start and _STUDY_SITE_LABEL.fullmatch(start.label):
            warn(f"The style {start.label!r} is only part of a study's correction of that site. {STUDY_ADVICE}")
        target = pipeline.style(to, reference=reference, seed=style_seed(pipeline, to, seed, noise))
        return partial(
            pipeline.translate,
            style=target,
            strength=strength,
            source=start,
            noise=noise,
            noise_seed=seed or 0,
            networks=method == "murd",
        )
    if method not in list(classical.METHODS):
        raise unknown("method", method, [*STYLE_METHODS, *classical.METHODS])
    if seed is not None or source is not None:
        raise MurdError(f"seed and source are about MURD's styles; the method {method} has none. Leave them out.")
    if noise == "match":
        raise MurdError(f"The method {method} leaves noise as it is, so it cannot match it. Use the method murd.")
    profile, level, contrast = _target_histogram(pipeline, to, reference)
    options = {"fluid_sign": pipeline.engine.contrast.grey_side} if method == "whitestripe" else {}

    def redraw(corrected: Corrected) -> np.ndarray:
        brain = corrected.data[corrected.box].copy()
        mask = corrected.mask[corrected.box]
        brain[mask] += strength * (classical.METHODS[method](brain[mask], profile, **options) - brain[mask])
        result = compose(corrected, brain)
        name = corrected.scan.name
        seen = corrected.findings.contrast
        if seen and contrast in CONTRASTS and seen != contrast:
            warn(f"{name} looks {CONTRASTS[seen]}, but its target is {CONTRASTS[contrast]}. Give a reference like it.")
        if damage := find_damage(corrected, result, doubtful=corrected.findings.doubtful):
            warn(f"The result of {method} for {name} {damage}. Only its bias field and scale were corrected.")
            result = safe_start(corrected).data
        return result * np.float32(level)

    return redraw


def style_seed(pipeline: Pipeline, to: Target | None, seed: int | None, noise: str) -> int | None:
    """The seed that draws the target's style. Where the target is no site, a seed may be only for the noise."""
    return None if noise == "match" and to not in pipeline.sites else seed


def _target_histogram(pipeline: Pipeline, to: Target | None, reference: Scans | None) -> tuple[np.ndarray, float, str]:
    """The target's profile, its level of white matter, and its contrast if that is known."""
    if reference is None:
        return pipeline.site_profile(to), WHITE_MATTER, pipeline.manifest["input"].get("contrast", "")

    def measure(image: ImageLike, mask: ImageLike | None) -> tuple[tuple[np.ndarray, float, str], tuple[str, ...]]:
        corrected = pipeline.inspect(image, mask)
        profile = classical.profile(corrected.data[corrected.mask])
        return (profile, corrected.level, corrected.findings.contrast or ""), corrected.findings.problems

    profiles, levels, contrasts = zip(
        *measure_references(reference, measure, contrast=lambda found: found[2]), strict=True
    )
    warn_of_mixed_levels(levels)
    return np.mean(profiles, 0), float(np.mean(levels)), contrasts[0]
