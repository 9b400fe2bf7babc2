"""The tissue shares of the benchmark's scans after each method. Whatever was measured before comes from a cache."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

import murd
from murd import classical, metrics
from murd._utils.checksums import sha256
from murd._utils.workers import Pool
from murd.classical.combat.model import Combat
from murd.harmonizer import pipeline_of
from murd.imaging.read import read_scan
from murd.inference.pipeline import Pipeline
from murd.inference.v1.correction import read_corrected
from murd.scoring.cache import Cache
from murd.sites.effects import FitOptions, SiteFit, fit_sites
from murd.tables.scans import ScanRecord

TARGET = "philips-3t"  # the one site with enough test scans for a same-site reference
NONE = "No harmonization"
_CLASSICAL = {"Histogram matching": "histogram", "WhiteStripe": "whitestripe"}
_FIRST_MODEL = "t1w@1"  # it never changes, and holds the mean histogram of the target's training scans
_REGIONS = ([1, 2], [3, 5, 6, 7, 8, 9, 10], [4, 11, 12])  # the labels of CSF, grey and white matter in `regions`


@dataclass(frozen=True)
class Measurer:
    """Each method gives a row of `brain_quantiles` for each scan, all within the mask of pipeline 1."""

    rows: Sequence[ScanRecord]
    cache: Cache
    pool: Pool

    def classical(self) -> dict[str, np.ndarray]:
        work = partial(_classical_quantiles, self.cache, pipeline_of(_FIRST_MODEL).site_profile(TARGET))
        found = np.array(self.pool.map(work, [(row,) for row in self.rows], "Classical methods"))
        return dict(zip([NONE, *_CLASSICAL], found.swapaxes(0, 1), strict=True))

    def model(self, model: murd.Harmonizer, study: Sequence[ScanRecord] = ()) -> np.ndarray:
        """Two sets: each scan harmonized alone, and as part of `study` with age kept. Outside the study that is NaN."""
        pipeline = pipeline_of(model)

        def by_model(**_: object) -> np.ndarray:
            options = FitOptions(target=pipeline.style(TARGET), keep=("age",))
            fit = fit_sites(pipeline, study, self.pool, options, table="the benchmark") if study else None
            work = partial(_model_quantiles, self.cache, pipeline, fit)
            return np.array(self.pool.map(work, [(row,) for row in self.rows], pipeline.label)).swapaxes(0, 1)

        scans = [[row.path.name for row in rows] for rows in (self.rows, study)]
        return self.cache(by_model, weights=pipeline.stored.digest(), code=_code_digest(), scans=scans)

    def labelled_shares(self, rows: Sequence[ScanRecord]) -> np.ndarray:
        """The tissue percentages by the scans' own `regions`."""

        def labelled(file: str) -> np.ndarray:
            labels = read_scan(file).data
            counts = np.array([np.count_nonzero(np.isin(labels, group)) for group in _REGIONS])
            return 100 * counts / counts.sum()

        return np.array([self.cache(labelled, file=str(row.regions)) for row in rows])


def after_combat(shares: np.ndarray, rows: Sequence[ScanRecord], study: Sequence[ScanRecord]) -> np.ndarray:
    """The shares after a ComBat that is fitted on `study` and keeps age. At other sites they are NaN."""

    def given(used: np.ndarray) -> tuple[np.ndarray, list[str], np.ndarray]:
        chosen = list(itertools.compress(rows, used))
        return shares[used], [row.site for row in chosen], np.array([[float(r.covariates["age"])] for r in chosen])

    fit = Combat.fit(*given(np.array([row in study for row in rows])))
    known = np.isin([row.site for row in rows], fit.sites)
    result = np.full(shares.shape, np.nan)
    result[known] = fit.apply(*given(known))
    return result


def _classical_quantiles(cache: Cache, profile: np.ndarray, row: ScanRecord) -> np.ndarray:
    def by_classical(profile: np.ndarray, **_: str) -> np.ndarray:
        corrected = read_corrected(row.path, row.mask)
        mask = _common_mask(cache, row, corrected.mask)
        versions = [corrected.data]
        for method in _CLASSICAL.values():
            versions.append(corrected.data.copy())
            versions[-1][mask] = classical.METHODS[method](corrected.data[mask], profile)
        return np.array([metrics.brain_quantiles(version, mask, corrected.scan.spacing) for version in versions])

    return cache(by_classical, profile, file=str(row.path))


def _model_quantiles(cache: Cache, pipeline: Pipeline, fit: SiteFit | None, row: ScanRecord) -> np.ndarray:
    corrected = pipeline.preprocess(row.path, row.mask)
    quantiles = partial(metrics.brain_quantiles, mask=_common_mask(cache, row), spacing=corrected.scan.spacing)
    alone = quantiles(pipeline.translate(corrected, pipeline.style(TARGET)))
    if fit is None or row.site not in fit.sites:
        return np.array([alone, np.full_like(alone, np.nan)])
    return np.array([alone, quantiles(fit.redraw(pipeline, corrected, row.site))])


def _common_mask(cache: Cache, row: ScanRecord, at_hand: np.ndarray | None = None) -> np.ndarray:
    def mask(**_: str) -> np.ndarray:
        return read_corrected(row.path, row.mask).mask if at_hand is None else at_hand

    return cache(mask, file=str(row.path))


def _code_digest() -> str:
    """The same weights give other images once the code that runs them changes."""
    package = Path(murd.__file__).parent
    files = [file for part in ("classical", "imaging", "inference") for file in sorted((package / part).rglob("*.py"))]
    return sha256(b"".join(file.read_bytes() for file in files))
