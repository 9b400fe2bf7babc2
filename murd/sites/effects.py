"""ComBat's idea, on images: one correction for each site, fitted with the covariates regressed out.

    fit = fit_sites(pipeline, rows, pool, FitOptions(target=style, keep=("age",)), table="scans.csv")
    voxels = fit.redraw(pipeline, pipeline.preprocess(row.path, row.mask), row.site)

A correction has two parts. The site's style is what the engine starts from, so everyone there gets the same change.
A tone curve then moves what is left of the site's intensity distribution to that of the study.
"""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from murd._utils.workers import Pool
from murd.classical.combat.shifts import Baseline
from murd.errors import MurdError, UnusableScan, first_line, warn
from murd.imaging.listing import some_of
from murd.imaging.read import NO_ORIENTATION
from murd.inference.check import find_damage
from murd.inference.curve import Curve, inner_quantiles
from murd.inference.inspection.findings import sound_scans
from murd.inference.inspection.suitability import wrong_contrast
from murd.inference.pipeline import Pipeline
from murd.inference.preprocess import WHITE_MATTER, Corrected
from murd.inference.signature import signature_towards
from murd.sites import design
from murd.style import Style
from murd.tables.covariates import Covariates, condition_column, meets
from murd.tables.scans import ScanRecord

MIDDLE = "the middle of the study's sites"
# The networks change a site's scans all alike, so that this many show what they do to the others.
_MOST_TRANSLATED = 20
_ENOUGH_SOUND = 10  # scans of a site. With fewer, and under half, their problems are taken for the site's own look


@dataclass(frozen=True, kw_only=True)
class FitOptions:
    target: Style | None = None  # without one, the middle of the sites
    keep: tuple[str, ...] = ()  # as `listed_names` gives them
    fit_on: str | None = None  # such as "group=control"
    grid: str = "input"
    curves: bool = True  # without them, no scan is translated for the fit

    def columns(self) -> list[str]:
        """The columns that the fit reads, besides the site and the subject."""
        return list(dict.fromkeys([*self.keep, *([] if self.fit_on is None else [condition_column(self.fit_on)])]))

    def is_fitted_on(self, row: ScanRecord) -> bool:
        return self.fit_on is None or meets(self.fit_on, design.cell(row, condition_column(self.fit_on)))


@dataclass(frozen=True)
class SiteCorrection:
    style: Style  # of the study's typical person, on this site's scanner
    curve: Curve | None = None
    scans: int = 0  # that it was fitted on

    def retone(
        self, pipeline: Pipeline, corrected: Corrected, translated: np.ndarray, target: Style, strength: float
    ) -> np.ndarray:
        """A scan that was translated from `style`, through the curve. The result is checked as the networks' is."""
        if self.curve is None or not strength or wrong_contrast(pipeline.engine, corrected):
            return translated
        level = np.float32(target.white_matter)
        curved = self.curve.apply(translated / level, strength)
        if damage := find_damage(corrected, curved):
            warn(f"After its site's tone curve, {corrected.scan.name} {damage}. The curve was left out.")
            return translated
        curved *= level
        return curved


@dataclass(frozen=True)
class SiteFit:
    """The sites' corrections, and what `add_sites` needs. It holds no scan, and is small enough to send to workers."""

    options: FitOptions
    target: Style
    covariates: Covariates
    styles: Baseline
    quantiles: Baseline | None = None  # None without curves, or if the scans are too few to tell a site from a person
    sites: Mapping[str, SiteCorrection] = field(default_factory=dict)

    def redraw(self, pipeline: Pipeline, corrected: Corrected, site: str) -> np.ndarray:
        return redraw_from(self.sites.get(site), pipeline, corrected, self.target)


def redraw_from(
    correction: SiteCorrection | None,
    pipeline: Pipeline,
    corrected: Corrected,
    target: Style,
    *,
    strength: float = 1.0,
    noise: str = "remove",
    noise_seed: int = 0,
) -> np.ndarray:
    """As `Pipeline.translate`, with a site's correction. Without one, a scan starts from its own style."""
    source = correction.style if correction else None
    slope = correction.curve.slope_at_white_matter(strength) if correction and correction.curve else 1.0
    result = pipeline.translate(
        corrected, target, strength=strength, source=source, noise=noise, noise_seed=noise_seed, later_slope=slope
    )
    return correction.retone(pipeline, corrected, result, target, strength) if correction else result


@dataclass(frozen=True)
class _Measured:
    """All that is kept of a scan."""

    row: ScanRecord
    style: Style
    quantiles: np.ndarray
    problems: list[str]


