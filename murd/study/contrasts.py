"""The contrasts of a study, and the model and the references that serve each."""

import os
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

from murd._utils.defaults import DEFAULT_MODEL, Unchosen
from murd._utils.files import PathLike
from murd.errors import MurdError, UnusableScan, warn
from murd.harmonizer import Harmonizer, pipeline_of
from murd.imaging.contrasts import KNOWN_CONTRASTS
from murd.imaging.read import ImageLike, Scans, image_name
from murd.inference.inspection.findings import CONTRASTS
from murd.inference.inspection.suitability import ZOO_MODELS, wrong_contrast
from murd.inference.pipeline import Pipeline, Target
from murd.inference.references import list_references
from murd.store.download import is_url
from murd.study.listing import StudyScan

Models = PathLike | Harmonizer | Sequence[PathLike | Harmonizer]
_NO_SEQUENCE = ("post-contrast", "other")  # inspection's words for scans that any sequence may give


def standard_name(contrast: str) -> str:
    """Tables also write T2 for T2w, and BIDS writes PDw for PD."""
    name = contrast.strip().lower()
    return next((known for known in (name, f"{name}w", name.removesuffix("w")) if known in CONTRASTS), name)


def shown(contrast: str) -> str:
    return KNOWN_CONTRASTS[contrast].suffix if contrast in KNOWN_CONTRASTS else CONTRASTS.get(contrast, contrast)


def with_a_model(contrasts: Iterable[str]) -> list[str]:
    """Those that have a bundled model, as BIDS writes them."""
    return sorted({shown(name) for name in map(standard_name, contrasts) if name in ZOO_MODELS})


def contrast_of(model: Pipeline) -> str:
    return standard_name(model.manifest["input"]["contrast"])


def load_models(models: Models) -> dict[str, Pipeline]:
    """The models that the user chose, by their contrast."""
    if isinstance(models, Unchosen):
        return {}
    if isinstance(models, str) and not is_url(models) and not os.path.lexists(models):
        models = [name.strip() for name in models.split(",")]
    chosen: dict[str, Pipeline] = {}
    for model in map(pipeline_of, models if isinstance(models, list | tuple) else [models]):  # type: ignore[arg-type]
        if (other := chosen.setdefault(contrast_of(model), model)) is not model:
            raise MurdError(f"{other.label} and {model.label} are both for {shown(contrast_of(model))}. Give one.")
    return chosen


def by_contrast(scans: Sequence[StudyScan], chosen: Mapping[str, Pipeline]) -> dict[str, list[StudyScan]]:
    """Scans that name no contrast are of the others', or else of the model's."""
    named = {standard_name(scan.row.contrast) for scan in scans} - {""}
    if len(named) > 1 and (unnamed := next((scan for scan in scans if not scan.row.contrast), None)):
        raise MurdError(f"Nothing says which contrast {unnamed.row.path} has. List the scans in a table that does.")
    usual = min(named) if named else next(iter(chosen), DEFAULT_MODEL)
    groups = defaultdict(list)
    for scan in scans:
        groups[standard_name(scan.row.contrast) or str(usual)].append(scan)
    return dict(sorted(groups.items()))


def assign_models(contrasts: Sequence[str], chosen: Mapping[str, Pipeline], method: str) -> dict[str, Pipeline]:
    """Each contrast's model: the one that the user chose for it, or else the bundled one."""
    if len(contrasts) == 1 and len(chosen) <= 1 and contrasts[0] not in chosen:
        (contrast,) = contrasts
        # A user's own model may call its contrast anything, and so may a table. A classical method needs no model.
        is_free = contrast not in CONTRASTS or contrast in _NO_SEQUENCE or method != "murd"
        for model in chosen.values():
            if is_free or model.manifest["name"] not in ZOO_MODELS.values():
                return {contrast: model}
        if is_free and contrast not in ZOO_MODELS:
            return {contrast: pipeline_of(DEFAULT_MODEL)}
    present = ", ".join(map(shown, contrasts))
    if contrast := min(chosen.keys() - set(contrasts), default=""):
        raise MurdError(
            f"The model {chosen[contrast].label} is for {shown(contrast)}, but the scans are {present}. Leave it out, "
            "or name the scans' contrasts with --contrast or in a table's column `contrast`."
        )
    if without := [contrast for contrast in contrasts if contrast not in chosen and contrast not in ZOO_MODELS]:
        raise MurdError(
            f"No bundled model is for {', '.join(map(shown, without))}. Choose among "
            f"{', '.join(with_a_model(ZOO_MODELS))} with --contrast, give a model from `murd train`, or give a "
            "classical --method and a --reference."
        )
    return {contrast: chosen.get(contrast) or pipeline_of(ZOO_MODELS[contrast]) for contrast in contrasts}


def check_shared_site(to: Target, models: Sequence[Pipeline]) -> None:
    """A saved style belongs to one model, so several can go only to a site that all of them know."""
    if without := [model.label for model in models if to not in model.sites]:
        shared = [site for site in models[0].sites if all(site in model.sites for model in models)]
        raise MurdError(
            f"The target {to} is not a site of {' or '.join(without)}. The models in use share: "
            f"{', '.join(shared) or 'none'}. Or give references, leave the target out, or do one contrast at a time."
        )


def share_references(reference: Scans, models: Mapping[str, Pipeline]) -> dict[str, Scans]:
    """Each contrast's references: those that look like it, with their masks."""
    if len(models) == 1:
        return dict.fromkeys(models, reference)
    shares: dict[str, list[ImageLike]] = {contrast: [] for contrast in models}
    for scan in list_references(reference):
        suited = (contrast for contrast, model in models.items() if _suits(model, scan.image, scan.mask))
        if contrast := next(suited, None):
            shares[contrast] += [scan.image] if scan.mask is None else [scan.image, scan.mask]
        else:
            warn(f"The reference {image_name(scan.image)} has none of the study's contrasts, and is left out.")
    if without := [shown(contrast) for contrast, images in shares.items() if not images]:
        raise MurdError(f"No reference is {' or '.join(without)}. Add one, or do that contrast in a run of its own.")
    return dict(shares)


def _suits(model: Pipeline, image: ImageLike, mask: ImageLike | None) -> bool:
    try:
        return not wrong_contrast(model.engine, model.inspect(image, mask))
    except UnusableScan:
        return False
