"""`murd dwi`."""

from pathlib import Path

import murd
from murd.errors import MurdError


def fit(
    table: str,
    out_dir: str,
    *,
    method: str,
    target: str,
    source: str | None = None,
    keep: str | None = None,
    config: str | None = None,
    steps: int | None = None,
    minutes: float | None = None,
    seed: int = 0,
    split: str | None = None,
    contrast: str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> None:
    """Learn how the diffusion scans of one site differ from another's.

    Args:
        table: A table with the columns path and site. Rows that share subject and session are travelling pairs.
        out_dir: Receives model/, and a network's checkpoint and log.
        method: On the signal, linear-rish, adaptive-rish, moments, mica, sh-interp, shore-interp or cyclic; with
            travelling pairs also known-operator, sh-1layer, sh-resnet or diqt. On FA and MD maps, global-scaling,
            voxel-scaling, combat or dual-gan.
        target: The site to harmonize to.
        source: The site to harmonize, or several as a,b. The default is every other site.
        keep: For combat, covariates whose effects are to be kept, such as age,sex.
        config: For a network, compact, paper, or a JSON file of changed settings.
        steps: A network's budget in steps. The same command resumes an interrupted run.
        minutes: Its budget in minutes instead. The default is 3.
        seed: Decides a network's first weights and its batches.
        split: The table's rows to use. The default is train, if it has splits.
        contrast: The table's contrast to use, if it has several.
        workers: Processes for registration. The default is one per core.
        scheduler: Instead of --workers, the address of a Dask scheduler.
    """
    fitted = murd.dwi.fit(
        table, method=method, source=source, target=target, folder=out_dir, keep=keep or (), config=config, steps=steps,
        minutes=minutes, seed=seed, split=split, contrast=contrast, workers=workers, scheduler=scheduler,
    )  # fmt: skip
    print(f"Wrote {Path(out_dir, 'model')}: {method}, from {', '.join(fitted.sources)} to {target}")


def apply(
    model_dir: str,
    scan: str,
    out: str,
    *,
    mask: str | None = None,
    bval: str | None = None,
    bvec: str | None = None,
    site: str | None = None,
    tissues: str | None = None,
    covariates: str | None = None,
    directions: str | None = None,
    grid: str = "input",
) -> None:
    """Harmonize one diffusion scan, or one FA or MD map, with a fit.

    Args:
        model_dir: The folder that murd dwi fit wrote.
        scan: A 4D scan of a source site. For a method on maps, an FA or MD map will do.
        out: The result, with its .bval and .bvec. A method on maps turns a 4D scan into two volumes, FA and MD.
        mask: The scan's brain mask. Without one, it is found.
        bval: The b-values or an MRtrix table, if they are not beside the scan.
        bvec: The vectors, likewise.
        site: The scan's site, if the fit has several sources.
        tissues: Its tissue labels, for known-operator.
        covariates: For a combat fit that keeps them, such as age=41,sex=F.
        directions: For methods that enhance, target or a gradient file, to predict other gradients.
        grid: For methods that enhance, target or a size in mm, to predict other voxels.
    """
    from murd.dwi.harmonizer import output_files

    output_files(out, (scan, mask, bval, bvec, tissues))
    pairs = [pair.partition("=") for pair in covariates.split(",")] if covariates else []
    if not all(equals for _, equals, _ in pairs):
        raise MurdError(f"--covariates takes name=value pairs, such as age=41,sex=F; received {covariates!r}.")
    murd.dwi.load(model_dir).apply(
        scan, mask=mask, bval=bval, bvec=bvec, site=site, tissues=tissues, directions=directions,
        covariates={name.strip(): value.strip() for name, _, value in pairs},
        grid=float(grid) if grid.replace(".", "", 1).isdigit() else grid,
    ).save(out)  # fmt: skip
    print(f"Wrote {out}")


def evaluate(
    table: str,
    out_dir: str,
    *,
    model: str,
    site: str | None = None,
    folds: int | None = None,
    permutations: int = 500,
    split: str | None = None,
    contrast: str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> None:
    """Score a diffusion fit on travelling subjects, on groups, or on both.

    Args:
        table: Scans of the fit's source and target. The columns tissues, regions, age and sex allow more figures.
        out_dir: Receives report.html, metrics.json and per_pair.csv.
        model: The folder that murd dwi fit wrote.
        site: The source site to score, if the fit has several.
        folds: Instead of using the fit as it is, repeat it this many times, each without some of the subjects.
        permutations: For the voxel-wise test of site; 0 leaves out all figures for groups.
        split: The table's rows to use. The default is all.
        contrast: The table's contrast to use, if it has several.
        workers: Processes to use. The default is one per core.
        scheduler: Instead of --workers, the address of a Dask scheduler.
    """
    report = murd.dwi.evaluate(
        model, table, folder=out_dir, site=site, folds=folds, permutations=permutations, split=split, contrast=contrast,
        workers=workers, scheduler=scheduler,
    )  # fmt: skip
    for note in report.notes:
        print(note)
    print(f"Wrote {Path(out_dir, 'report.html')}, metrics.json and per_pair.csv")
