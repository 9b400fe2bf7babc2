"""Harmonizing a whole study of structural scans."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from murd._utils.checks import check_number, check_whole
from murd._utils.checksums import sha256
from murd._utils.extras import import_extra
from murd._utils.files import PathLike, real_path
from murd._utils.workers import Pool
from murd.errors import MurdError, unknown, warn
from murd.harmonizer import Harmonizer, pipeline_of
from murd.imaging.listing import ListedScan, input_files
from murd.imaging.read import Scans, read_scan
from murd.inference.methods import choose_redraw, redraw_in_style, style_seed
from murd.inference.pipeline import GRIDS, NOISES, Pipeline, Target
from murd.inference.references import list_references
from murd.sites.effects import FitOptions, SiteCorrection, SiteFit
from murd.study.history import earlier_model
from murd.study.job import Goal, StructuralJob, style_record
from murd.study.listing import Listing, Selection, list_study
from murd.study.runner import Sidecar, StudyResult, prepare_folder, run_study
from murd.study.site_fit import plan_fit
from murd.study.site_styles import find_site_styles, has_site_styles
from murd.tables.covariates import Names, listed_names


def harmonize_study(
    scans: PathLike,
    folder: PathLike,
    *,
    to: Target | None = None,
    reference: Scans | None = None,
    model: PathLike | Harmonizer = "t1w",
    source: str = "scan",
    keep: Names = (),
    fit_on: str | None = None,
    strength: float = 1.0,
    seed: int | None = None,
    grid: str = "input",
    method: str = "murd",
    noise: str = "remove",
    split: str | None = None,
    contrast: str | None = None,
    site: str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
) -> StudyResult:
    """Harmonize every scan of a study, and write a quality-control page. It needs the `study` extra.

    For morphometry, give `keep` or `source="site"`, which keep the differences between people. A scan that fails does
    not stop the rest. The same call again does only what is missing or has changed. docs/study.md explains the method
    and the outputs.

    Args:
        scans: The path of a table with the columns `path` and `site`, of a folder with a subfolder for each site, or
            of a BIDS dataset.
        folder: The folder for the images, a JSON record of each, the table harmonized.csv and the page qc.html.
        to: The target, as a site of the model, a `Style`, or the path of a saved style. Without it or `reference`, the
            target is the middle of the study's own sites.
        reference: The target, as a scan, a list of scans or a folder of them.
        model: A `Harmonizer`, or anything that `murd.load` takes. A name without a version means the version that
            `folder` began with, or else the newest.
        source: "scan" measures and replaces each scan's own style. "site" gives all scans of a site one correction,
            which is saved in `folder`, so that later scans of the site get it too.
        keep: The names of covariates, such as age, in which the sites' people differ. Their effects are then not
            mistaken for the scanners'. It implies `source="site"`.
        fit_on: A condition such as "group=control". The corrections are estimated from those scans, and applied to
            all. It implies `source="site"`.
        strength, seed, grid, method, noise: These mean the same as in `Harmonizer.harmonize`.
        split: Use the rows with this value in the table's column `split`. The default is all rows.
        contrast: Use the rows with this value in the table's column `contrast`, or the BIDS images with this suffix.
            For BIDS, the default is the model's contrast.
        site: The column that names the sites, in the table or in the tables of a BIDS dataset. For BIDS it may also be
            a key of the sidecars, such as "StationName".
        workers: How many processes to use. The default is one for each core, as memory allows. With 1, no process is
            started.
        scheduler: Instead of `workers`, the address of a Dask scheduler whose workers have MURD and see the same files.
        progress: Whether to show progress bars in a terminal.

    Returns:
        A `StudyResult`, which says what became of each scan. If any failed, a `MurdWarning` says so too.

    Raises:
        MurdError: If an option or the list of scans is wrong, a covariate is missing or confounded with site, or an
            output would replace an input. All this is checked before any scan is harmonized.

    Example:
        >>> result = murd.harmonize_study("scans.csv", "harmonized", source="site", workers=1)
        >>> result.sites, len(result.outputs), result.failures
        ({'site-a': 2, 'site-b': 2}, 4, {})
    """
    out = real_path(folder)
    for name, value, valid in (("source", source, ("scan", "site")), ("grid", grid, GRIDS), ("noise", noise, NOISES)):
        if value not in valid:
            raise unknown(name, value, valid)
    check_number("strength", strength, 0, 1)
    if seed is not None:
        check_whole("seed", seed, 0)
    kept = tuple(listed_names(keep))
    by_site = source == "site" or bool(kept) or fit_on is not None
    if by_site and method != "murd":
        raise MurdError(
            f"source, keep and fit_on are about MURD's styles; the method {method} has none. Leave them out."
        )
    if isinstance(reference, Iterator):  # such as a glob, which can be gone through only once
        reference = list(reference)
    pool = Pool(workers, scheduler, progress)
    import_extra("jinja2")
    pipeline = pipeline_of(model)
    selection = Selection(
        default_contrast=pipeline.manifest["input"]["contrast"],
        contrast=contrast,
        split=split,
        site_column=site,
        needs_sites=by_site,
    )
    listing = list_study(scans, out, selection)
    pipeline = _choose_model(pipeline, to, out, listing)
    options = {"method": method, "strength": float(strength), "seed": seed, "grid": grid}
    if noise != "remove":  # the sidecars of earlier releases have no such entry, and must still match
        options["noise"] = noise
    to_middle = method == "murd" and to is None and reference is None
    if to_middle and style_seed(pipeline, to, seed, noise) is not None:
        raise MurdError(f"seed draws a style of a site, so give `to` as one of: {', '.join(pipeline.sites)}.")
    goal = None if to_middle else _find_goal(pipeline, options, to, reference)
    job = StructuralJob(folder=out, model=pipeline, options=options, goal=goal)
    wanted = FitOptions(target=goal.style if goal else None, keep=kept, fit_on=fit_on, grid=grid, curves=by_site)
    as_first_release = by_site and not to_middle and not wanted.columns() and has_site_styles(out, pipeline)
    plan = None
    if to_middle or (by_site and not as_first_release):
        plan = plan_fit(pipeline, wanted, listing.scans, real_path(scans), out)
    references = [] if reference is None else input_files(reference)
    prepare_folder(job, listing, model=pipeline.label, other_inputs=[scans, *references])
    with pool:
        if as_first_release:
            styles = find_site_styles(job, listing.scans, pool)
            job = replace(job, corrections={name: SiteCorrection(style) for name, style in styles.items()})
        elif plan and (fit := plan.complete(pool)):
            job = _with_fit(job, fit)
        return run_study(job, listing, pool)


def _choose_model(pipeline: Pipeline, to: Target | None, out: Path, listing: Listing) -> Pipeline:
    """A bare name follows the version that the folder began with, so that an upgrade of murd changes no study."""
    if (maker := pipeline.for_styles(to)) is not pipeline:  # no other version can apply that style
        return maker
    earlier = earlier_model(out, listing.scans) if pipeline.floating else None
    if earlier is None or earlier == pipeline.label or earlier.rpartition("@")[0] != pipeline.manifest["name"]:
        return pipeline
    warn(f"{out} began with {earlier}, and stays on it. To redo every scan, give the model as {pipeline.label}.")
    return pipeline_of(earlier)


def _with_fit(job: StructuralJob, fit: SiteFit) -> StructuralJob:
    goal = job.goal or _find_goal(job.model, job.options, fit.target)
    if not fit.options.curves:  # it was only to find the middle
        return replace(job, goal=goal)
    given = {"keep": sorted(fit.options.keep), "fit_on": fit.options.fit_on}
    options = job.options | {name: value for name, value in given.items() if value}
    return replace(job, goal=goal, options=options, corrections=fit.sites, fit=fit)


def _find_goal(model: Pipeline, options: Sidecar, to: Target | None, reference: Scans | None = None) -> Goal:
    seed, strength, method = options["seed"], options["strength"], options["method"]
    noise = options.get("noise", "remove")
    if method == "murd":
        target = model.style(to, reference=reference, seed=style_seed(model, to, seed, noise))
        redraw = redraw_in_style(model, target, strength=strength, noise=noise, seed=seed)
        return Goal(redraw, style_record(target), target)
    redraw = choose_redraw(model, to=to, reference=reference, seed=seed, strength=strength, method=method, noise=noise)
    record: Sidecar = {"Label": str(to or "reference")}
    if reference is not None:
        record["ReferenceSHA256"] = [_voxel_checksum(scan) for scan in list_references(reference)]
    return Goal(redraw, record)


def _voxel_checksum(scan: ListedScan) -> str:
    images = [scan.image] if scan.mask is None else [scan.image, scan.mask]
    return sha256(b"".join(read_scan(image).data.tobytes() for image in images))
