"""A study's fit of its site effects. It is saved and then stays, so that later scans are treated as the first were.

Each contrast, model, target and choice of covariates has a fit of its own, so a run with other options loses nothing.
"""

import itertools
import json
import math
from collections import Counter, defaultdict
from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from murd._utils.checksums import sha256
from murd._utils.files import file_safe
from murd._utils.workers import Pool
from murd.errors import MurdError, UnusableScan, collect_warnings, warn
from murd.imaging.listing import some_of
from murd.inference.pipeline import Pipeline
from murd.sites import changes
from murd.sites.changes import FittedScan, Scans
from murd.sites.design import cell
from murd.sites.effects import FitOptions, SiteFit, add_sites, fit_sites, rows_to_fit
from murd.sites.fit_file import SavedFit, saved_fits
from murd.study.folder.names import STYLES
from murd.study.folder.unrecorded import checksums_from_sidecars, scans_from_sidecars
from murd.study.listing import StudyScan
from murd.style import Style
from murd.tables.scans import ScanRecord

FEWEST_SCANS = 3  # the mean of fewer is mostly those people's own anatomy
_MOST_FOR_A_MEAN = 30  # scans of a site; more would hardly move it
_SAME_STYLE = 2e-3  # another thread count or CPU moves a reference's style by less than this
# A site that was fitted on fewer scans than this, and has grown by that factor since, would gain from a new fit.
_WELL_FITTED = 10
_OUTGROWN = 3


@dataclass(frozen=True)
class FitInUse:
    fit: SiteFit
    path: Path
    caveat: str = ""  # how it differs from a fit of the scans as they are now


