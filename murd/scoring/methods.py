"""The methods under comparison, each as a way to get a scan's brain in some site's style."""

import os
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import nibabel as nib
import numpy as np
from nibabel.processing import resample_from_to

from murd._utils.files import PathLike, real_path, same_file
from murd.classical import match_histogram
from murd.errors import MurdError
from murd.imaging.read import Scan, read_scan
from murd.inference.pipeline import Pipeline
from murd.inference.preprocess import Corrected
from murd.sites.effects import SiteFit
from murd.store.released import FIRST_PIPELINE
from murd.style import Style
from murd.tables.scans import ScanRecord, Table
from murd.tables.sheet import column_name

BUILT_IN = ("raw", "histogram", "murd")
_NEAR_WHITE = 0.05  # of white matter's level, which is 1


@dataclass(frozen=True)
class LoadedScan:
    """One scan, read and masked."""

    row: ScanRecord
    corrected: Corrected  # by pipeline 1, which never changes, so that all models are scored within one mask
    after_n4: np.ndarray  # in the brain's box
    _by_pipeline: dict[str, Corrected] = field(default_factory=dict)

    def seen_by(self, model: Pipeline) -> Corrected:
        """The scan after a model's own preprocessing."""
        pipeline = model.manifest["pipeline"]
        if pipeline == FIRST_PIPELINE:
            return self.corrected
        if str(pipeline) not in self._by_pipeline:
            self._by_pipeline[str(pipeline)] = model.inspect(self.row.path, self.row.mask)
        return self._by_pipeline[str(pipeline)]


class Method(ABC):
    @abstractmethod
    def brain(self, case: LoadedScan, site: str) -> np.ndarray | None:
        """The brain's box in the style of `site`, or None if the method cannot go there."""

    def for_volumes(self, case: LoadedScan, brain: np.ndarray) -> np.ndarray:
        """That brain as the segmenters get it: without a bias field, and in the same units for all scans."""
        return brain


class Raw(Method):
    def brain(self, case: LoadedScan, site: str) -> np.ndarray:
        return case.corrected.scan.data[case.corrected.box]

    def for_volumes(self, case: LoadedScan, brain: np.ndarray) -> np.ndarray:
        # Every segmenter removes the bias field, so no method gets the credit for that.
        return case.corrected.data[case.corrected.box]


@dataclass(frozen=True)
class Histogram(Method):
    profiles: Mapping[str, np.ndarray]

    def brain(self, case: LoadedScan, site: str) -> np.ndarray | None:
        if site not in self.profiles:
            return None
        matched = case.after_n4.copy()
        mask = case.corrected.mask[case.corrected.box]
        matched[mask] = match_histogram(matched[mask], self.profiles[site])
        return matched


@dataclass(frozen=True)
class Model(Method):
    model: Pipeline
    styles: Mapping[str, Style]

    def brain(self, case: LoadedScan, site: str) -> np.ndarray | None:
        if site not in self.styles:
            return None
        return self.model.translate(case.seen_by(self.model), self.styles[site])[case.corrected.box]


@dataclass(frozen=True)
class ModelBySite(Method):
    """One correction for each site, as `murd study` makes it with `--source site` or `--keep`."""

    model: Pipeline
    target: str
    fit: SiteFit

    def brain(self, case: LoadedScan, site: str) -> np.ndarray | None:
        scan = case.seen_by(self.model)
        if site == self.target:
            return self.fit.redraw(self.model, scan, case.row.site)[case.corrected.box]
        if site != case.row.site or site not in self.fit.sites:
            return None
        own = self.fit.sites[site].style
        return self.model.translate(scan, own, source=own)[case.corrected.box]


@dataclass(frozen=True)
class Files(Method):
    """Another tool's outputs, which exist for the target site alone."""

    target: str
    paths: Mapping[int, Path]  # by the table's line

    def brain(self, case: LoadedScan, site: str) -> np.ndarray | None:
        if site != self.target:
            return None
        return self.on_grid_of(case.corrected.scan, read_scan(self.paths[case.row.line]))[case.corrected.box]

    def on_grid_of(self, scan: Scan, output: Scan) -> np.ndarray:
        if not _share_a_grid(scan, output):
            raise MurdError(f"{output.name} is not on the grid of its input {scan.name}. Resample it to that grid.")
        return output.data

    def for_volumes(self, case: LoadedScan, brain: np.ndarray) -> np.ndarray:
        # Another tool's units are unknown, and may differ from scan to scan.
        box = case.corrected.box
        white = case.corrected.mask[box] & (np.abs(case.corrected.data[box] - 1) < _NEAR_WHITE)
        if not (level := np.median(brain[white])) > 0:
            raise MurdError(
                f"White matter in {self.paths[case.row.line]} is not above zero. If it holds z-scores, give the tool's "
                "output on the target's scale."
            )
        return brain / level


@dataclass(frozen=True)
class StudyOutputs(Files):
    """What `murd study` wrote."""

    def on_grid_of(self, scan: Scan, output: Scan) -> np.ndarray:
        if _share_a_grid(scan, output):
            return output.data
        image = nib.Nifti1Image(output.data, output.affine)  # from a study with --grid model
        return np.maximum(
            resample_from_to(image, (scan.data.shape, scan.affine), mode="nearest").get_fdata(dtype=np.float32), 0
        )

    def for_volumes(self, case: LoadedScan, brain: np.ndarray) -> np.ndarray:
        return brain


def _share_a_grid(first: Scan, second: Scan) -> bool:
    return first.data.shape == second.data.shape and np.allclose(first.affine, second.affine, atol=0.01)


def find_outputs(table: Table, where: PathLike) -> dict[int, Path]:
    """Each row's output: from a column of the table, or from a folder that mirrors the table's paths or file names."""
    column = column_name(str(where))
    folder = real_path(where)
    from_column = any(column in row.covariates for row in table.rows)
    if not from_column and not os.path.isdir(folder):
        raise MurdError(f"The outputs {str(where)!r} are neither a folder nor a column of {table.path}.")
    names = Counter(row.path.name for row in table.rows)
    top = table.path if table.path.is_dir() else table.path.parent
    paths = {}
    for row in table.rows:
        if from_column:
            choices: Sequence[Path] = [top / row.covariates.get(column, "(an empty cell)")]
        else:
            choices = [folder / os.path.relpath(row.path, top)]
            choices = [*choices, folder / row.path.name] if names[row.path.name] == 1 else choices
        found = [path for path in choices if path.is_file() and not same_file(path, row.path)]
        if not found:
            raise MurdError(f"{table.path}, line {row.line}: found no output for {row.path.name} at {choices[-1]}.")
        paths[row.line] = found[0]
    return paths
