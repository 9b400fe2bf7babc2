"""A study's fit of its site effects. It is saved and then stays, so that later scans are treated as the first were.

Each model, target and choice of covariates has a fit of its own, so a run with other options loses nothing.
"""

import itertools
import json
import math
from collections import Counter, defaultdict
from collections.abc import Container, Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from murd._utils.checksums import sha256
from murd._utils.files import file_safe
from murd._utils.workers import Pool
from murd.errors import UnusableScan, collect_warnings, warn
from murd.imaging.listing import some_of
from murd.inference.pipeline import Pipeline
from murd.sites.design import cell
from murd.sites.effects import FitOptions, SiteFit, add_sites, fit_sites, rows_to_fit
from murd.sites.fit_file import SavedFit
from murd.study.history import follow_sites
from murd.study.job import correction_record
from murd.study.listing import StudyScan
from murd.study.runner import STYLES
from murd.style import Style
from murd.tables.scans import ScanRecord

FEWEST_SCANS = 3  # the mean of fewer is mostly those people's own anatomy
_MOST_FOR_A_MEAN = 30  # scans of a site; more would hardly move it
_SAME_STYLE = 2e-3  # another thread count or CPU moves a reference's style by less than this
# A site that was fitted on fewer scans than this, and has grown by that factor since, would gain from a new fit.
_WELL_FITTED = 10
_OUTGROWN = 3


@dataclass(frozen=True)
class FitPlan:
    """What is saved, and what is still to be fitted. Get one from `plan_fit`."""

    pipeline: Pipeline
    options: FitOptions
    scans: Sequence[StudyScan]
    table: Path  # for messages
    path: Path  # of the fit
    saved: SavedFit | None

    def rows(self) -> list[ScanRecord]:
        rows = [scan.row for scan in self.scans if not scan.atypical]
        return rows if self.options.curves else enough_for_a_mean(rows)

    def complete(self, pool: Pool) -> SiteFit | None:
        """Fit the sites that are new, and save the fit. None if no scan could be measured."""
        if self.saved is None:
            fit = self._first_fit(pool)
        elif self.options.curves:
            fit = add_sites(self.pipeline, self.saved.fit, self.rows(), pool, table=self.table)
        else:  # only its target is used
            fit = self.saved.fit
        if fit is not None:
            self._save(fit)
        if self.options.curves:
            self._warn_of_weak_sites(fit)
        return fit

    def _first_fit(self, pool: Pool) -> SiteFit | None:
        # The styles of a fit that was deleted, so as to fit again, are still there.
        others = [path for path in self.path.parent.glob("*") if path.is_dir() and path != self.path.with_suffix("")]
        if others and self.options.curves:
            warn(
                f"The sites in {self.path.parents[1]} were fitted with another model, target or other options, so they "
                "are fitted anew and every scan is done again. The earlier fit stays, for the earlier command."
            )
        try:
            return fit_sites(self.pipeline, self.rows(), pool, self.options, table=self.table)
        except UnusableScan:
            if self.options.target is None:
                raise
            return None

    def _save(self, fit: SiteFit) -> None:
        known = self.saved.fit.sites if self.saved else {}
        checksums = dict(self.saved.covariate_checksums) if self.saved else {}
        checksums |= self._checksums([scan for scan in self.scans if scan.row.site in fit.sites.keys() - known.keys()])
        SavedFit(fit, self.pipeline.stored.digest(), checksums).save(self.path)
        # Plain styles too, for `--to` and `--source`.
        copies = self.path.with_suffix("")
        styles = {copies / f"{file_safe(site)}.json": found.style for site, found in fit.sites.items()}
        for stale in set(copies.glob("*.json")) - set(styles):
            stale.unlink()
        if fit.options.target is None:
            styles[self.path.with_name(self.path.name.replace("fit", "middle"))] = fit.target
        for path, style in styles.items():
            style.save(path)

    def _checksums(self, scans: Sequence[StudyScan]) -> dict[str, str]:
        columns = sorted(self.options.columns())
        texts = {scan.name.as_posix(): [cell(scan.row, name).casefold() for name in columns] for scan in scans}
        return {name: sha256(json.dumps(cells).encode())[:8] for name, cells in texts.items() if cells}

    def _warn_of_weak_sites(self, fit: SiteFit | None) -> None:
        sites = {} if fit is None else fit.sites
        present = list(dict.fromkeys(scan.row.site for scan in self.scans))
        warn_of_sites_without_style(present, sites)
        if small := [site for site in present if site in sites and sites[site].scans < FEWEST_SCANS]:
            warn(
                f"These sites have only one or two scans to fit on: {some_of(small)}. Their scanners can hardly be "
                "told from their people, so some of the scanner's look stays, and some of the people's is removed."
            )
        if self.saved is None:
            return
        again = f"The saved fit is used as it is. To fit again, and redo every scan, delete {self.path}."
        then = self.saved.covariate_checksums
        if changed := [name for name, now in self._checksums(self.scans).items() if then.get(name, now) != now]:
            warn(f"The covariates of {some_of(changed)} have changed since the fit. {again}")
        sizes = Counter(row.site for row in self.rows() if self.options.is_fitted_on(row))
        fitted = {site: correction.scans for site, correction in self.saved.fit.sites.items()}
        if grown := [site for site, n in fitted.items() if n < _WELL_FITTED and sizes[site] > _OUTGROWN * n]:
            warn(f"These sites have far more scans than they were fitted on: {some_of(grown)}. {again}")


