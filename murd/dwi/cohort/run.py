"""`murd dwi apply` on a table, a folder or a BIDS dataset."""

from dataclasses import replace

from murd._utils.extras import import_extra
from murd._utils.files import PathLike, real_path
from murd._utils.workers import Pool
from murd.dwi.cohort.job import DiffusionJob
from murd.dwi.pipeline import Choices, Pipeline
from murd.errors import MurdError, warn
from murd.study.listing import Listing, Selection, list_study
from murd.study.runner import StudyResult, run_study

# BIDS 1.11 allows `desc-` in the name of a derived scan, but not in those of its gradient files.
_UNKNOWN_TO_BIDS = ("*murd*_dwi.bval", "*murd*_dwi.bvec")


def harmonize_cohort(
    pipeline: Pipeline,
    scans: PathLike,
    folder: PathLike,
    *,
    choices: Choices,
    site: str | None,
    split: str | None,
    contrast: str | None,
    pool: Pool,
) -> StudyResult:
    """`Harmonizer.apply_study` describes the arguments."""
    import_extra("jinja2")
    pipeline.check(pipeline.sources[0], choices)
    out = real_path(folder)
    names_a_site = site in (*pipeline.sources, pipeline.target)
    selection = Selection(
        default_contrast="dwi", contrast=contrast, split=split, site_column=None if names_a_site else site
    )
    listing = _with_known_sites(list_study(scans, out, selection), pipeline, scans, site if names_a_site else None)
    job = DiffusionJob(folder=out, pipeline=pipeline, choices=choices, checksum=pipeline.checksum())
    model = f"{pipeline.name} to {pipeline.target}"
    with pool:
        return run_study(
            job,
            listing,
            pool,
            model=model,
            other_inputs=[scans],
            unknown_to_bids=_UNKNOWN_TO_BIDS,
            write_page=job.write_page,
        )


def _with_known_sites(listing: Listing, pipeline: Pipeline, scans: PathLike, site: str | None) -> Listing:
    """The scans under the fit's names for their sites. Those of any other site are left to fail, one by one."""
    known = list(dict.fromkeys((*pipeline.sources, pipeline.target)))
    found = list(listing.site_counts())
    if set(found) & set(known):
        chosen = [scan for scan in listing.scans if site in (None, scan.row.site)]
        if not chosen:
            raise MurdError(f"{scans} has no scan of {site}. Its sites are: {', '.join(found)}.")
        return replace(listing, scans=chosen)
    if site is None:
        # A table names its sites on purpose. A lone folder or dataset often names none.
        if len(found) > 1 or len(pipeline.sources) > 1 or real_path(scans).is_file():
            raise MurdError(
                f"The sites of {scans} ({', '.join(found)}) are not those of the fit ({', '.join(known)}). "
                "Give --site with the site of all these scans, or with the column that names their sites."
            )
        site = pipeline.sources[0]
        warn(f"{scans} names no site of the fit, so all its scans are taken to be from {site}. Say so with --site.")
    return replace(listing, scans=[replace(scan, row=replace(scan.row, site=site)) for scan in listing.scans])