def fit_sites(
    pipeline: Pipeline, rows: Sequence[ScanRecord], pool: Pool, options: FitOptions, *, table: object
) -> SiteFit:
    """Fit a correction for each site. A scan that cannot be read, or fails inspection, is left out with a warning.

    Args:
        pipeline: The model.
        rows: The scans, with their sites, subjects and covariates.
        pool: Has been entered. It measures every scan, and translates some.
        options: The target, and what to keep.
        table: Where the rows come from, for messages.

    Raises:
        MurdError: If a covariate is missing, mistyped or confounded with site, or no scan can be used.
    """
    names = design.regressed(options.keep, options.fit_on)
    measured = _measure(pipeline, rows_to_fit(rows, options, table=table), pool, options.grid)
    if not measured:
        raise UnusableScan(f"No scan of {table} can be used to measure its site. The warnings give the causes.")
    used = [one.row for one in measured]
    covariates = design.learn_covariates(used, design.varying(used, names), table)
    sample = design.sample_of(used, covariates, table)
    styles, vectors = Baseline.fit(np.array([one.style.vector for one in measured]), sample)
    middle = replace(measured[0].style, label=MIDDLE, vector=tuple(styles.middle.tolist()), white_matter=WHITE_MATTER)
    target = options.target or middle
    fit = SiteFit(options, target, covariates, styles, sites=_corrections(pipeline, measured, vectors, target))
    if not options.curves or sample.freedom() < 1:
        return fit
    quantiles, levels = Baseline.fit(_translated_quantiles(pipeline, fit, measured, pool), sample)
    # Where the target's own scanner is among the sites, the others come to it, and it is not drawn towards them.
    if of_target := _sites_of_target(pipeline, fit):
        quantiles = replace(quantiles, middle=np.mean([levels[site] for site in of_target], 0))
    return _with_curves(replace(fit, quantiles=quantiles), levels if len(levels) > 1 else {})


def add_sites(pipeline: Pipeline, fit: SiteFit, rows: Sequence[ScanRecord], pool: Pool, *, table: object) -> SiteFit:
    """The fit, with the sites of `rows` that it lacks. Its target, its covariates' effects and its sites stay."""
    new = [row for row in rows if row.site not in fit.sites]
    chosen = rows_to_fit(new, fit.options, table=table, known=fit.covariates)
    if not (measured := _measure(pipeline, chosen, pool, fit.options.grid)):
        return fit
    sample = design.sample_of([one.row for one in measured], fit.covariates, table)
    vectors = fit.styles.levels(np.array([one.style.vector for one in measured]), sample)
    fit = replace(fit, sites={**fit.sites, **_corrections(pipeline, measured, vectors, fit.target)})
    if fit.quantiles is None:
        return fit
    return _with_curves(fit, fit.quantiles.levels(_translated_quantiles(pipeline, fit, measured, pool), sample))


def site_styles(pipeline: Pipeline, rows: Sequence[ScanRecord], pool: Pool) -> dict[str, list[Style]]:
    """The styles of each site's sound scans."""
    styles = defaultdict(list)
    for one in _measure(pipeline, rows, pool, "input"):
        styles[one.row.site].append(one.style)
    return styles


def rows_to_fit(
    rows: Sequence[ScanRecord], options: FitOptions, *, table: object, known: Covariates | None = None
) -> list[ScanRecord]:
    """The scans that a fit would measure. No scan is read, so that a mistake in the table shows at once."""
    if not rows:
        return []
    if known is not None:  # or else a message would deny what the table has at its other sites
        table = f"{table} (at its new sites: {some_of(sorted({row.site for row in rows}))})"
    design.check_columns(rows, options.columns(), table)
    chosen = design.choose_rows(rows, options.keep, options.fit_on, table)
    design.check_design(chosen, design.regressed(options.keep, options.fit_on), known, table)
    return chosen


def _measure(pipeline: Pipeline, rows: Sequence[ScanRecord], pool: Pool, grid: str) -> list[_Measured]:
    """The sound scans of each site."""
    outcomes = dict(pool.attempt(partial(_measure_scan, pipeline, grid), [(row,) for row in rows], "Measuring sites"))
    by_site = defaultdict(list)
    for index, row in enumerate(rows):
        outcome = outcomes[index]
        if outcome.error:
            warn(f"{row.path} is left out of the style of {row.site}. {first_line(outcome.error)}.")
            continue
        # Whole studies are kept in Analyze, so its lack of an orientation alone rules out no scan.
        notes = [note for note in outcome.warnings if NO_ORIENTATION not in note]
        problems = list(dict.fromkeys([*notes, *outcome.result.problems]))
        by_site[row.site].append(replace(outcome.result, row=row, problems=problems))
    sound = []
    for site, scans in by_site.items():
        fewest = min(math.ceil(len(scans) / 2), _ENOUGH_SOUND)
        names = [str(one.row.path) for one in scans]
        chosen = sound_scans(names, [one.problems for one in scans], f"the style of {site}", fewest)
        sound += [scans[index] for index in chosen]
    return sound


