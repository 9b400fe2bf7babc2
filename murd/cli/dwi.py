"""`murd dwi`."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import murd
from murd._utils.files import real_path
from murd.cli.arguments import flag_of
from murd.cli.studies import print_summary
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
    shells: str | None = None,
    order: int | None = None,
    denoise: bool = False,
    unring: bool = False,
    grid: str = "input",
    b0_threshold: float | None = None,
) -> None:
    """Learn how the diffusion scans of one site differ from another's.

    Args:
        table: A table with the columns path and site. Rows that share a subject are travelling pairs.
        out_dir: Receives model/, maps/, and a network's checkpoint and log.
        method: On the signal, linear-rish, adaptive-rish, moments, mica, sh-interp, shore-interp, diamond or cyclic;
            with travelling pairs also known-operator, twrf, sh-1layer, sh-resnet, diqt, spherical-net, tinypatch or
            cm-resnet. On FA and MD maps, global-scaling, voxel-scaling, combat or dual-gan.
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
        shells: The shells to use, such as 1000,2000. The default is all that the scans share.
        order: The highest order of spherical harmonics. The default is the highest that every scan allows.
        denoise: Denoise every scan first, by MP-PCA, now and whenever the fit is applied.
        unring: Remove Gibbs ringing, likewise.
        grid: target, or a size in mm, resamples every scan, likewise.
        b0_threshold: The highest b that counts as a b0, likewise. By default, each scan's table decides.

    Raises:
        MurdError: If the table, a scan or an option cannot be used, if the scans do not suit the method, or if
            out_dir holds another fit.

    Example:
        murd dwi fit dwi.csv fit --method mica --source a --target b
    """
    fitted = murd.dwi.fit(
        table, method=method, source=source, target=target, folder=out_dir, keep=keep or (), config=config, steps=steps,
        minutes=minutes, seed=seed, split=split, contrast=contrast, workers=workers, scheduler=scheduler, shells=shells,
        order=order, denoise=denoise, unring=unring, grid=_grid(grid), b0_threshold=b0_threshold,
    )  # fmt: skip
    for site, fitted_method in fitted.pipeline.methods.items():
        for line in fitted_method.protocol.describe():
            print(f"{site}: {line}")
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
    regions: str | None = None,
    grad_dev: str | None = None,
    covariates: str | None = None,
    directions: str | None = None,
    grid: str = "input",
    shells: str | None = None,
    denoise: bool = False,
    unring: bool = False,
    b0_threshold: float | None = None,
    save_mask: str | None = None,
    overwrite: bool = False,
    split: str | None = None,
    contrast: str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> None:
    """Harmonize one diffusion scan or map, or a whole cohort, with a fit.

    Args:
        model_dir: The folder that murd dwi fit wrote.
        scan: A 4D scan, or a map for a method on maps. For a cohort, a table, a folder of scans or a BIDS dataset.
        out: The result, with its .bval and .bvec; a method on maps turns a 4D scan into two volumes, FA and MD.
            For a cohort, a folder, which also receives qc.html. The same command again does only what is missing.
        mask: The scan's brain mask. Without one, it is found.
        bval: The b-values or an MRtrix table, if they are not beside the scan.
        bvec: The vectors, likewise.
        site: The scan's site, if the fit has several sources. For a cohort, also the column that names the sites.
        tissues: Its tissue labels, for known-operator, twrf and tinypatch. Without them, FA and MD give them.
        regions: Its atlas labels, for a network whose context is regions.
        grad_dev: Its gradient-deviation image, as the HCP's. The output is as linear gradients would give it.
        covariates: For a combat fit that keeps them, such as age=41,sex=F.
        directions: For methods that enhance, target or a gradient file, to predict other gradients.
        grid: target, or a size in mm, to resample. A fit that was made with --grid uses that.
        shells: The shells to keep, among those of the fit, such as 1000,2000.
        denoise: Denoise first, by MP-PCA. A fit that was made with --denoise always does.
        unring: Remove Gibbs ringing first, likewise.
        b0_threshold: The highest b that counts as a b0. The default is that of the fit.
        save_mask: Also write the mask that was used, to this file.
        overwrite: Replace a file that murd did not write.
        split: For a cohort, the table's rows to use. The default is all.
        contrast: For a cohort, the table's contrast to use, if it has several.
        workers: For a cohort, processes on this machine. The default is one per core.
        scheduler: Instead of --workers, the address of a Dask scheduler.

    Raises:
        MurdError: If the fit or the scan cannot be read, if an option does not suit them, or if an output would
            replace an input.
        ScansFailed: If some scans of a cohort failed. The others are written.

    Example:
        murd dwi apply dwi-fit a2.nii out.nii.gz
        murd dwi apply dwi-fit dwi.csv harmonized --split test
    """
    from murd.dwi.harmonizer import input_files
    from murd.dwi.result import check_output
    from murd.imaging.write import check_outputs, check_replaceable, write_image

    shared: dict[str, Any] = {
        "site": site,
        "directions": directions,
        "grid": _grid(grid),
        "shells": shells,
        "denoise": denoise,
        "unring": unring,
        "b0_threshold": b0_threshold,
    }
    of_scan: dict[str, Any] = {"mask": mask, "bval": bval, "bvec": bvec, "tissues": tissues}
    of_scan |= {"regions": regions, "grad_dev": grad_dev}
    of_cohort: dict[str, Any] = {"split": split, "contrast": contrast, "workers": workers, "scheduler": scheduler}
    if _is_cohort(scan, out):
        _refuse(of_scan | {"covariates": covariates}, "is for one scan. A cohort's table has columns for it.")
        _refuse({"save-mask": save_mask}, "is for one scan. A cohort's masks are always written.")
        print_summary(murd.dwi.load(model_dir).apply_study(scan, out, **shared, **of_cohort), out)
        return
    _refuse(of_cohort, "is for a cohort, whose output is a folder.")
    inputs = input_files(scan, *of_scan.values(), directions=directions)
    check_outputs([out, save_mask], inputs)
    check_output(out, inputs, overwrite=overwrite)
    if save_mask and not overwrite:
        check_replaceable(save_mask)
    result = murd.dwi.load(model_dir).apply(scan, covariates=_covariates(covariates), **shared, **of_scan)
    if save_mask and not overwrite:
        check_replaceable(save_mask, result.mask)
    result.save(out, overwrite=overwrite)
    if save_mask and result.mask is not None:
        write_image(result.mask, save_mask)
    print(f"Wrote {out}")


def _is_cohort(scan: str, out: str) -> bool:
    """An output that is named like an image is one. Otherwise, anything but a single scan is a cohort."""
    from murd.imaging.formats import image_stem, is_dicom_series

    path = real_path(scan)
    if out.lower().endswith((".nii", ".nii.gz")):
        return False
    return not is_dicom_series(path) if path.is_dir() else image_stem(path) == path.name


def _refuse(flags: Mapping[str, object], reason: str) -> None:
    for flag, value in flags.items():
        if value is not None:
            raise MurdError(f"{flag_of(flag)} {reason}")


def _covariates(text: str | None) -> dict[str, str]:
    pairs = [pair.partition("=") for pair in text.split(",")] if text else []
    if not all(equals for _, equals, _ in pairs):
        raise MurdError(f"--covariates takes name=value pairs, such as age=41,sex=F; received {text!r}.")
    return {name.strip(): value.strip() for name, _, value in pairs}


def _grid(text: str) -> str | float:
    return float(text) if text.replace(".", "", 1).isdecimal() else text


def evaluate(
    table: str,
    out_dir: str,
    *,
    model: str,
    site: str | None = None,
    folds: int | None = None,
    permutations: int = 500,
    skip: str | None = None,
    feature_weights: str | None = None,
    split: str | None = None,
    contrast: str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> None:
    """Score a diffusion fit on travelling subjects, on groups, or on both.

    People who were scanned at both sites give the errors against their target scans. Four subjects a site give tests of
    whether site, age and sex still show. Open report.html first: its notes say what was left out, and why.

    Args:
        table: Scans of the fit's source and target. The columns tissues, regions, age and sex allow more metrics.
        out_dir: Receives report.html, metrics.json, per_pair.csv and, for groups, maps/.
        model: The folder that murd dwi fit wrote. Several, as a,b, are also tested against one another.
        site: The source site to score, if the fit has several.
        folds: Instead of using the fit as it is, repeat it this many times, each without some of the subjects.
        permutations: For the voxel-wise test of site; 0 leaves out all metrics for groups.
        skip: Measures to leave out, to save time. They are noddi and perceptual; give both as noddi,perceptual.
        feature_weights: A file of ResNet-18's weights for the perceptual distance, instead of a download.
        split: The table's rows to use. The default is all.
        contrast: The table's contrast to use, if it has several.
        workers: Processes to use. The default is one per core.
        scheduler: Instead of --workers, the address of a Dask scheduler.

    Raises:
        MurdError: If the table has neither travelling pairs nor enough subjects to compare as groups, if a file
            cannot be read, if the fits cannot be compared, or if an output would replace an input.

    Example:
        murd dwi evaluate dwi.csv scores --model dwi-fit --split test --skip perceptual
    """
    report = murd.dwi.evaluate(
        _folders(model), table, folder=out_dir, site=site, folds=folds, permutations=permutations, skip=skip or (),
        feature_weights=feature_weights, split=split, contrast=contrast, workers=workers, scheduler=scheduler,
    )  # fmt: skip
    for note in report.notes:
        print(note)
    print(f"Wrote {Path(out_dir, 'report.html')}, metrics.json and per_pair.csv")


def _folders(text: str) -> list[str]:
    """Commas separate folders, unless there is one whose own name has them."""
    if os.path.exists(real_path(text)):
        return [text]
    return [part.strip() for part in text.split(",") if part.strip()]
