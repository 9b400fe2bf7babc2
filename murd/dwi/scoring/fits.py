"""The fits that one evaluation scores: their names, the view of the scans that they share, and their folds."""

import os
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from murd._utils.checks import check_whole
from murd._utils.files import PathLike, real_path
from murd._utils.workers import Pool
from murd.dwi.acquisition.reading import read_row
from murd.dwi.acquisition.scans import Diffusion, Maps
from murd.dwi.acquisition.shells import is_same_shell, listed, tensor_shells
from murd.dwi.fitting import fit_rows
from murd.dwi.harmonizer import Harmonizer, load
from murd.dwi.method import Method, Request
from murd.dwi.pipeline import Choices
from murd.dwi.preparation.preprocess import Preprocessing
from murd.dwi.preparation.protocol import Protocol
from murd.errors import MurdError, unknown
from murd.tables.scans import ScanRecord, Table

Model = PathLike | Harmonizer
Models = Model | Sequence[Model] | Mapping[str, Model]
_FINER = 0.9  # of a voxel's volume; a smaller difference is rounding


@dataclass(frozen=True)
class Fits:
    models: dict[str, Harmonizer]  # by name
    site: str  # the source that is scored
    by_person: dict[str, "Fits"] = field(default_factory=dict)  # the same fits, made again without that person

    @classmethod
    def open(cls, given: Models, site: str | None) -> "Fits":
        models = _named(given)
        first = next(iter(models.values()))
        first.pipeline.method_of(site)  # asks for the site where there are several
        fits = cls(models, site or first.sources[0])
        for name, model in models.items():
            if model.target != first.target:
                raise MurdError(
                    f"The fit {name} has the target {model.target}, but the first has {first.target}. Score them apart."
                )
            if fits.site not in model.sources:
                raise unknown(f"source site of {name}" if len(models) > 1 else "source site", fits.site, model.sources)
        fits._check_comparable()
        return fits

    @property
    def first(self) -> Harmonizer:
        return next(iter(self.models.values()))

    @property
    def protocol(self) -> Protocol:
        """How the scans are read that all the fits are held against."""
        return self._method(self._leader).protocol

    @property
    def _leader(self) -> str:
        """A method on maps sees only the tensor's shells, and one that interpolates lets any shell through."""

        def rank(name: str) -> tuple[bool, bool]:
            return self._method(name).on_maps, self._method(name).protocol.keeps_other_shells

        return min(self.models, key=rank)

    def _method(self, name: str) -> Method:
        return self.models[name].pipeline.method_of(self.site)

    def _check_comparable(self) -> None:
        """Errors can be compared only if they are against the same target values."""
        for name in self.models:
            if difference := _difference(self._method(name), self.protocol):
                raise MurdError(
                    f"The fits {name} and {self._leader} differ in {difference}, so they have different targets to "
                    "meet. Fit them with the same options, or score them apart."
                )

    def for_scan(self, row: ScanRecord) -> "Fits":
        return self.by_person.get(person_of(row), self)

    def harmonize(self, name: str, row: ScanRecord) -> Diffusion | Maps:
        """A method that can enhance does so, where the target's voxels are finer."""
        pipeline = self.models[name].pipeline
        method = self._method(name)
        scan = read_row(row, method.protocol.b0_threshold)
        finer = method.enhances and np.prod(method.protocol.spacing) < _FINER * scan.scan.spacing.prod()
        scan = pipeline.prepare(scan, row.site, Choices(steps=Preprocessing(grid="target" if finer else "input")))
        scan = pipeline.harmonize(scan, row.site, Request.of(row))
        if _has_other_shells(method, self.protocol):
            return self.protocol.prepare(scan, Preprocessing())
        return scan

    def in_folds(self, table: Table, folds: int, pool: Pool, progress: bool) -> "Fits":
        """With fits for each subject that saw none of their scans."""
        check_whole("folds", folds, 2)
        in_order = sorted(table.rows, key=lambda row: (row.site, person_of(row)))
        people = list(dict.fromkeys(map(person_of, in_order)))
        if len(people) < folds:
            raise MurdError(f"{table.path} has {len(people)} subject(s), too few for {folds} folds.")
        by_person: dict[str, Fits] = {}
        for fold in (people[number::folds] for number in range(folds)):
            rest = replace(table, rows=tuple(row for row in table.rows if person_of(row) not in fold))
            models = {
                name: fit_rows(
                    rest,
                    method=model.method,
                    sources=[self.site],
                    target=model.target,
                    options=model.pipeline.options,
                    pool=pool,
                    progress=progress,
                )
                for name, model in self.models.items()
            }
            by_person |= dict.fromkeys(fold, Fits(models, self.site))
        return replace(self, by_person=by_person)


def person_of(row: ScanRecord) -> str:
    return row.subject or str(row.path)


def _named(given: Models) -> dict[str, Harmonizer]:
    if isinstance(given, Mapping):
        names, models = list(map(str, given)), list(given.values())
    else:
        models = list(given) if isinstance(given, Sequence) and not isinstance(given, str) else [given]
        names = _names(models)
    if not models:
        raise MurdError("model names no fit. Give one or more folders that murd dwi fit wrote.")
    return {name: one if isinstance(one, Harmonizer) else load(one) for name, one in zip(names, models, strict=True)}


def _names(models: Sequence[Model]) -> list[str]:
    """A folder's name, or the method of an open fit. Equal names are told apart by their places in the list."""
    names = [one.method if isinstance(one, Harmonizer) else real_path(one).name or os.fspath(one) for one in models]
    if max(Counter(names).values(), default=1) == 1:
        return names
    return [f"{name} ({place})" for place, name in enumerate(names, 1)]


def _has_other_shells(method: Method, shared: Protocol) -> bool:
    return method.protocol.keeps_other_shells and not shared.keeps_other_shells


def _difference(method: Method, shared: Protocol) -> str | None:
    """What makes a method see the target's scans otherwise than `shared` does, in words."""
    own = method.protocol
    if own.preprocessing != shared.preprocessing:
        return "--denoise, --unring or --grid"
    if own.maps != shared.maps:
        return f"their maps ({', '.join(own.maps)} against {', '.join(shared.maps)})"
    if _has_other_shells(method, shared):
        return None
    first, second = (_shells_of_maps(one) if method.on_maps else one.shells for one in (own, shared))
    if len(first) != len(second) or not all(map(is_same_shell, first, second)):
        return f"their shells (b = {listed(first) or 'any'} against {listed(second) or 'any'})"
    return None


def _shells_of_maps(protocol: Protocol) -> list[float]:
    return [protocol.shells[n] for n in tensor_shells(protocol.gradients.shells)] if protocol.shells else []
