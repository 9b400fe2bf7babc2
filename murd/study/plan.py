"""What a study is to do with the scans of one contrast: their model, their target, and the fit of their sites."""

import math
import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from murd._utils.checksums import sha256
from murd._utils.workers import Pool
from murd.errors import MurdError, warn
from murd.harmonizer import pipeline_of
from murd.imaging.listing import ListedScan, some_of
from murd.imaging.read import Scans, read_scan
from murd.inference.methods import choose_redraw, style_seed
from murd.inference.pipeline import Pipeline, Target
from murd.inference.references import list_references
from murd.sites.effects import FitOptions
from murd.sites.fit_file import style_content, style_from
from murd.study.folder import first_release
from murd.study.folder.access import StudyFolder
from murd.study.folder.names import STYLES, Sidecar
from murd.study.folder.record import Part, Recipe, Record
from murd.study.job import Goal, StructuralJob
from murd.study.listing import StudyScan
from murd.study.runner import plan_checksum
from murd.study.site_fit import FitInUse, Fitting, is_same_look, plain_options
from murd.style import Style

_SAME_LEVEL = 1e-4  # of white matter: what another CPU or thread count may change


@dataclass(frozen=True, kw_only=True)
class Request:
    """What the user asked for, for every contrast."""

    source: Path  # of the scans
    folder: Path
    to: Target | None
    options: Sidecar  # as the sidecars record them
    fit: FitOptions  # without its target; it has curves if each site is to get one correction
    is_whole: bool  # or else only some participants are done, by the saved fit


@dataclass(frozen=True)
class Plan:
    """Get one from `make_plan`."""

    request: Request
    scans: Sequence[StudyScan]
    job: StructuralJob  # as yet without the sites' corrections, or their middle
    fitting: Fitting | None
    as_first_release: bool

    def checksum(self) -> str:
        """Runs with the same one give the same outputs, and may share the folder."""
        return plan_checksum([self.job.shared_settings, vars(plain_options(self.request.fit))])

    def agreements(self, contrast: str) -> dict[str, str]:
        """What other runs in the folder must have alike. One that may change the fit must also have the same scans."""
        if not self.request.is_whole or not (self.fitting or self.as_first_release):
            return {contrast: self.checksum()}
        scans = sorted((scan.key, scan.row.site) for scan in self.scans)
        return {contrast: self.checksum(), f"{contrast} scans": plan_checksum(scans)}

    def settle(self, folder: StudyFolder, pool: Pool) -> tuple[StructuralJob, Part]:
        """Fit what is not yet fitted. Return the job in full, and its part of the folder's record."""
        job = self.job
        used = None
        if self.as_first_release and self.request.is_whole:
            checksums = folder.checksums(self.scans, pool)
            job = replace(
                job, corrections=first_release.find_corrections(job.folder, job.model, self.scans, checksums, pool)
            )
        elif self.as_first_release:
            job = replace(job, corrections=first_release.saved_corrections(job.folder, job.model))
            if new := sorted({scan.row.site for scan in self.scans} - job.corrections.keys()):
                raise MurdError(f"{job.folder} has no style for {some_of(new)}. First run the study with --fit-only.")
        elif self.fitting:
            checksums = folder.checksums(self.scans, pool)
            used = self.fitting.complete(checksums, pool) if self.request.is_whole else self.fitting.as_saved(checksums)
            job = _with_fit(job, used) if used else job
        assert job.goal is not None
        recipe = Recipe(
            checksum=job.model.stored.digest(),
            origin=os.path.dirname(job.model.stored.origin),
            options=job.options,
            target=style_content(job.goal.style) if job.goal.style else None,
            by_site=self.request.fit.curves,
            fit=used.path.relative_to(job.folder).as_posix() if used else None,
        )
        notes = [used.caveat] if used and used.caveat else []
        return job, Part(model=job.model.label, plan=self.checksum(), recipe=recipe, notes=notes)