@dataclass(frozen=True)
class Fitting:
    """The fit that one contrast of a study needs."""

    pipeline: Pipeline
    options: FitOptions
    contrast: str
    scans: Sequence[StudyScan]
    table: Path  # for messages
    folder: Path

    def find(self) -> tuple[Path, SavedFit | None]:
        """The saved fit that suits, or else a free name."""
        checksum = self.pipeline.stored.digest()
        for path in saved_fits(self.folder / STYLES):
            saved = SavedFit.load(path)
            is_ours = saved.model_checksum == checksum and saved.contrast in (None, self.contrast)
            if is_ours and _are_alike(saved.fit.options, self.options):
                return path, saved
        names = (self.folder / STYLES / f"fit-{number}.json" for number in itertools.count(1))
        return next(path for path in names if not path.exists()), None

    def check_covariates(self) -> None:
        """Refuse a mistake in the table before a first fit reads any scan."""
        with collect_warnings():  # the fit gives them
            rows_to_fit(self._rows(), self.options, table=self.table)

    def complete(self, checksums: Mapping[str, str], pool: Pool) -> FitInUse | None:
        """Fit the sites that have no correction that holds, and save the fit. None if no scan could be measured."""
        path, saved = self.find()
        now = self._as_they_are(checksums)
        if saved is not None:
            wider = self._extended(self._knowing_its_scans(saved, now), now, pool)
        elif fit := self._first_fit(pool):
            used = {name: now[name] for name in self._fitted_on()}
            wider = SavedFit(fit, self.pipeline.stored.digest(), self.contrast, used, used)
        else:
            warn_of_sites_without_style(self._sites(), ())
            return None
        if saved is None or _is_worth_saving(wider, saved, self._changes(wider, now)):
            wider.save(path)
        self._save_styles(wider.fit, path)
        return self._in_use(wider, path, now)

    def as_saved(self, checksums: Mapping[str, str]) -> FitInUse:
        """The fit for a run through some of the study's scans, which must leave it as it is."""
        path, saved = self.find()
        self.check_saved(saved)
        assert saved is not None
        now = self._as_they_are(checksums)
        spellings = {changes.composed(site): site for site in self._sites()}
        sites = {spellings.get(changes.composed(site), site): one for site, one in saved.fit.sites.items()}
        saved = self._knowing_its_scans(saved, now)
        scans, first = ({name: then[name] for name in then.keys() & now} for then in (saved.scans, saved.first_scans))
        own = replace(saved, fit=replace(saved.fit, sites=sites), scans=scans, first_scans=first)
        return self._in_use(own, path, now)

    def check_saved(self, saved: SavedFit | None) -> None:
        """Refuse a run through some of the scans, unless the fit has their sites."""
        advice = "First run the same command with --fit-only, and without --participant-label."
        if saved is None:
            raise MurdError(f"{self.folder} has no fit for this model, target and options. {advice}")
        tried = set(map(changes.composed, {*saved.fit.sites, *(scan.site for scan in saved.scans.values())}))
        new = [row.site for row in self._rows() if changes.composed(row.site) not in tried]
        if new and self.options.curves:
            raise MurdError(f"The fit in {self.folder} lacks the site {some_of(sorted(set(new)))}. {advice}")

    def _sites(self) -> list[str]:
        return list(dict.fromkeys(scan.row.site for scan in self.scans))

    def _rows(self) -> list[ScanRecord]:
        rows = [scan.row for scan in self.scans if not scan.atypical]
        return rows if self.options.curves else enough_for_a_mean(rows)

    def _fitted_on(self) -> list[str]:
        return [scan.key for scan in self.scans if not scan.atypical and self.options.is_fitted_on(scan.row)]

    def _as_they_are(self, checksums: Mapping[str, str]) -> dict[str, FittedScan]:
        columns = sorted(self.options.columns())

        def covariates(row: ScanRecord) -> str:
            return sha256(json.dumps([cell(row, name).casefold() for name in columns]).encode())[:8] if columns else ""

        return {
            scan.key: FittedScan(scan.row.site, checksums[scan.key], covariates(scan.row), scan.row.subject)
            for scan in self.scans
        }

    def _first_fit(self, pool: Pool) -> SiteFit | None:
        try:
            return fit_sites(self.pipeline, self._rows(), pool, self.options, table=self.table)
        except UnusableScan:
            if self.options.target is None:
                raise
            return None

    def _knowing_its_scans(self, saved: SavedFit, now: Scans) -> SavedFit:
        """A fit of format 1 did not keep its scans. It takes those that were done with it, or else the present ones."""
        if saved.contrast is not None:
            return saved
        if self.options.curves:
            then = scans_from_sidecars(self.folder, saved.fit.sites)
        else:
            done = checksums_from_sidecars(self.folder)
            then = {name: replace(now[name], checksum=done[name]) for name in done.keys() & now}
        then = {name: now[name] for name in saved.covariate_checksums.keys() & now} | then  # not all may be done yet
        unused = now.keys() - set(self._fitted_on())
        scans = {
            name: replace(scan, covariates=saved.covariate_checksums.get(name))
            for name, scan in (then or now).items()
            if name not in unused and (then or not self.options.curves or scan.site in saved.fit.sites)
        }
        return SavedFit(saved.fit, saved.model_checksum, self.contrast, scans, scans)

    def _extended(self, saved: SavedFit, now: Scans, pool: Pool) -> SavedFit:
        """The fit under the present names of its scans and sites, and with the sites that it lacks."""
        then, first = (changes.under_present_names(scans, now) for scans in (saved.scans, saved.first_scans))
        followed = changes.follow_sites(then, now, saved.fit.sites, keep_replaced=not self.options.curves)
        then, first = (changes.with_sites_renamed(scans, followed) for scans in (then, first))
        if not self.options.curves:  # only its target is used
            return replace(saved, scans=first, first_scans=first)
        sites = {site: saved.fit.sites[old] for site, old in followed.items()}
        is_same = sites.keys() == saved.fit.sites.keys() and all(site == old for site, old in followed.items())
        fit = saved.fit if is_same else replace(saved.fit, sites=sites)
        if again := [site for site in self._sites() if site in saved.fit.sites and site not in sites]:
            warn(
                f"Scans of {some_of(again)} were replaced, or have moved between sites. These sites are fitted "
                "again, and all their scans are redone."
            )
        fit = add_sites(self.pipeline, fit, self._rows(), pool, table=self.table)
        scans = {name: scan for name, scan in then.items() if scan.site in sites}
        scans |= {name: now[name] for name in self._fitted_on() if now[name].site not in sites}
        return replace(saved, fit=fit, scans=scans, first_scans=first)

    def _save_styles(self, fit: SiteFit, path: Path) -> None:
        """Plain styles too, for `--to`."""
        copies = path.with_suffix("")
        styles = {copies / f"{file_safe(site)}.json": found.style for site, found in fit.sites.items()}
        for stale in set(copies.glob("*.json")) - set(styles):
            stale.unlink()
        if fit.options.target is None:
            styles[path.with_name(path.name.replace("fit", "middle"))] = fit.target
        for file, style in styles.items():
            style.save(file)

    def _changes(self, saved: SavedFit, now: Scans) -> str:
        return changes.describe_changes([saved.scans, saved.first_scans], now, self._fitted_on())

    def _in_use(self, saved: SavedFit, path: Path, now: Scans) -> FitInUse:
        """The fit, after the warnings that it deserves."""
        fit = saved.fit
        found = self._changes(saved, now)
        if self.options.curves:
            self._warn_of_weak_sites(fit)
            found = " ".join([found, *self._shortcomings(fit)]) if found else ""
        if not found:
            return FitInUse(fit, path)
        caveat = (
            f"{found} The saved fit stays, so the outputs differ from those of a fresh run. To fit again, and redo "
            f"every scan, delete {path}."
        )
        warn(caveat)
        return FitInUse(fit, path, caveat)

    def _warn_of_weak_sites(self, fit: SiteFit) -> None:
        warn_of_sites_without_style(self._sites(), fit.sites)
        if small := [site for site in self._sites() if site in fit.sites and fit.sites[site].scans < FEWEST_SCANS]:
            warn(
                f"These sites have only one or two scans to fit on: {some_of(small)}. Their scanners can hardly be "
                "told from their people, so some of the scanner's look stays, and some of the people's is removed."
            )

    def _shortcomings(self, fit: SiteFit) -> Iterable[str]:
        """What a fit of the present scans would do better."""
        sizes = Counter(row.site for row in self._rows() if self.options.is_fitted_on(row))
        fitted = {site: correction.scans for site, correction in fit.sites.items()}
        if grown := [site for site, n in fitted.items() if n < _WELL_FITTED and sizes[site] > _OUTGROWN * n]:
            yield f"These sites have far more scans than they were fitted on: {some_of(grown)}."
        if fit.quantiles is None:
            yield "The fit began with too few scans for tone curves, so no site has one, and more of their look stays."


