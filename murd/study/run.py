"""Harmonizing a whole study of structural scans."""

from collections import ChainMap, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

from murd._utils.checks import check_number, check_whole
from murd._utils.defaults import DEFAULT_MODEL
from murd._utils.extras import import_extra
from murd._utils.files import PathLike, real_path
from murd._utils.workers import Pool
from murd.errors import MurdError, unknown, warn
from murd.imaging.listing import input_files, some_of
from murd.imaging.read import Scans
from murd.inference.pipeline import GRIDS, NOISES, Pipeline, Target
from murd.sites.effects import FitOptions
from murd.study import contrasts
from murd.study.contrasts import Models
from murd.study.folder.access import StudyFolder, open_folder
from murd.study.folder.ownership import check_writable
from murd.study.folder.raw_layout import LAYOUTS
from murd.study.folder.unrecorded import read_record
from murd.study.job import fallback_in
from murd.study.listing import Listing, Selection, list_study, of_participants
from murd.study.plan import Plan, Request, make_plan
from murd.study.runner import Finished, StudyResult, publish, run_job, with_outcome
from murd.tables.covariates import Names, listed_names

_CHOICES = {"source": ("scan", "site"), "grid": GRIDS, "noise": NOISES, "layout": LAYOUTS}


def harmonize_study(
    scans: PathLike,
    folder: PathLike,
    *,
    to: Target | None = None,
    reference: Scans | None = None,
    model: Models = DEFAULT_MODEL,
    source: str = "scan",
    keep: Names = (),
    fit_on: str | None = None,
    strength: float = 1.0,
    seed: int | None = None,
    grid: str = "input",
    method: str = "murd",
    noise: str = "remove",
    split: str | None = None,
    contrast: Names | None = None,
    site: str | None = None,
    layout: str = "derivative",
    fit_only: bool = False,
    participant_label: Names | None = None,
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
        reference: The target, as a scan, a list of scans or a folder of them. Each serves the contrast that it has.
        model: A `Harmonizer`, or anything that `murd.load` takes. A name without a version means the version that
            `folder` began with, or else the newest. Give a list for several contrasts. A contrast for which you give
            none gets its bundled model.
        source: "scan" measures and replaces each scan's own style. "site" gives all scans of a site one correction,
            which is saved in `folder`, so that later scans of the site get it too.
        keep: The names of covariates, such as age, in which the sites' people differ. Their effects are then not
            mistaken for the scanners'. It implies `source="site"`.
        fit_on: A condition such as "group=control". The corrections are estimated from those scans, and applied to
            all. It implies `source="site"`.
        strength, seed, grid, method, noise: These mean the same as in `Harmonizer.harmonize`.
        split: Use the rows with this value in the table's column `split`. The default is all rows.
        contrast: Use the rows with this value in the table's column `contrast`, or the BIDS images with this suffix.
            Give several as in "T1w,T2w". The default is every row of a table, and for BIDS the models' contrasts.
        site: The column that names the sites, in the table or in the tables of a BIDS dataset. For BIDS it may also be
            a key of the sidecars, such as "StationName".
        layout: For BIDS, "derivative" writes the outputs alone, with `desc-murd` in their names. "raw" gives them their
            inputs' names and links the rest of the dataset, so that fMRIPrep and other BIDS apps can take the folder.
        fit_only: Whether to stop once the fit is saved. This is the first step of a job array.
        participant_label: Do only these people, such as ["01", "sub-02"], by the saved fit. Any number of such runs
            can share `folder`. They write no table and no page, so end with a run without it.
        workers: How many processes to use. The default is one for each core, as memory allows. With 1, no process is
            started.
        scheduler: Instead of `workers`, the address of a Dask scheduler whose workers have MURD and see the same files.
        progress: Whether to show progress bars in a terminal.

    Returns:
        A `StudyResult`, which says what became of each scan. If any failed, a `MurdWarning` says so too.

    Raises:
        MurdError: If an option or the list of scans is wrong, a covariate is missing or confounded with site, an
            output would replace an input or a file that murd did not make from the same scan, or a run with other
            options is writing to `folder`. All this is checked before any scan is harmonized.

    Example:
        >>> result = murd.harmonize_study("scans.csv", "harmonized", source="site", workers=1)
        >>> result.sites, len(result.outputs), result.failures
        ({'site-a': 2, 'site-b': 2}, 4, {})
    """
    out = real_path(folder)
    for name, value in {"source": source, "grid": grid, "noise": noise, "layout": layout}.items():
        if value not in _CHOICES[name]:
            raise unknown(name, value, _CHOICES[name])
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
    labels = _labels(participant_label, fit_only)
    options = {"method": method, "strength": float(strength), "seed": seed, "grid": grid}
    if noise != "remove":  # the sidecars of earlier releases have no such entry, and must still match
        options["noise"] = noise
    fit = FitOptions(keep=kept, fit_on=fit_on, grid=grid, curves=by_site)
    request = Request(source=real_path(scans), folder=out, to=to, options=options, fit=fit, is_whole=not labels)
    pool = Pool(workers, scheduler, progress)
    import_extra("jinja2")
    check_writable(out)

    chosen = contrasts.load_models(model)
    selection = Selection(
        default_contrast=",".join(one.manifest["input"]["contrast"] for one in chosen.values()) or DEFAULT_MODEL,
        contrast=contrast if contrast is None or isinstance(contrast, str) else ",".join(contrast),
        split=split,
        site_column=site,
        needs_sites=by_site,
        several_contrasts=True,
        layout=layout,
    )
    listing = list_study(scans, out, selection)
    plans = _make_plans(request, listing, chosen, reference, labels)
    claims = [plan.job.claim(scan, name) for name, plan in plans.items() for scan in plan.scans]
    agreements = dict(ChainMap(*(plan.agreements(name) for name, plan in plans.items())))
    other_inputs = [request.source, *([] if reference is None else input_files(reference))]
    with pool, open_folder(out, listing, claims, agreements, other_inputs) as study_folder:
        return _carry_out(plans, listing, study_folder, pool, fit_only=fit_only)


def _labels(participant_label: Names | None, fit_only: bool) -> list[str]:
    if participant_label is None:
        return []
    is_list = isinstance(participant_label, Iterable) and not isinstance(participant_label, str)
    given = participant_label if is_list else str(participant_label).split(",")
    if not (labels := [label for one in given if (label := str(one).strip())]):
        raise MurdError("participant_label is empty. Name at least one participant, or leave it out to do all.")
    if fit_only:
        raise MurdError("The fit is made from all participants. Give --fit-only first, and then --participant-label.")
    return labels


def _make_plans(
    request: Request, listing: Listing, chosen: Mapping[str, Pipeline], reference: Scans | None, labels: list[str]
) -> dict[str, Plan]:
    """A plan for each contrast that this run has scans of."""
    groups = contrasts.by_contrast(listing.scans, chosen)
    models = contrasts.assign_models(list(groups), chosen, request.options["method"])
    if len(models) > 1 and request.to is not None:
        contrasts.check_shared_site(request.to, list(models.values()))
    if labels:
        wanted = {scan.key for scan in of_participants(listing.scans, labels)}
        groups = {name: [scan for scan in scans if scan.key in wanted] for name, scans in groups.items()}
    references = {} if reference is None else contrasts.share_references(reference, models)
    record = read_record(request.folder)
    return {
        name: make_plan(request, record, name, models[name], scans, references.get(name))
        for name, scans in groups.items()
        if scans
    }


def _carry_out(
    plans: Mapping[str, Plan], listing: Listing, folder: StudyFolder, pool: Pool, *, fit_only: bool
) -> StudyResult:
    request = next(iter(plans.values())).request
    scans = [scan for plan in plans.values() for scan in plan.scans]
    with folder.fitting(alone=request.is_whole):
        settled = {name: plan.settle(folder, pool) for name, plan in plans.items()}
    parts = {name: part for name, (_, part) in settled.items()}
    had_another_plan = folder.begin(parts, None if request.is_whole else {scan.row.subject for scan in scans})
    if had_another_plan and (fit_only or not request.is_whole):
        warn(
            f"{folder.path} was last written with another model, target or other options. Its other outputs keep "
            "those until they are done again, so end with a run through all participants."
        )
    result = StudyResult(
        sites=replace(listing, scans=scans).site_counts(),
        left_out=dict(listing.left_out),
        other_contrasts=contrasts.with_a_model(listing.other_contrasts),
    )
    if fit_only:
        return result
    for name, (job, part) in settled.items():
        finished = run_job(job, plans[name].scans, pool, result)
        result.not_harmonized += [one.scan.row.path for one in finished if fallback_in(one.sidecar["Warnings"])]
        notes = [*part.notes, *(_warn_of_protocols(finished) if request.fit.curves else [])]
        parts[name] = replace(with_outcome(part, job, plans[name].scans, finished, result), notes=notes)
    if request.is_whole:
        from murd.study.page import write_study_page

        publish(folder, parts, result, partial(write_study_page, left_out=listing.left_out))
    elif result.failures:
        warn(f"{len(result.failures)} of {len(scans)} scans failed. {next(iter(result.failures.values()))}")
    return result


def _warn_of_protocols(finished: Sequence[Finished]) -> list[str]:
    """One correction cannot suit both thin and thick slices."""
    thick: dict[str, list[str]] = defaultdict(list)
    thin: dict[str, list[str]] = defaultdict(list)
    for one in finished:
        if (is_thick := one.sidecar["Quality"].get("ThickSlices")) is not None:
            (thick if is_thick else thin)[one.scan.row.site].append(one.scan.row.path.name)
    notes = []
    for site in sorted(thick.keys() & thin.keys()):
        note = (
            f"The site {site} mixes protocols, and one correction cannot suit both: thick slices in "
            f"{some_of(thick[site])}, and thin ones in {some_of(thin[site])}. Give each protocol a site of its own."
        )
        warn(note)
        notes.append(note)
    return notes