def make_plan(
    request: Request,
    record: Record,
    contrast: str,
    model: Pipeline,
    scans: Sequence[StudyScan],
    reference: Scans | None,
) -> Plan:
    """Check all that can be checked without reading a scan of the study. Nothing is written."""
    folder, options, to = request.folder, request.options, request.to
    model = _version_for(model, to, folder, record, contrast)
    to_middle = options["method"] == "murd" and to is None and reference is None
    if to_middle and style_seed(model, to, options["seed"], options.get("noise", "remove")) is not None:
        raise MurdError(f"seed draws a style of a site, so give `to` as one of: {', '.join(model.sites)}.")
    goal = None if to_middle else _find_goal(model, options, to, reference)
    if goal and goal.style and reference is not None:
        goal = Goal.of(_as_measured_before(goal.style, record.parts.get(contrast)))
    job = StructuralJob(folder=folder, model=model, options=options, goal=goal)
    wanted = replace(request.fit, target=goal.style if goal else None)
    if wanted.curves and not to_middle and not wanted.columns() and first_release.has_site_styles(folder, model):
        return Plan(request, scans, job, None, as_first_release=True)
    fitting = Fitting(model, wanted, contrast, scans, request.source, folder) if to_middle or wanted.curves else None
    if fitting:
        _check_fitting(fitting, record.parts.get(contrast), request.is_whole)
    return Plan(request, scans, job, fitting, as_first_release=False)


def _as_measured_before(style: Style, earlier: Part | None) -> Style:
    """Each node of a cluster measures the references a little differently, and all must have one target."""
    if earlier is None or earlier.recipe is None or earlier.recipe.target is None:
        return style
    before = style_from(earlier.recipe.target)
    is_alike = (before.label, before.space) == (style.label, style.space) and is_same_look(before, style)
    return before if is_alike and math.isclose(before.white_matter, style.white_matter, rel_tol=_SAME_LEVEL) else style


def _check_fitting(fitting: Fitting, earlier: Part | None, is_whole: bool) -> None:
    _, saved = fitting.find()
    if not is_whole:
        fitting.check_saved(saved)
    elif saved is None:
        fitting.check_covariates()
        recipe = earlier.recipe if earlier and fitting.options.curves else None
        # The fit that was in use may have been deleted, so as to fit again.
        if recipe and recipe.by_site and (fitting.folder / (recipe.fit or STYLES)).exists():
            warn(
                f"The sites in {fitting.folder} were fitted with another model, target or other options, so they "
                "are fitted anew and every scan is done again. The earlier fit stays, for the earlier command."
            )


def _version_for(model: Pipeline, to: Target | None, folder: Path, record: Record, contrast: str) -> Pipeline:
    """A bare name follows the version that the folder began with, so that an upgrade of murd changes no study."""
    if (maker := model.for_styles(to)) is not model:  # no other version can apply that style
        return maker
    if not model.floating:
        return model
    labels = (
        label
        for label in _earlier_models(folder, record, contrast)
        if label.rpartition("@")[0] == model.manifest["name"]
    )
    if (earlier := next(labels, model.label)) == model.label:
        return model
    warn(f"{folder} began with {earlier}, and stays on it. To redo every scan, give the model as {model.label}.")
    return pipeline_of(earlier)


def _earlier_models(folder: Path, record: Record, contrast: str) -> Iterator[str]:
    """The likeliest first."""
    if contrast in record.parts:
        yield record.parts[contrast].model
        return
    yield from (part.model for part in record.parts.values())
    for path in sorted(folder.glob(f"{STYLES}/*/*.json"), key=os.path.getmtime, reverse=True):  # copied from elsewhere
        with suppress(MurdError):
            yield Style.load(path).model


def _with_fit(job: StructuralJob, used: FitInUse) -> StructuralJob:
    fit = used.fit
    goal = job.goal or Goal.of(job.model.style(fit.target))
    if not fit.options.curves:  # it was only to find the middle
        return replace(job, goal=goal)
    given = {"keep": sorted(fit.options.keep), "fit_on": fit.options.fit_on}
    options = job.options | {name: value for name, value in given.items() if value}
    return replace(job, goal=goal, options=options, corrections=fit.sites)


def _find_goal(model: Pipeline, options: Sidecar, to: Target | None, reference: Scans | None) -> Goal:
    seed, strength, method = options["seed"], options["strength"], options["method"]
    noise = options.get("noise", "remove")
    if method == "murd":
        return Goal.of(model.style(to, reference=reference, seed=style_seed(model, to, seed, noise)))
    redraw = choose_redraw(model, to=to, reference=reference, seed=seed, strength=strength, method=method, noise=noise)
    record: Sidecar = {"Label": str(to or "reference")}
    if reference is not None:
        record["ReferenceSHA256"] = [_voxel_checksum(scan) for scan in list_references(reference)]
    return Goal(record, classical=redraw)


def _voxel_checksum(scan: ListedScan) -> str:
    images = [scan.image] if scan.mask is None else [scan.image, scan.mask]
    return sha256(b"".join(read_scan(image).data.tobytes() for image in images))
