"""The order of an evaluation."""

import itertools
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import cast

import numpy as np

from murd._utils.defaults import DEFAULT_MODEL
from murd._utils.extras import import_extra
from murd._utils.files import PathLike, real_path, refuse_overwrite, write_bytes, write_json
from murd._utils.workers import Pool
from murd.errors import MurdError, collect_warnings, unknown, warn
from murd.harmonizer import Harmonizer, pipeline_of
from murd.inference.inspection.findings import sound_scans
from murd.inference.pipeline import Pipeline, Target
from murd.metrics.features import check_extractor
from murd.scoring import summary
from murd.scoring.answer import add_answer
from murd.scoring.biology import add_effects
from murd.scoring.cache import Cache
from murd.scoring.likeness import add_auc, add_distances
from murd.scoring.methods import BUILT_IN, Files, Histogram, Method, Model, ModelBySite, Raw, StudyOutputs, find_outputs
from murd.scoring.results import Report
from murd.scoring.retest import add_retest
from murd.scoring.scans import REAL, Plan, measure_pair, measure_scan, survey
from murd.scoring.setting import Setting, find_target, is_study, of_study, read_scans
from murd.scoring.summary import ScoredScan
from murd.scoring.volumes import add_kept_effects, add_site_shares, add_tissue_shares
from murd.sites.effects import MIDDLE, FitOptions, fit_sites, rows_to_fit
from murd.study.listing import Selection
from murd.study.site_fit import enough_for_a_mean
from murd.style import Style, blend
from murd.tables.covariates import Names, listed_names
from murd.tables.measures import DataFrame
from murd.tables.pairs import pairs_across_sites
from murd.tables.scans import Table
from murd.tables.sheet import column_name
from murd.tables.usable import with_usable_covariates
from murd.tables.write import write_csv

OUTPUTS = ("report.html", "metrics.json", "per_scan.csv")
_SOURCES = ("scan", "site")


