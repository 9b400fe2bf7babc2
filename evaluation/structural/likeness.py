"""Do outputs pass for the target's own scans, and what do the networks add? A table of docs/results.md.

python -m evaluation.structural.likeness runs/t1w-plain/model

The argument is `t1w`, trained without discriminators.
"""

import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import nibabel as nib
import numpy as np

from evaluation.shared import SITES, first_of_each_site, publish_table, scans
from murd import metrics
from murd.harmonizer import pipeline_of
from murd.imaging.contrasts import T1W
from murd.imaging.grid import Regrid, wide_lanczos
from murd.imaging.texture import WHITE
from murd.inference.pipeline import Pipeline
from murd.inference.preprocess import WHITE_MATTER, Corrected
from murd.inference.v3.probes import cortex_blocks, purity
from murd.scoring.alignment import aligned_slices, common_mask, find_pose, masked_alike
from murd.sites.likeness import linear_auc_of_people, texture_features
from murd.tables.scans import ScanRecord

_SOURCES_A_SITE = 2  # so that no scanner outweighs the others
_REAL_SCANS = 8  # of a target; its scans outside `train` are too few, so these include some that define its style
_FINEST_MM = 0.8  # finer scans take several times as long
_DARKEST = 1e-3  # of white matter, so that only what lies outside the brain is zero
_OWN_PEOPLE = "The target's other people, at the same voxel sizes"
Way = Callable[["Scan", str], np.ndarray]


@dataclass(frozen=True)
class Seen:
    person: str
    textures: np.ndarray  # a row for each block
    slices: np.ndarray  # aligned to the template


class Scan:
    """A scan, and the places at which every version of it is looked at."""

    def __init__(self, row: ScanRecord, model: Pipeline, copy: nib.Nifti1Image | None = None) -> None:
        self.row = row
        self.model = model
        self.corrected = model.inspect(row.path, row.mask) if copy is None else model.inspect(copy)
        self._by_pipeline = {model.manifest["pipeline"]["version"]: self.corrected}
        self._mask = self.corrected.mask[self.corrected.box]

    @cached_property
    def _pose(self) -> np.ndarray:
        spacing = self.corrected.scan.spacing
        return find_pose(metrics.segment(self.corrected.data[self.corrected.box], self._mask, spacing), spacing)

    def corrected_by(self, model: Pipeline) -> Corrected:
        if (version := model.manifest["pipeline"]["version"]) not in self._by_pipeline:
            self._by_pipeline[version] = model.inspect(self.row.path, self.row.mask)
        return self._by_pipeline[version]

    def textures(self, volume: np.ndarray) -> np.ndarray:
        engine = self.model.engine
        stack = engine.prepare(self.corrected).stack
        assert stack.tissues is not None
        voxels = engine.preparer.resample(replace(self.corrected, data=volume)).stack.voxels
        blocks, white = cortex_blocks(stack, voxels, stack.tissues[WHITE])
        return texture_features(blocks, purity(white))

    def seen(self, volume: np.ndarray) -> Seen:
        brain = volume[self.corrected.box] * self._mask
        return Seen(self.row.subject, self.textures(volume), aligned_slices(brain, self._mask, self._pose))

    def as_scanned(self) -> Seen:
        return self.seen(self.corrected.data)

    def on_grid_of(self, other: "Scan") -> "Scan":
        """Its brain at another scan's voxel size: the most that a method which keeps that size could make of it."""
        spacing = other.corrected.scan.spacing
        grid = Regrid.covering(self.corrected.data.shape, self.corrected.scan.spacing, spacing)
        voxels = np.maximum(grid.forward(self.corrected.data, wide_lanczos), _DARKEST)
        brain = nib.Nifti1Image(voxels * grid.nearest(self.corrected.mask), np.diag([*spacing, 1]))
        return Scan(self.row, self.model, brain)


def other_scanners(model: Pipeline) -> list[Scan]:
    """A few thin-slice scans of each scanner, none of which any model was trained on."""
    thin = scans(lambda row: row.split in ("test", "unseen") and row.site != "ms-clinic")
    sources = [Scan(row, model) for row in first_of_each_site(thin, _SOURCES_A_SITE)]
    return [scan for scan in sources if scan.corrected.scan.spacing.min() >= _FINEST_MM]


def sent(model: Pipeline, scan: Scan, site: str, networks: bool = True) -> np.ndarray:
    return model.translate(scan.corrected_by(model), model.style(site), noise="match", networks=networks) / WHITE_MATTER


def figures(real: list[Seen], versions: dict[str, list[Seen]]) -> dict[str, str]:
    mask, _ = common_mask([one.slices > 0 for one in (*real, *next(iter(versions.values())))])
    extractor = metrics.feature_extractor()

    def features(group: list[Seen]) -> np.ndarray:
        return np.concatenate([extractor(masked_alike(one.slices, mask, T1W.window)) for one in group])

    of_site = features(real)
    cells = {}
    for name, group in versions.items():
        people = np.repeat(np.arange(len(real) + len(group)), len(of_site) // len(real))
        kid = metrics.kid(of_site, features(group), groups=(people[: len(of_site)], people[len(of_site) :]))
        auc = linear_auc_of_people(*({one.person: one.textures for one in side} for side in (real, group)))
        cells[name] = f"{auc:.2f}, {kid:.4f}"
    return cells


def main() -> None:
    model = pipeline_of("t1w")
    ways: dict[str, Way] = {
        "Bias correction only": lambda scan, site: scan.corrected.data,
        "`t1w@2`": partial(sent, pipeline_of("t1w@2")),
        "`--method spectrum`": partial(sent, model, networks=False),
        "Without discriminators": partial(sent, pipeline_of(sys.argv[1])),
        f"`{model.label}`": partial(sent, model),
    }
    sources = other_scanners(model)
    columns = []
    for site in SITES:
        rows = sorted(scans(lambda row: row.site == site), key=lambda row: row.split == "train")  # noqa: B023
        real = [Scan(row, model).as_scanned() for row in rows[:_REAL_SCANS]]
        others = [scan for scan in sources if scan.row.site != site]
        versions = {name: [x.seen(way(x, site)) for x in others] for name, way in ways.items()}
        spare = zip(rows[_REAL_SCANS:], others, strict=False)
        versions[_OWN_PEOPLE] = [Scan(row, model).on_grid_of(other).as_scanned() for row, other in spare]
        columns.append(figures(real, versions))
    header = ["AUC, KID", *(f"To `{site}`" for site in SITES)]
    rows_of_table = [[name, *(column[name] for column in columns)] for name in columns[0]]
    publish_table("docs/results.md", "likeness", [header, *rows_of_table], ["t1w", "t1w@2"])


if __name__ == "__main__":
    main()