def _is_worth_saving(now: SavedFit, saved: SavedFit, differences: str) -> bool:
    """A fit of format 1 keeps its file for as long as the sidecars say all that there is to know of its scans."""
    if now.fit is not saved.fit:
        return True
    return bool(differences) if saved.contrast is None else replace(now, fit=saved.fit) != saved


def warn_of_sites_without_style(sites: Iterable[str], with_style: Container[str]) -> None:
    if without := [site for site in sites if site not in with_style]:
        warn(f"No sound scan gives a style for {', '.join(without)}. There, each scan's own style is used.")


def enough_for_a_mean(rows: Sequence[ScanRecord]) -> list[ScanRecord]:
    """An even sample of each site's scans."""
    by_site = defaultdict(list)
    for row in rows:
        by_site[row.site].append(row)
    return [row for own in by_site.values() for row in own[:: math.ceil(len(own) / _MOST_FOR_A_MEAN)]]


def plain_options(options: FitOptions) -> FitOptions:
    """Without the target, and the same however they were spelled."""
    fit_on = options.fit_on and "=".join(part.strip() for part in options.fit_on.casefold().split("=", 1))
    return replace(options, target=None, keep=tuple(sorted(options.keep)), fit_on=fit_on)


def _are_alike(a: FitOptions, b: FitOptions) -> bool:
    return plain_options(a) == plain_options(b) and is_same_look(a.target, b.target)


def is_same_look(a: Style | None, b: Style | None) -> bool:
    if a is None or b is None:
        return a is b
    return len(a.vector) == len(b.vector) and np.allclose(a.vector, b.vector, rtol=0, atol=_SAME_STYLE)