def evaluate(
    model: Harmonizer | PathLike,
    table: PathLike | DataFrame | None = None,
    *,
    folder: PathLike | None = None,
    to: Target | None = None,
    source: str = "scan",
    keep: Names = (),
    outputs: Mapping[str, PathLike | Harmonizer] | None = None,
    features: str = "resnet18",
    feature_weights: PathLike | None = None,
    split: str | None = None,
    contrast: str | None = None,
    site: str | None = None,
    workers: int | None = None,
    progress: bool = True,
) -> Report:
    """Measure on your own scans whether a model brings the sites together and keeps the effects of covariates.

    Every scan is harmonized to one target, and scored beside no harmonization and beside N4 with histogram matching.
    Given the folder of a study, as in `murd.evaluate("harmonized")`, it scores the outputs that are there, with that
    study's model, target and covariates. It needs the `all` extra. docs/evaluate.md explains each metric.

    Args:
        model: A `Harmonizer`, or anything that `murd.load` takes. Without `table`, the output folder of a study.
        table: A DataFrame or the path of a table, with the columns `path` and `site`. The columns `subject` and
            `tissues`, and any covariates, allow more metrics. It may also be a BIDS dataset, a folder with a subfolder
            for each site, or the output folder of a study, whose own model is then used.
        folder: The folder for report.html, metrics.json, per_scan.csv and a cache. Without it, nothing is kept.
        to: The target, as a site of the model or of the table, a `Style`, the path of a saved one, or "middle" for the
            middle of the table's sites. The default is the model's first site.
        source: "scan" measures and replaces each scan's own style. "site" gives all scans of a site one correction.
            Give what you give to `harmonize_study`.
        keep: The names of covariates whose effects are to be kept, as in `harmonize_study`. It implies `source="site"`.
        outputs: More methods to score, as a dictionary by name. Each value is another `Harmonizer`, a folder of another
            tool's outputs, or the name of a column that holds their paths.
        features: The network whose image features FID and KID compare, which is "resnet18" or "inception".
        feature_weights: A file of that network's weights. Without it they are downloaded once, and if that fails, FID
            and KID are left out.
        split: Use the rows with this value in the table's column `split`. The default is all rows.
        contrast: Use the rows, the BIDS images or the study's outputs of this contrast, if there are several.
        site: The column that names the sites, as in `harmonize_study`.
        workers: How many processes to use. The default is one for each core, as memory allows.
        progress: Whether to show progress bars in a terminal.

    Returns:
        A `Report`. Printed, it gives the answer in sentences.

    Raises:
        MurdError: If an option is wrong, a covariate to keep is missing or confounded with site, or a scan or another
            tool's output is missing or cannot be read.

    Example:
        >>> report = murd.evaluate("t1w", "scans.csv", folder="evaluation", to="site-b", workers=1)
        >>> report.methods
        ['raw', 'histogram', 'murd']
        >>> report.summary["murd"]["contrast_gap"] < report.summary["raw"]["contrast_gap"]
        True
        >>> sorted(report.as_json()["figures"]["murd"]["sharpness"])
        ['interval', 'n', 'subjects', 'value']
    """
    if source not in _SOURCES:
        raise unknown("source", source, _SOURCES)
    kept = listed_names(keep)
    out, weights = (None if path is None else real_path(path) for path in (folder, feature_weights))
    if is_study(place := model if table is None else table):
        given = {"to": to, "source": source == "site", "keep": kept, "split": split, "site": site}
        if decided := " and ".join(name for name, value in given.items() if value):
            raise MurdError(f"{place} is a study's folder, and is scored as it was made. Leave out {decided}.")
        own_model = None if table is None or model is DEFAULT_MODEL else model
        setting = of_study(real_path(cast(PathLike, place)), contrast, own_model)
    elif table is None:
        raise MurdError(f"{model} is not a study's folder. Give one, or give a model and a table of scans.")
    else:
        pipeline = pipeline_of(model)
        selection = Selection(
            default_contrast=pipeline.manifest["input"]["contrast"],
            contrast=contrast,
            split=split,
            site_column=site,
            needs_sites=True,
        )
        rows = read_scans(table, selection, out)
        pipeline, target, style = find_target(pipeline, rows, to)
        by_site = bool(kept) or source == "site"
        setting = Setting(model=pipeline, table=rows, target=target, style=style, by_site=by_site, keep=kept)
    pipeline, rows, target = setting.model, setting.table, setting.target
    extras = dict(outputs or {})
    if taken := extras.keys() & {*BUILT_IN, REAL}:
        raise MurdError(f"The name {min(taken)!r} is taken by a built-in method. Give the outputs another.")
    models = {"murd": pipeline} | {
        name: pipeline_of(extra) for name, extra in extras.items() if isinstance(extra, Harmonizer)
    }
    files = {name: Files(target, find_outputs(rows, x)) for name, x in extras.items() if not isinstance(x, Harmonizer)}
    pool = Pool(workers, None, progress)
    _check_options(rows, out)
    check_extractor(features, weights)
    if setting.outputs:
        files["murd"] = StudyOutputs(target, setting.outputs)
    elif fit_options := setting.fit_options():
        with collect_warnings():  # the fit gives them again
            rows_to_fit(rows.rows, fit_options, table=rows.path)

    report = Report(pipeline.label, target, [*BUILT_IN, *extras], source="site" if setting.by_site else "scan")
    report.keep += setting.keep
    report.notes += setting.notes
    report.caveats += setting.caveats
    report.figures = {method: {} for method in report.methods}

    with tempfile.TemporaryDirectory(prefix="murd-") as scratch, pool:
        each = pool.map
        cache = Cache((out or Path(scratch)) / "cache")
        plan = Plan(target, pipeline.contrast, cache, Path(scratch))
        with collect_warnings() as left_out:
            records = with_usable_covariates(rows)
            methods = _methods(setting, plan, models, pool, files)
        report.notes += dict.fromkeys(left_out)
        measure = partial(measure_scan, plan=plan, methods={name: methods[name] for name in report.methods})
        jobs = [(row,) for row in rows.rows]
        scans = list(map(ScoredScan, records, each(measure, jobs, "Harmonizing and segmenting")))
        pairs = [(scans[i], scans[j]) for i, j in pairs_across_sites(rows.rows)]
        compared = each(
            measure_pair, [(a.versions, b.versions, plan) for a, b in pairs], "Comparing travelling subjects"
        )
        summary.add_pairs(report, [(pair[0].subject, scores) for pair, scores in zip(pairs, compared, strict=True)])
        add_auc(report, scans)
        add_distances(report, scans, plan, features=features, weights=weights, progress=progress)
    report.notes += pool.notes
    summary.add_looks(report, scans)
    summary.add_tissues(report, scans)
    summary.add_site_classifier(report, scans)
    ignored = [column_name(str(where)) for where in extras.values()]
    add_tissue_shares(report, scans, plan.contrast)
    add_site_shares(report, scans, report.keep, ignored)
    add_retest(report, scans)
    add_kept_effects(report, scans, ignored)
    add_effects(report, scans, ignored)
    add_answer(report)
    report.scans = [
        {"path": str(s.row.path), "site": s.row.site, "subject": s.row.subject, "method": m, **s.versions[m].scores}
        for s, m in itertools.product(scans, report.methods)
    ]
    if out is not None:
        _write(report, scans, out)
    for note in report.notes:
        warn(note)
    return report


