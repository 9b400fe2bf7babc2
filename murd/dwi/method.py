"""The interface of every diffusion method: fit on two sites, and apply to one scan."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from murd._utils.progress import track
from murd._utils.workers import Pool
from murd.dwi.acquisition.gradients import Gradients
from murd.dwi.acquisition.scans import Diffusion, Maps, as_signal
from murd.dwi.learned.settings import Settings
from murd.dwi.options import Options
from murd.dwi.preparation.preprocess import at_voxel_size
from murd.dwi.preparation.protocol import Protocol
from murd.dwi.preparation.registration import Revisit
from murd.dwi.preparation.template import Arrays, Moved, Template
from murd.imaging.read import ImageLike
from murd.tables.pairs import travelling_pairs
from murd.tables.scans import ScanRecord


@dataclass(frozen=True)
class RegisteredPair:
    """A travelling subject's two scans, on the target's grid and with one mask."""

    source: Diffusion
    target: Diffusion
    subject: str
    rows: Sequence[ScanRecord]  # those whose label images fit that grid, the target's first

    def labels(self, column: str) -> Path | None:
        """The image of `tissues` or of `regions`, if there is one."""
        return next((file for row in self.rows if (file := getattr(row, column))), None)


@dataclass(frozen=True, kw_only=True)
class Study:
    """What a method is fitted on, and with. Read a scan with `protocol.read`, which gives it the shared shells."""

    sources: Sequence[ScanRecord]
    targets: Sequence[ScanRecord]
    protocol: Protocol
    options: Options
    table: Path
    pool: Pool
    folder: Path  # for a network's checkpoint and log
    scratch: Path
    progress: bool

    @property
    def pairs(self) -> list[tuple[int, int]]:
        return travelling_pairs(self.sources, self.targets)

    def registered_pairs(self) -> Iterator[RegisteredPair]:
        """Each travelling subject's source scan is registered to the target scan, and its gradients turn with it."""
        for i, j in track(self.pairs, "Registering pairs", self.progress):
            rows = self.targets[j], self.sources[i]
            source, target = (as_signal(self.protocol.read(row)) for row in reversed(rows))
            # Interpolated as it will be when the method is applied, and only then registered.
            source = at_voxel_size(source, np.minimum(source.scan.spacing, target.scan.spacing))
            revisit = Revisit.find(target.maps, source.maps)
            in_place = rows if revisit.places is None else rows[:1]
            yield RegisteredPair(revisit.move(source), replace(target, mask=revisit.mask), rows[1].subject, in_place)

    def measure(self, measure: Callable[[Any], Any], title: str) -> tuple[list[Any], list[Any]]:
        """`measure(scan)` of each source scan and of each target scan, on the pool's workers."""
        results = self.pool.map(partial(_measured, self.protocol, measure), [(row,) for row in self._rows], title)
        by_path = {row.path: result for row, result in zip(self._rows, results, strict=True)}
        return [by_path[row.path] for row in self.sources], [by_path[row.path] for row in self.targets]

    def in_template(self, features: Callable[[Any], np.ndarray]) -> tuple[Template, list[Moved], list[Moved]]:
        """A template, and in it the features of each source scan and of each target scan."""
        template = Template.build(self._rows, self.protocol, self.pool)
        count = len(template.maps)
        sites = self.measure(partial(_maps_and_features_in, template, features), "Registering")
        maps = [[(volume[..., :count], cover) for volume, cover in site] for site in sites]
        sources, targets = ([(volume[..., count:], cover) for volume, cover in site] for site in sites)
        return template.with_differences(*maps), sources, targets

    @property
    def _rows(self) -> list[ScanRecord]:
        return list({row.path: row for row in (*self.sources, *self.targets)}.values())


@dataclass(frozen=True)
class Fitted:
    """All that a method keeps: arrays, and facts that JSON can hold."""

    arrays: Arrays = field(default_factory=dict)
    facts: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Request:
    """What else is known about the scan, or wanted of it."""

    gradients: Gradients | None = None  # to predict, instead of the scan's own
    tissues: ImageLike | None = None
    regions: ImageLike | None = None
    covariates: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, row: ScanRecord, gradients: Gradients | None = None) -> "Request":
        """With all that a table says of the scan."""
        return cls(gradients=gradients, tissues=row.tissues, regions=row.regions, covariates=row.covariates)


class Method(ABC):
    """To add a method, subclass `SignalMethod`, `MapMethod` or `Learned`, and name it in catalogue.py.

    A method never reads files or handles b-values and voxel sizes: scans reach it with the protocol's shells.
    """

    on_maps: ClassVar[bool] = False
    needs_pairs: ClassVar[bool] = False
    enhances: ClassVar[bool] = False  # it predicts other directions, and is made for finer grids
    compares_sites: ClassVar[bool] = True  # it learns from the scans, and so needs many, with shared shells
    presets: ClassVar[Sequence[Settings]] = ()  # of its networks, if it has any

    def __init__(self, protocol: Protocol, fitted: Fitted) -> None:
        self.protocol = protocol
        self.arrays = fitted.arrays
        self.facts = fitted.facts

    @classmethod
    @abstractmethod
    def fit(cls, study: Study) -> Fitted: ...

    @property
    def template(self) -> Template | None:
        return Template.from_arrays(self.arrays) if "template/affine" in self.arrays else None

    def scale_maps(self) -> Arrays:
        """The factors that it multiplies by, as volumes of the template, under names that suit a file."""
        return {}


class SignalMethod(Method):
    @abstractmethod
    def attenuation(self, scan: Diffusion, request: Request) -> list[np.ndarray]:
        """The harmonized attenuation, per shell of the scan or of the requested gradients."""


class MapMethod(Method):
    on_maps = True

    @abstractmethod
    def values(self, maps: Maps, request: Request) -> dict[str, np.ndarray]:
        """The harmonized rows of each map."""


def _measured(protocol: Protocol, measure: Callable[[Any], Any], row: ScanRecord) -> Any:
    return measure(protocol.read(row))


def _maps_and_features_in(template: Template, features: Callable[[Any], np.ndarray], scan: Diffusion | Maps) -> Moved:
    return template.meet(scan.maps).to_template(np.hstack([scan.maps.rows(list(template.maps)), features(scan)]))
