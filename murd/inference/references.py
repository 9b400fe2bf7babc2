"""Reference scans. One that fails inspection is left out and named, so that it spoils no other."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

from murd.errors import MurdError, UnusableScan, warn
from murd.imaging.listing import ListedScan, list_scans
from murd.imaging.read import ImageLike, Scans, image_name
from murd.inference.inspection.findings import sound_scans, with_odd_contrasts
from murd.style import Style, blend

Measure = TypeVar("Measure")
Outcome = tuple[Measure, Sequence[str]] | UnusableScan  # what was measured and the scan's problems, or why nothing was
_MOST_LEVEL_RATIO = 4.0  # a scanner's gain varies less than this from one person to the next


def list_references(reference: Scans) -> list[ListedScan]:
    if not (scans := list_scans(reference)):
        raise MurdError("reference is an empty list. Give at least one scan.")
    return scans


def measure_references(
    reference: Scans,
    measure: Callable[[ImageLike, ImageLike | None], tuple[Measure, Sequence[str]]],
    contrast: Callable[[Measure], str] = lambda found: "",
) -> list[Measure]:
    """What `measure` finds in the sound references. It takes a scan and its mask, and also returns their problems.

    Where no model decides which contrast is right, `contrast` tells each scan's, and the commonest is kept.
    """
    scans = list_references(reference)
    outcomes: list[Outcome[Measure]] = []
    for scan in scans:
        try:
            outcomes.append(measure(scan.image, scan.mask))
        except UnusableScan as error:
            outcomes.append(error)
    return sound_references(scans, outcomes, contrast)


def sound_references(
    scans: Sequence[ListedScan],
    outcomes: Sequence[Outcome[Measure]],
    contrast: Callable[[Measure], str] = lambda found: "",
) -> list[Measure]:
    """As `measure_references`, for scans that have been measured."""
    names, measures = [], []
    problems: list[Sequence[str]] = []
    unusable = []
    for number, (scan, outcome) in enumerate(zip(scans, outcomes, strict=True), 1):
        name = f"Reference {number} ({image_name(scan.image)})"
        if isinstance(outcome, UnusableScan):
            unusable.append((name, outcome))
            continue
        names.append(name)
        measures.append(outcome[0])
        problems.append(outcome[1])
    if not measures:
        raise MurdError(f"No reference can lend its style. {unusable[0][1]}")
    for name, cause in unusable:
        warn(f"{name} is left out of the style. {cause}")
    problems = with_odd_contrasts(problems, [contrast(found) for found in measures])
    return [measures[index] for index in sound_scans(names, problems, "the style")]


def mean_style(styles: Sequence[Style]) -> Style:
    """The one style of several references."""
    warn_of_mixed_levels([style.white_matter for style in styles])
    return styles[0] if len(styles) == 1 else replace(blend(styles), label=f"{len(styles)} reference scans")


def warn_of_mixed_levels(levels: Sequence[float]) -> None:
    """The output takes the references' mean level of white matter, which may then be like none of theirs."""
    if max(levels) > _MOST_LEVEL_RATIO * min(levels):
        warn(
            f"White matter lies between {min(levels):.4g} and {max(levels):.4g} in the references, so they hardly "
            f"share a scanner or a scale. The output's level is their mean, {sum(levels) / len(levels):.4g}."
        )
