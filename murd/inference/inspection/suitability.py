"""Whether a model is for a scan: its contrast, and the range of styles that the networks know."""

import numpy as np

from murd.errors import NotBrainMri
from murd.imaging.contrasts import KNOWN_CONTRASTS
from murd.inference.engine import Engine
from murd.inference.inspection.findings import CONTRASTS
from murd.inference.preprocess import Corrected
from murd.store.folder import SITE_STYLES
from murd.style import Style

ZOO_MODELS = {name: contrast.model for name, contrast in KNOWN_CONTRASTS.items() if contrast.model}
# murd 0.1 called every model that it trained t1w or t2w, unless it was told otherwise. A scan of one of these
# contrasts that lies this close to a model's site is of the kind that the model was trained on.
_MISNAMED = ("flair", "pd", "other")
_AS_A_SITE = 0.5


def contrast_of(engine: Engine, corrected: Corrected) -> str:
    return corrected.findings.likeliest_contrast or engine.contrast_by_intensity(corrected)


def style_distance(engine: Engine, corrected: Corrected) -> float:
    """The root mean square difference from the nearest site's style."""
    gaps = engine.comparable(engine.stored.weights[SITE_STYLES] - engine.measure(corrected))
    return float(np.sqrt(np.mean(gaps**2, 1).min()))


def wrong_contrast(engine: Engine, corrected: Corrected) -> str | None:
    """The problem, if the model is not for the scan's contrast."""
    manifest = engine.stored.manifest
    seen = contrast_of(engine, corrected)
    expected = manifest["input"].get("contrast")
    if corrected.findings.likeliest_contrast is None or expected not in CONTRASTS:
        # Intensity alone does not tell finer kinds apart, and a user's own name for a contrast says no more.
        expected = engine.contrast.name
    if seen == expected or (seen in _MISNAMED and style_distance(engine, corrected) < _AS_A_SITE):
        return None
    if corrected.findings.contrast_in_doubt:
        return f"{corrected.scan.name} is unlike the {CONTRASTS[expected]} scans that {manifest['name']} is for."
    if seen in ZOO_MODELS:
        advice = f"Use the model {ZOO_MODELS[seen]}."
    elif seen == "post-contrast":
        advice = "Give the scan from before the contrast agent if there is one."
    else:
        advice = (
            "No bundled model is for that contrast. Use `--method histogram` or `nyul` with a `--reference`, "
            "or make a model with `murd train`."
        )
    return (
        f"{corrected.scan.name} looks {CONTRASTS[seen]}, but the model {manifest['name']} is for "
        f"{CONTRASTS[expected]} scans. {advice}"
    )


def unknown_scan_style(engine: Engine, corrected: Corrected) -> str | None:
    """The problem, if the scan's own style lies outside what the networks know.

    Raises:
        NotBrainMri: If its anatomy was not recognised either.
    """
    if not (seen := engine.beyond_limits(engine.measure(corrected))):
        return None
    name = corrected.scan.name
    if corrected.findings.unrecognised:
        raise NotBrainMri(f"Found no brain in {name}: it has neither a brain's anatomy nor its tissues.")
    problem = f"The style of {name} is outside what the model {engine.stored.manifest['name']} knows: {seen}."
    if corrected.findings.problems:  # they are the likelier cause
        return problem
    return f"{problem} If the scan was normalised or filtered, as FreeSurfer's brain.mgz is, give the original."


def unknown_given_style(engine: Engine, style: Style | None) -> str | None:
    """The problem, if a target or source style lies outside what the networks know."""
    if style is None or not (seen := engine.beyond_limits(np.array(style.vector))):
        return None
    return (
        f"The style {style.label!r} is outside what the model {engine.stored.manifest['name']} knows: {seen}. "
        "Make it from other scans."
    )
