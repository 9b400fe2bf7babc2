"""The half of an engine that needs no weights. Training uses it too, so networks learn from what they will be given."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from murd.imaging.contrasts import KNOWN_CONTRASTS
from murd.imaging.read import Scan
from murd.imaging.slices import Stack
from murd.inference.inspection.anatomy import Anatomy
from murd.inference.inspection.scan import Examination
from murd.inference.preprocess import Corrected, Prepared, prepare
from murd.store.blueprint import Blueprint

Tone = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Preparer(ABC):
    blueprint: Blueprint

    @abstractmethod
    def correct(self, scan: Scan, mask: np.ndarray | None, anatomy: Anatomy | None) -> Corrected:
        """Find the brain unless `mask` is given, and remove the bias field."""

    @abstractmethod
    def describe(self, corrected: Corrected) -> tuple[Prepared, np.ndarray]:
        """The scan as the networks see it, and its measured appearance."""

    @abstractmethod
    def remeasure(self, stack: Stack, appearance: np.ndarray) -> np.ndarray:
        """The appearance of a described scan after its stack was resampled, as a travelling subject's is."""

    def resample(self, corrected: Corrected) -> Prepared:
        """The scan on the grid on which the networks see it."""
        return prepare(corrected, self.blueprint.voxel_mm)

    def tone(self, corrected: Corrected, appearance: np.ndarray) -> Tone | None:
        """The way from the tone in which the networks see a scan back to its own, if the two differ."""
        return None

    def inspect(self, examination: Examination) -> Corrected:
        """The scan after `correct`, checked against what the model's own tissue network finds."""
        return examination.corrected(self.correct, self.blueprint.tissue_model)

    def for_contrast(self, name: str | None) -> Self:
        """The same steps for scans of another contrast, if that has a record."""
        if name not in KNOWN_CONTRASTS or name == self.blueprint.contrast.name:
            return self
        return replace(self, blueprint=self.blueprint.for_contrast(KNOWN_CONTRASTS[name]))
