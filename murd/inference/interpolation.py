"""One scan along the way from one style to another."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self, cast

import numpy as np

from murd._utils.checks import check_whole
from murd._utils.files import real_path, same_file
from murd.errors import unknown
from murd.imaging.read import ImageLike, Scans
from murd.inference.pipeline import Pipeline, Target
from murd.inference.preprocess import Corrected
from murd.style import Style, interpolate

End = Target | Scans  # a site's name, a style or the path of a saved one, or reference scans


@dataclass(frozen=True)
class Interpolation:
    pipeline: Pipeline
    corrected: Corrected
    styles: list[Style]  # one for each step

    @classmethod
    def plan(cls, pipeline: Pipeline, scan: ImageLike, mask: ImageLike | None, ends: Sequence[End], steps: int) -> Self:
        check_whole("steps", steps, 2)
        pipeline = pipeline.for_styles(*(cast(Target, end) for end in ends if not is_reference(pipeline, end)))
        # Other ends come first, so that a mistake in one is named before the scan is inspected.
        given = [None if _is_the_scan(pipeline, end, scan) else _style(pipeline, end) for end in ends]
        corrected = pipeline.preprocess(scan, mask)
        first, last = (style or pipeline.style_of(corrected) for style in given)
        between = [interpolate(first, last, step / (steps - 1)) for step in range(1, steps - 1)]
        return cls(pipeline, corrected, [first, *between, last])

    def __iter__(self) -> Iterator[np.ndarray]:
        return (self.pipeline.translate(self.corrected, style) for style in self.styles)


def is_reference(pipeline: Pipeline, end: End) -> bool:
    if not isinstance(end, str | os.PathLike):
        return not isinstance(end, Style)
    return end not in pipeline.sites and not str(end).lower().endswith(".json")


def _is_the_scan(pipeline: Pipeline, end: End, scan: ImageLike) -> bool:
    if isinstance(end, str | os.PathLike) and isinstance(scan, str | os.PathLike):
        return is_reference(pipeline, end) and same_file(end, scan)
    return end is scan


def _style(pipeline: Pipeline, end: End) -> Style:
    if not is_reference(pipeline, end):
        return pipeline.style(cast(Target, end))
    if end is None or (isinstance(end, str | os.PathLike) and not os.path.exists(real_path(end))):
        raise unknown("site or file", end, [*pipeline.sites, "a saved style", "a reference scan"])
    return pipeline.style(reference=cast(Scans, end))
