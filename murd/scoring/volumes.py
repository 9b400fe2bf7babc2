"""What a study measures: the site's share of the variance in tissue volumes, and the covariates' effects on them."""

from collections import Counter
from collections.abc import Collection, Sequence

import numpy as np
from scipy import stats

from murd import metrics
from murd.errors import MurdError
from murd.imaging.contrasts import Contrast
from murd.metrics.tissue import TISSUES, tissue_shares_as
from murd.metrics.variance import residuals
from murd.scoring.biology import covariate_names, effect_variables
from murd.scoring.results import SEGMENTERS, Estimate, KeptEffect, Report
from murd.scoring.summary import ScoredScan
from murd.tables.covariates import CONFOUNDED, site_membership

_FEWEST_DOF = 4  # people beyond sites and covariates; with fewer, an interval holds nearly every share
_ROUNDING = 1e-9  # of a variance; what a regression leaves below this is nothing
_STAYED = (0.75, 4 / 3)  # times an effect's size before
_SIGNIFICANT = 0.05 / len(TISSUES)  # each effect is looked for in three tissues


def add_tissue_shares(report: Report, scans: Sequence[ScoredScan], contrast: Contrast) -> None:
    """Score each scan's tissues under both segmenters. The fixed one learns at the target, or at the largest site."""
    counts = Counter(scan.row.site for scan in scans)
    report.fixed_site = report.target if report.target in counts else counts.most_common(1)[0][0]
    for method in report.methods:
        versions = [scan.versions[method] for scan in scans]
        taught = [scan.row.site == report.fixed_site for scan in scans]
        found = segmented([version.quantiles for version in versions], taught, contrast)
        for segmenter, shares in found.items():
            for version, row in zip(versions, shares.tolist(), strict=True):
                version.scores |= {share_name(t, segmenter): x for t, x in zip(TISSUES, row, strict=True)}


def segmented(brains: Sequence[np.ndarray], taught: Sequence[bool], contrast: Contrast) -> dict[str, np.ndarray]:
    """By segmenter, a row of tissue percentages for each brain's quantiles. The fixed one learns from `taught`."""
    own = np.array([metrics.tissue_thresholds(brain) for brain in brains])
    fixed = np.broadcast_to(own[np.array(taught)].mean(0), own.shape)
    return {
        segmenter: np.array(
            [
                list(tissue_shares_as(brain, pair, contrast=contrast).values())
                for brain, pair in zip(brains, thresholds, strict=True)
            ]
        )
        for segmenter, thresholds in zip(SEGMENTERS, (own, fixed), strict=True)
    }


def share_name(tissue: str, segmenter: str) -> str:
    return f"{tissue}_percent_{segmenter}"


def add_site_shares(report: Report, scans: Sequence[ScoredScan], keep: Sequence[str], ignored: Collection[str]) -> None:
    """The site's share under each method and segmenter, and how far it fell."""
    # A rescan is no new person, and would make a site's few people look like the site.
    scans = list({(scan.subject, scan.row.site): scan for scan in reversed(scans)}.values())[::-1]
    sites = np.array([scan.row.site for scan in scans])
    site_count = len(set(sites))
    if site_count < 2 or len(scans) - site_count < _FEWEST_DOF:
        report.left_out["The site's share of the variance"] = (
            f"It needs two sites, and {_FEWEST_DOF} more subjects than sites. "
            f"The table has {len(scans)} subject(s) at {site_count} site(s)."
        )
        return
    names = list(dict.fromkeys([*keep, *covariate_names(scans, ignored)]))
    report.adjusted_for, covariates = _adjustment(scans, names, keep)
    if report.adjusted_for:
        report.caveats.append(f"The site's share allows for these covariates: {', '.join(report.adjusted_for)}.")
    wanted = [name for name in names if name in keep or _variables(scans, name)[0]]
    if skipped := [name for name in wanted if name not in report.adjusted_for]:
        report.caveats.append(
            f"Differences between the sites in {', '.join(skipped)} count towards the site's share. To allow for a "
            "covariate, it must be known at every site and vary within sites, among enough subjects."
        )
    subjects = [scan.subject for scan in scans]

    def estimate(value: float, interval: tuple[float, float] | None = None) -> Estimate:
        return Estimate(float(value), len(scans), len(set(subjects)), interval)

    for segmenter in SEGMENTERS:
        before = _shares(scans, "raw", segmenter)
        for method in report.methods:
            after = _shares(scans, method, segmenter)
            split = metrics.split_variance(after, sites.tolist(), covariates)
            low, high = split.interval()
            figures = report.figures[method]
            figures[f"site_share_{segmenter}"] = estimate(100 * max(split.share, 0), (100 * low, 100 * high))
            figures[f"sd_sites_{segmenter}"] = estimate(split.sd_sites)
            figures[f"sd_people_{segmenter}"] = estimate(split.sd_people)
            if method != "raw":
                fall = report.figures["raw"][f"site_share_{segmenter}"].value - figures[f"site_share_{segmenter}"].value
                margin = _margin_of_fall(before, after, sites, covariates, subjects)
                interval = None if margin is None else (max(fall - margin, -100), min(fall + margin, 100))
                figures[f"site_share_fall_{segmenter}"] = estimate(fall, interval)