def warn_of_sites_without_style(sites: Iterable[str], with_style: Container[str]) -> None:
    if without := [site for site in sites if site not in with_style]:
        warn(f"No sound scan gives a style for {', '.join(without)}. There, each scan's own style is used.")


def enough_for_a_mean(rows: Sequence[ScanRecord]) -> list[ScanRecord]:
    """An even sample of each site's scans."""
    by_site = defaultdict(list)
    for row in rows:
        by_site[row.site].append(row)
    return [row for own in by_site.values() for row in own[:: math.ceil(len(own) / _MOST_FOR_A_MEAN)]]


def plan_fit(pipeline: Pipeline, options: FitOptions, scans: Sequence[StudyScan], table: Path, folder: Path) -> FitPlan:
    """Find the folder's fit for these options, and check the covariates of the sites that it lacks. Nothing is written.

    Raises:
        MurdError: If a saved fit is damaged, or a covariate is missing, mistyped or confounded with site.
    """
    path, saved = _find(pipeline, options, folder)
    if saved is not None and options.curves:
        saved = replace(saved, fit=_followed(saved.fit, scans, folder))
    plan = FitPlan(pipeline, options, scans, table, path, saved)
    if new := [row for row in plan.rows() if saved is None or row.site not in saved.fit.sites]:
        with collect_warnings():  # the fit gives them
            rows_to_fit(new, options, table=table, known=saved.fit.covariates if saved else None)
    return plan


def _find(pipeline: Pipeline, options: FitOptions, folder: Path) -> tuple[Path, SavedFit | None]:
    """The fit that suits, or else a free name."""
    checksum = pipeline.stored.digest()
    for path in sorted((folder / STYLES).glob("fit-*.json")):
        saved = SavedFit.load(path)
        if saved.model_checksum == checksum and _are_alike(saved.fit.options, options):
            return path, saved
    names = (folder / STYLES / f"fit-{number}.json" for number in itertools.count(1))
    return next(path for path in names if not path.exists()), None


def _are_alike(a: FitOptions, b: FitOptions) -> bool:
    def plain(options: FitOptions) -> FitOptions:
        fit_on = options.fit_on and "=".join(part.strip() for part in options.fit_on.casefold().split("=", 1))
        return replace(options, target=None, keep=tuple(sorted(options.keep)), fit_on=fit_on)

    return plain(a) == plain(b) and _is_same_look(a.target, b.target)


def _is_same_look(a: Style | None, b: Style | None) -> bool:
    if a is None or b is None:
        return a is b
    return len(a.vector) == len(b.vector) and np.allclose(a.vector, b.vector, rtol=0, atol=_SAME_STYLE)


def _followed(fit: SiteFit, scans: Sequence[StudyScan], folder: Path) -> SiteFit:
    """The fit under the sites' present names. A site that has no scan in this run keeps its place."""
    present = {scan.row.site: scan.row.site for scan in scans}
    records = {site: correction_record(correction) for site, correction in fit.sites.items()}
    found = follow_sites(folder, scans, records, present)
    absent = {site: site for site in fit.sites if site not in present and site not in found.values()}
    return replace(fit, sites={site: fit.sites[earlier] for site, earlier in (absent | found).items()})