def _measure_scan(pipeline: Pipeline, grid: str, row: ScanRecord) -> _Measured:
    corrected = pipeline.preprocess(row.path, row.mask, grid)
    if mismatch := wrong_contrast(pipeline.engine, corrected):
        raise UnusableScan(mismatch)
    (quantiles,) = inner_quantiles(corrected, corrected.data)
    return _Measured(row, pipeline.style_of(corrected), quantiles, pipeline.problems(corrected))


def _corrections(
    pipeline: Pipeline, measured: Sequence[_Measured], vectors: Mapping[str, np.ndarray], target: Style
) -> dict[str, SiteCorrection]:
    corrections = {}
    for site, estimate in vectors.items():
        vector = _with_what_was_learned(pipeline, site, estimate, target)
        styles = [one.style for one in measured if one.row.site == site]
        level = float(np.mean([style.white_matter for style in styles]))
        label = f"{site}, from {len(styles)} scans"
        style = replace(styles[0], label=label, vector=tuple(vector.tolist()), white_matter=level)
        corrections[site] = SiteCorrection(style, scans=len(styles))
    return corrections


def _with_what_was_learned(pipeline: Pipeline, site: str, estimate: np.ndarray, target: Style) -> np.ndarray:
    """The study's estimate of a site, which a fine-tuned model may know by that name.

    Travelling subjects show more than any estimate. Their signature is found by the model's own style of the site.
    """
    if not (pipeline.engine.learns_sites and pipeline.manifest.get("parent") and site in pipeline.sites):
        return estimate
    known = pipeline.style(site)
    if signature_towards(pipeline.stored.weights, known, target):
        return np.array(known.vector)
    return pipeline.engine.with_learned(estimate, np.array(known.vector))


def _sites_of_target(pipeline: Pipeline, fit: SiteFit) -> list[str]:
    if fit.options.target is None:
        return []
    target = np.array(fit.target.vector)
    return [site for site, own in fit.sites.items() if pipeline.engine.same_scanner(np.array(own.style.vector), target)]


def _translated_quantiles(pipeline: Pipeline, fit: SiteFit, measured: Sequence[_Measured], pool: Pool) -> np.ndarray:
    """Each scan's quantiles after translation from its site's style: measured on some, and predicted for the rest."""
    by_site = defaultdict(list)
    for index, one in enumerate(measured):
        by_site[one.row.site].append(index)
    tried = [index for own in by_site.values() for index in own[:: math.ceil(len(own) / _MOST_TRANSLATED)]]
    jobs = [(measured[index].row,) for index in tried]
    outcomes = dict(pool.attempt(partial(_translate_scan, pipeline, fit), jobs, "Fitting sites"))
    before = np.array([one.quantiles for one in measured])
    after = np.full(before.shape, np.nan)
    for number, index in enumerate(tried):
        if not outcomes[number].error:  # or else it is predicted, and its cause is given when it is harmonized
            after[index] = outcomes[number].result
    for site, own in by_site.items():
        seen = [index for index in own if np.isfinite(after[index]).all()]
        if not seen:
            error = outcomes[tried.index(own[0])].error
            raise MurdError(f"No scan of {site} could be translated. {first_line(error) if error else ''}.")
        usual = before[seen].mean(0)
        change = after[seen].mean(0) - usual
        for index in set(own) - set(seen):
            after[index] = before[index] + np.interp(before[index], usual, change)
    return after


def _translate_scan(pipeline: Pipeline, fit: SiteFit, row: ScanRecord) -> np.ndarray:
    corrected = pipeline.preprocess(row.path, row.mask, fit.options.grid)
    (quantiles,) = inner_quantiles(corrected, fit.redraw(pipeline, corrected, row.site))
    return quantiles / fit.target.white_matter


def _with_curves(fit: SiteFit, levels: Mapping[str, np.ndarray]) -> SiteFit:
    assert fit.quantiles is not None
    goals = fit.quantiles.middle
    curved = {site: replace(fit.sites[site], curve=Curve.between(level, goals)) for site, level in levels.items()}
    return replace(fit, sites={**fit.sites, **curved})
