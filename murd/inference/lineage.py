"""Styles for users to keep. Each carries every earlier version's view of it, and so mixes with their styles."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from murd.errors import MurdError, UnusableScan, collect_warnings
from murd.imaging.read import Scans
from murd.inference.inspection.scan import Examination
from murd.inference.pipeline import Pipeline, Target
from murd.inference.references import Outcome, list_references, mean_style, sound_references
from murd.style import Style


def style_to_keep(
    pipeline: Pipeline, site: Target | None = None, *, reference: Scans | None = None, seed: int | None = None
) -> Style:
    """As `Pipeline.style`, with a chain of `earlier` styles. A version that cannot make the style is left out."""
    pipeline.check_style_options(site, reference, seed)
    if reference is not None:
        return _chained(_reference_styles(list(pipeline.lineage()), reference))
    if site not in pipeline.sites:  # a style, which has its chain already
        return pipeline.for_styles(site).style(site)
    styles = []
    for version in pipeline.lineage():
        with suppress(MurdError):  # it may lack the site
            styles.append(version.style(site, seed=seed))
    return _chained(styles)


def predecessor_record(ancestors: Sequence[Pipeline], added: Sequence[Mapping[str, Style]]) -> dict[str, Any]:
    """The `predecessor` of a fine-tuned model's manifest. `added` has each ancestor's styles of the new sites."""
    nearest = ancestors[0].manifest
    vectors = {site: list(style.vector) for site, style in added[0].items()}
    record = {
        "model": ancestors[0].label,
        "style_space": nearest["style_space"],
        "added_sites": nearest["added_sites"] | vectors,
    }
    if len(ancestors) > 1:
        record["predecessor"] = predecessor_record(ancestors[1:], added[1:])
    return record


def _reference_styles(versions: Sequence[Pipeline], reference: Scans) -> list[Style]:
    """Each scan is examined once, and each version then chooses the scans that are sound for it.

    Only the newest version warns or fails. The user asked that one, and has had its answer.
    """
    scans = list_references(reference)
    outcomes: dict[Pipeline, list[Outcome[Style]]] = {version: [] for version in versions}
    newest = versions[0]
    for scan in scans:
        try:
            examination = Examination(scan.image, scan.mask)
        except UnusableScan as error:
            for found in outcomes.values():
                found.append(error)
            continue
        outcomes[newest].append(_outcome(newest, examination))
        for version in versions[1:]:
            with collect_warnings(), suppress(MurdError):
                outcomes[version].append(_outcome(version, examination))
    styles = [mean_style(sound_references(scans, outcomes.pop(newest)))]
    for found in outcomes.values():
        if len(found) == len(scans):
            with collect_warnings(), suppress(MurdError):
                styles.append(mean_style(sound_references(scans, found)))
    return styles


def _outcome(version: Pipeline, examination: Examination) -> Outcome[Style]:
    try:
        return version.examined_style(examination)
    except UnusableScan as error:
        return error


def _chained(styles: Sequence[Style]) -> Style:
    """The first style, with the others as its `earlier` ones."""
    return replace(styles[0], earlier=_chained(styles[1:])) if len(styles) > 1 else styles[0]
