"""A scanner's look, as a value that can be kept, mixed and applied."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from murd._utils.checks import check_format, check_number
from murd._utils.files import PathLike, read_json, real_path, write_json
from murd.errors import MurdError
from murd.report import notebook

FORMAT_VERSION = 2  # since 2, a style may carry an `earlier` one
STUDY_ADVICE = "To treat a scan as the study did, give --study FOLDER and --site NAME, or use murd.StudyFit."


@dataclass(frozen=True)
class Style:
    """A scanner's contrast, sharpness and noise, as a value that can be saved, mixed and applied.

    Get one from `Harmonizer.style`, and give it to `Harmonizer.harmonize` as `to` or `source`. It works with the model
    that made it, and with models that were fine-tuned from that one.

    Attributes:
        label: Where the style came from, in words.
        vector: The numbers that describe the style to the model.
        white_matter: The intensity that white matter gets in this style.
        model: The name and version of the model that made it.
        space: A code that is the same for all models that understand `vector`.
        earlier: The same style as the model's previous version sees it, or None.

    Example:
        >>> murd.load("t1w").style("siemens-3t").save("style.json")
        >>> murd.Style.load("style.json").label
        'siemens-3t'
    """

    label: str
    vector: tuple[float, ...] = field(repr=False)
    white_matter: float
    model: str
    space: str = field(repr=False)
    earlier: "Style | None" = field(default=None, repr=False, compare=False)

    def _repr_html_(self) -> str:
        versions = [self]
        while earlier := versions[-1].earlier:
            versions.append(earlier)
        facts = {
            "Model": self.model,
            "Also understood by": ", ".join(style.model for style in versions[1:]),
            "White matter in outputs": f"{self.white_matter:.5g}",
            "To apply it": "model.harmonize(scan, to=style)",
        }
        return notebook.title(f"Style: {self.label}") + notebook.facts(facts)

    def in_space(self, space: str) -> "Style | None":
        """The style as the models of one `space` understand it, if they can."""
        if self.space == space:
            return self
        return self.earlier.in_space(space) if self.earlier else None

    def save(self, path: PathLike) -> None:
        """Write the style as JSON.

        Args:
            path: A file name that ends in .json.

        Raises:
            MurdError: If the name has another ending, or the file cannot be written.
        """
        if real_path(path).suffix.lower() != ".json":
            raise MurdError(f"Cannot write {path}: a style's name must end in .json.")
        write_json(path, {"format_version": FORMAT_VERSION, "kind": "style", **asdict(self)})

    @classmethod
    def load(cls, path: PathLike) -> "Style":
        """Read a style that `save` wrote, in this or any earlier release.

        Args:
            path: The .json file.

        Returns:
            The `Style`.

        Raises:
            MurdError: If the file is not a style, is damaged, or comes from a newer MURD.
        """
        content = read_json(path)
        if content.get("kind") == "site effects":
            raise MurdError(f"{path} is a study's fit, not a style. {STUDY_ADVICE}")
        check_format(path, content, FORMAT_VERSION)
        try:
            return _from_json(content)
        except (KeyError, TypeError, ValueError) as error:
            raise MurdError(f"{path} is not a style, or is damaged. Save the style again.") from error


def _from_json(content: dict[str, Any]) -> Style:
    vector = tuple(map(float, content["vector"]))
    level = float(content["white_matter"])
    if not np.isfinite([*vector, level]).all() or level <= 0:
        raise ValueError
    return Style(
        label=str(content["label"]),
        vector=vector,
        white_matter=level,
        model=str(content["model"]),
        space=str(content["space"]),
        earlier=_from_json(content["earlier"]) if content.get("earlier") else None,
    )


def blend(styles: Sequence[Style], *, weights: Sequence[float] | None = None) -> Style:
    """Mix styles from one model.

    An equal mix of a study's sites is a target that no scan is far from.

    Args:
        styles: A list of one or more styles, each from `Harmonizer.style`.
        weights: A number for each style, zero or more. They need not sum to 1. By default they are equal.

    Returns:
        The weighted mean, as a `Style` whose label names its parts.

    Raises:
        MurdError: If the styles belong to different models, or the weights do not fit them.

    Example:
        >>> model = murd.load("t1w")
        >>> murd.blend([model.style("siemens-3t"), model.style("philips-3t")], weights=[3, 1]).label
        '0.75 × siemens-3t + 0.25 × philips-3t'
    """
    if not isinstance(styles, Sequence) or isinstance(styles, str) or not styles:
        raise MurdError("Give a list of one or more styles, each made by model.style(...).")
    for style in styles:
        if not isinstance(style, Style):
            received = repr(style) if isinstance(style, str) else f"A {type(style).__name__}"
            raise MurdError(
                f"{received} is not a style. Make one with model.style(site) or model.style(reference=scans)."
            )
    if not (moved := _in_one_space(styles)):
        raise MurdError(f"Styles of different models cannot be mixed: {', '.join(s.model for s in styles)}.")
    styles = moved
    weights = [1.0] * len(styles) if weights is None else list(weights)
    for weight in weights:
        check_number("Each weight", weight, 0)
    if len(weights) != len(styles) or not sum(weights):
        raise MurdError(f"Give one weight for each of the {len(styles)} styles, not all zero; received {weights}.")
    shares = np.array(weights) / sum(weights)
    label = " + ".join(f"{share:.3g} × {style.label}" for share, style in zip(shares, styles, strict=True) if share)
    vector = shares @ [style.vector for style in styles]
    level = shares @ [style.white_matter for style in styles]
    known_earlier = [style.earlier for style in styles if style.earlier]
    all_known = len(known_earlier) == len(styles) and _in_one_space(known_earlier)
    earlier = blend(known_earlier, weights=weights) if all_known else None
    return replace(styles[0], label=label, vector=tuple(vector.tolist()), white_matter=float(level), earlier=earlier)


def _in_one_space(styles: Sequence[Style]) -> list[Style] | None:
    """Beside a style of an earlier version of their model, styles go back to that version. None if they cannot."""
    for space in dict.fromkeys(style.space for style in styles):
        moved = [found for style in styles if (found := style.in_space(space))]
        if len(moved) == len(styles) and len({len(style.vector) for style in moved}) == 1:
            return moved
    return None


def interpolate(start: Style, end: Style, fraction: float) -> Style:
    """Find the style that lies part of the way from one style to another.

    Args:
        start: The `Style` at a fraction of 0.
        end: The `Style` at a fraction of 1.
        fraction: How far to go, from 0 to 1.

    Returns:
        The `Style` at that point.

    Raises:
        MurdError: If the styles belong to different models, or `fraction` is out of range.

    Example:
        >>> model = murd.load("t1w")
        >>> halfway = murd.interpolate(model.style("siemens-3t"), model.style("philips-3t"), 0.5)
        >>> image = model.harmonize("scan.nii.gz", to=halfway)
    """
    check_number("The fraction", fraction, 0, 1)
    return blend([start, end], weights=[1 - fraction, fraction])