def _shares(scans: Sequence[ScoredScan], method: str, segmenter: str) -> np.ndarray:
    return np.array([[scan.score(method, share_name(tissue, segmenter)) for tissue in TISSUES] for scan in scans])


def _site_columns(scans: Sequence[ScoredScan]) -> np.ndarray:
    return site_membership([scan.row.site for scan in scans]).astype(float)


def _margin_of_fall(
    before: np.ndarray, after: np.ndarray, sites: np.ndarray, covariates: np.ndarray, subjects: Sequence[str]
) -> float | None:
    """Half the jackknife's interval. Negative shares count as they are: cut off at 0, they would look certain."""

    def fall(used: np.ndarray) -> float:
        try:
            old, new = (metrics.split_variance(x[used], sites[used], covariates[used]) for x in (before, after))
        except MurdError:  # one site is left
            return float("nan")
        return 100 * (old.share - new.share)

    interval = metrics.jackknife(fall, subjects)
    return None if interval is None else (interval[1] - interval[0]) / 2


def _variables(scans: Sequence[ScoredScan], name: str) -> tuple[list[str], np.ndarray]:
    """A covariate's effects, and a column for each. The row of a scan that has no usable value is NaN."""
    known = [index for index, scan in enumerate(scans) if name in scan.row.covariates]
    effects = effect_variables(name, [scans[index].row.covariates[name] for index in known]) if known else {}
    columns = np.full((len(scans), len(effects)), np.nan)
    if effects:
        found = np.column_stack(list(effects.values()))
        columns[known] = np.where(np.isnan(found).all(1, keepdims=True), np.nan, np.nan_to_num(found))
    return [label.removesuffix(" (r)").removesuffix(" (d)") for label in effects], columns


def _adjustment(
    scans: Sequence[ScoredScan], names: Sequence[str], keep: Collection[str] = (), reserved: int = 0
) -> tuple[list[str], np.ndarray]:
    """The covariates that can be told from site, for as long as the people suffice, and their columns.

    `reserved` degrees of freedom are left for effects that matter more.
    """
    sites = _site_columns(scans)
    spare = len(scans) - sites.shape[1] - reserved
    chosen: list[str] = []
    design = np.empty((len(scans), 0))
    for name in names:
        labels, columns = _variables(scans, name)
        known = np.isfinite(columns).all(1)
        counts = known @ sites
        dof = spare - design.shape[1] - len(labels)
        if not labels or not counts.all() or dof < max(_FEWEST_DOF, 0 if name in keep else spare / 2):
            continue
        # A missing value takes its site's mean, where it has no say in the effect.
        site_means = sites[known].T @ columns[known] / counts[:, None]
        columns = np.where(known[:, None], columns, sites @ site_means)
        left, _ = residuals(columns, np.column_stack([sites, design]))
        least = _ROUNDING if name in keep else 1 - CONFOUNDED
        if (left.var(0) > least * columns.var(0)).all():
            chosen.append(name)
            design = np.column_stack([design, columns])
    return chosen, design


