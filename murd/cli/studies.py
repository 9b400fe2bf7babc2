"""The commands for whole studies."""

import sys
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING

import murd
from murd._utils.defaults import DEFAULT_MODEL

if TYPE_CHECKING:
    from murd.study.runner import StudyResult

_MOST_SHOWN = 20  # failures or leftovers; the page has them all


class ScansFailed(Exception):
    """The command ran to its end, but some scans have no output."""


def study(
    scans: str,
    out_dir: str,
    *,
    to: str | None = None,
    reference: str | None = None,
    model: str = DEFAULT_MODEL,
    source: str = "scan",
    keep: str | None = None,
    fit_on: str | None = None,
    strength: float = 1.0,
    seed: int | None = None,
    grid: str = "input",
    method: str = "murd",
    noise: str = "remove",
    split: str | None = None,
    contrast: str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    site: str | None = None,
    layout: str = "derivative",
    fit_only: bool = False,
    participant_label: str | None = None,
) -> None:
    """Harmonize every scan of a study, and write a quality-control page.

    For morphometry, give --keep or `--source site`, which keep the differences between people. A scan that fails does
    not stop the rest. The same command again does only what is missing or has changed. It needs the "study" extra.

    Args:
        scans: A table with the columns path and site, a folder with a subfolder for each site, or a BIDS dataset.
        out_dir: The folder for the images, a JSON record of each, the table harmonized.csv and the page qc.html.
        to: The target, as a site of the model or a saved style (.json). The default is the middle of the study's sites.
        reference: The target, as a scan or a folder of scans. They may show anyone, on any scanner.
        model: A model's name, name@version, folder, .zip file or URL. A name without a version means the version that
            OUT_DIR began with, or else the newest. Give several with commas. A contrast for which you give none gets
            its bundled model.
        source: "scan" measures and replaces each scan's own style. "site" gives all scans of a site one correction,
            which is saved in OUT_DIR, so that later scans of the site get it too.
        keep: Covariates in which the sites' people differ, such as age,sex,group. Their effects are then not mistaken
            for the scanners'. It implies `--source site`.
        fit_on: Estimate the corrections from some scans only, such as group=control, and apply them to all. It implies
            `--source site`.
        strength: How far to go towards the target, from 0 to 1. At 0, only the bias field and scale are corrected.
        seed: If --to is a site, draw one of its styles at random, instead of its mean style. It also decides the noise
            that `--noise match` adds.
        grid: "input" keeps each scan's voxels. "model" gives the model's voxel size, but thick slices stay thick.
        method: "murd" uses the model, and "spectrum" only its tone curve and linear filter. "histogram", "nyul" and
            "whitestripe" are classical methods.
        noise: "remove" adds no noise, so results are usually cleaner than the target's own scans. "match" adds noise
            until the scan is as noisy as the target.
        split: Use the rows with this value in the column split. The default is all rows.
        contrast: Use the rows with this value in the column contrast, or the BIDS images with this suffix. Give
            several as in T1w,T2w.
        workers: How many processes to use. The default is one for each core, as memory allows.
        scheduler: Instead of --workers, the address of a Dask scheduler.
        site: The column that names the sites, in the table or in the tables of a BIDS dataset. For BIDS it may also be
            a key of the sidecars, such as StationName.
        layout: For BIDS, "derivative" writes the outputs alone, with desc-murd in their names. "raw" gives them their
            inputs' names and links the rest of the dataset, so that fMRIPrep and other BIDS apps can take OUT_DIR.
        fit_only: Stop once the fit is saved. This is the first step of a job array.
        participant_label: Do only these people, such as 01,sub-02, by the saved fit. Any number of such jobs can share
            OUT_DIR. They write no table and no page, so end with a run without it.

    Example:
        murd study scans.csv harmonized --source site
    """
    result = murd.harmonize_study(
        scans, out_dir, to=to, reference=reference, model=model, source=source, keep=keep or (), fit_on=fit_on,
        strength=strength, seed=seed, grid=grid, method=method, noise=noise, split=split, contrast=contrast,
        workers=workers, scheduler=scheduler, site=site, layout=layout, fit_only=fit_only,
        participant_label=participant_label,
    )  # fmt: skip
    if fit_only:
        _print_inputs(result)
        print(f"{out_dir} is ready. Run the same command with --participant-label instead of --fit-only.")
    else:
        print_summary(result, out_dir)


def print_summary(result: "StudyResult", out_dir: str) -> None:
    """Say what became of a study's scans. If some failed, `ScansFailed` sets the exit status."""
    _print_inputs(result)
    for path in result.leftovers[:_MOST_SHOWN]:
        print(f"Not made by this run: {path}")
    if (more := len(result.leftovers) - _MOST_SHOWN) > 0:
        print(f"Not made by this run: {more} more")
    for path, cause in list(result.failures.items())[:_MOST_SHOWN]:
        print(f"murd: failed: {cause if str(path) in cause else f'{path}: {cause}'}", file=sys.stderr)
    fallbacks = set(result.not_harmonized)
    reused = set(result.reused) - fallbacks
    counts = f"{len(result.outputs) - len(reused) - len(fallbacks)} harmonized, {len(reused)} already done"
    if fallbacks:
        counts += f", {len(fallbacks)} only corrected"
    page = f" See {Path(out_dir, result.page.name)}" if result.page else ""
    print(f"{counts}, {len(result.failures)} failed; {len(result.doubtful)} doubtful.{page}")
    if result.failures:
        raise ScansFailed


def _print_inputs(result: "StudyResult") -> None:
    print("Sites: " + ", ".join(f"{site} ({count})" for site, count in result.sites.items()))
    for reason, count in Counter(result.left_out.values()).items():
        print(f"Left out: {count} × {reason}")
    if result.other_contrasts:
        print(f"To harmonize the other contrasts too, run it with --contrast {','.join(result.other_contrasts)}")