def _check_options(table: Table, folder: Path | None) -> None:
    if folder is not None:
        for name in OUTPUTS:
            refuse_overwrite(folder / name, [table.path])
    for package in ("ants", "jinja2", "distributed", "sklearn"):
        import_extra(package)


def _methods(
    setting: Setting, plan: Plan, models: Mapping[str, Pipeline], pool: Pool, ready: Mapping[str, Method]
) -> dict[str, Method]:
    """A site that a method does not know is described by the table's scans from it. `ready` has those from files."""
    table = setting.table
    sites = {site: [i for i, row in enumerate(table.rows) if row.site == site] for site in table.values("site")}
    jobs = [(row,) for row in table.rows]
    surveys = pool.map(partial(survey, plan=plan, models=models), jobs, "Correcting bias with N4")
    for site, members in sites.items():
        names = [str(table.rows[i].path) for i in members]
        sound = sound_scans(names, [surveys[i].problems for i in members], f"the description of {site}")
        sites[site] = [members[index] for index in sound]
    profiles = {site: np.mean([surveys[i].profile for i in members], 0) for site, members in sites.items()}
    if plan.target in models["murd"].sites:
        profiles.setdefault(plan.target, models["murd"].site_profile(plan.target))
    profiles.setdefault(plan.target, np.mean(list(profiles.values()), 0))  # a style has no histogram, so the middle one
    methods: dict[str, Method] = {"raw": Raw(), "histogram": Histogram(profiles), **ready}
    for name, model in models.items():
        if name not in ready:
            styles = {site: model.style(site) for site in model.sites}
            styles |= {site: blend([surveys[i].styles[name] for i in sites[site]]) for site in sites.keys() - styles}
            if setting.style:
                styles[plan.target] = model.style(setting.style)
            methods[name] = _model_method(name, model, styles, setting, pool)
    return methods


def _model_method(name: str, model: Pipeline, styles: dict[str, Style], setting: Setting, pool: Pool) -> Method:
    table, target = setting.table, setting.target
    if target not in styles and target != MIDDLE:
        raise MurdError(f"The model {name} does not know {target}, and the table has no scan from it.")
    if by_site := setting.fit_options():
        options = replace(by_site, target=styles.get(target))
        return ModelBySite(model, target, fit_sites(model, table.rows, pool, options, table=table.path))
    if target not in styles:
        fit = fit_sites(model, enough_for_a_mean(table.rows), pool, FitOptions(curves=False), table=table.path)
        styles = styles | {target: fit.target}
    return Model(model, styles)


def _write(report: Report, scans: Sequence[ScoredScan], folder: Path) -> None:
    from murd.scoring.page import evaluation_page

    examples: dict = {}
    for scan in sorted(scans, key=lambda scan: scan.row.site != report.target):
        examples.setdefault(scan.row.site, (scan.row.path.name, {m: scan.versions[m].planes for m in report.methods}))
    page, scores, per_scan = (folder / name for name in OUTPUTS)
    write_json(scores, report.as_json())
    write_csv(per_scan, report.scans)
    write_bytes(page, evaluation_page(report, examples).encode())