def add_kept_effects(report: Report, scans: Sequence[ScoredScan], ignored: Collection[str]) -> None:
    """Each covariate's effect within sites, where the scanner has no part in it, before and after each method."""
    scans = list({scan.subject: scan for scan in reversed(scans)}.values())[::-1]
    for name in covariate_names(scans, ignored):
        labels, columns = _variables(scans, name)
        if not labels:
            continue  # `add_effects` says why
        known = np.isfinite(columns).all(1)
        people = [scan for scan, used in zip(scans, known, strict=True) if used]
        columns = columns[known]
        _, others = _adjustment(people, [other for other in report.adjusted_for if other != name], reserved=len(labels))
        sites = _site_columns(people)
        for index, label in enumerate(labels):
            design = np.column_stack([sites, others, np.delete(columns, index, 1)])
            variable, dof = residuals(columns[:, index], design)
            if dof <= _FEWEST_DOF or variable.var() <= _ROUNDING * columns[:, index].var():
                report.left_out[f"Whether the effect of {label} stayed"] = (
                    f"It must vary within sites, among {_FEWEST_DOF} more subjects than there are sites and covariates."
                )
                continue
            for segmenter in SEGMENTERS:
                shares = {m: residuals(_shares(people, m, segmenter), design)[0] for m in report.methods}
                for method in report.methods[1:]:
                    effect = kept_effect(variable, shares["raw"], shares[method], dof - 1)
                    report.kept_effects.setdefault(method, {}).setdefault(label, {})[segmenter] = effect


def kept_effect(variable: np.ndarray, before: np.ndarray, after: np.ndarray, dof: int) -> KeptEffect:
    """The effect of `variable` on the tissue that shows it best. All else has been regressed out of all three."""
    count = len(variable)
    shares = np.stack([before, after, after - before], -1)  # person, tissue, version
    slopes = np.tensordot(variable, shares, 1) / (variable @ variable)
    left = shares - variable[:, None, None] * slopes
    covariance = np.einsum("pta,ptb->tab", left, left) / dof / (variable @ variable)
    errors = np.sqrt(np.einsum("taa->ta", covariance))
    strength = np.abs(slopes) / np.maximum(errors, 1e-12)
    clear = strength > stats.t.isf(_SIGNIFICANT / 2, dof)
    appeared = clear[:, 1] & clear[:, 2] & ~clear[:, 0].any()
    tissue = int((strength[:, 1] * appeared if appeared.any() else strength[:, 0]).argmax())
    critical = stats.t.ppf(0.975, dof)
    old, new, _ = (
        Estimate(float(slope), count, count, (float(slope - margin), float(slope + margin)))
        for slope, margin in zip(slopes[tissue], critical * errors[tissue], strict=True)
    )
    name = list(TISSUES)[tissue]
    if not clear[tissue, 0]:
        return KeptEffect(name, old, new, None, "appeared" if appeared.any() else "not seen")
    ratio = new.value / old.value
    low, high = _fieller(slopes[tissue, :2], critical**2 * covariance[tissue, :2, :2])
    kept = Estimate(100 * ratio, count, count, (100 * low, 100 * high))
    return KeptEffect(name, old, new, kept, _verdict(ratio, low, high))


def _fieller(slopes: np.ndarray, spread: np.ndarray) -> tuple[float, float]:
    """The interval of the second slope over the first (Fieller, 1954). `spread` is t² times their covariance."""
    (a, b), (_, c) = np.outer(slopes, slopes) - spread
    margin = np.sqrt(max(b**2 - a * c, 0))
    return float((b - margin) / a), float((b + margin) / a)


def _verdict(ratio: float, low: float, high: float) -> str:
    least, most = _STAYED
    if least <= low and high <= most:
        return "stayed"
    if ratio < least and high < 1:
        return "shrank"
    if ratio > most and low > 1:
        return "grew"
    return "uncertain"
