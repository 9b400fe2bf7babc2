"""The commands. Their docstrings are their help; each imports only what it needs."""

import inspect
from pathlib import Path
from typing import Any

import murd
from murd._utils.defaults import DEFAULT_CONFIG, DEFAULT_MODEL
from murd._utils.files import real_path
from murd.errors import MurdError


def demo(folder: str = "murd-demo") -> None:
    """Harmonize a bundled brain to every site, offline, and draw the result.

    Args:
        folder: The folder for the volumes and the picture demo.png.

    Example:
        murd demo
    """
    from murd.cli.demo import write_demo

    for path in write_demo(Path(folder)):
        print(f"Wrote {path}")


def harmonize(
    scan: str,
    out: str,
    *,
    to: str | None = None,
    reference: str | None = None,
    source: str | None = None,
    study: str | None = None,
    site: str | None = None,
    contrast: str | None = None,
    model: str = DEFAULT_MODEL,
    mask: str | None = None,
    save_mask: str | None = None,
    strength: float = 1.0,
    seed: int | None = None,
    grid: str = "input",
    method: str = "murd",
    noise: str = "remove",
    overwrite: bool = False,
) -> None:
    """Redraw one scan in the style of a site, or of reference scans.

    Give the target as --to, --reference or --study. For many scans, `murd study` keeps the differences between people
    better.

    Args:
        scan: A whole head or a stripped brain, in any orientation and voxel size.
        out: The .nii or .nii.gz file to write. It has the scan's geometry.
        to: The target, as a site of the model or a saved style (.json). `murd zoo show MODEL` lists the sites.
        reference: The target, as a scan or a folder of scans. They may show anyone, on any scanner.
        source: The style of the scan's site, as a site of the model or a saved style. All scans with one source get
            the same change, so their differences remain. Without it, the scan's own style is measured and replaced.
        study: The output folder of `murd study`. The scan gets exactly what that study would give it, with its model,
            target and options.
        site: With --study, the scan's site in that study.
        contrast: With --study, the scan's contrast, if the study has several.
        model: A model's name, name@version, folder, .zip file or URL. Use t2w for T2w scans, and flair for FLAIR.
        mask: The scan's brain mask. Without one, the brain is found.
        save_mask: Also write the brain mask that was used, to this file.
        strength: How far to go towards the target, from 0 to 1. At 0, only the bias field and scale are corrected.
        seed: If --to is a site, draw one of its styles at random, instead of its mean style. It also decides the noise
            that `--noise match` adds.
        grid: "input" keeps the scan's voxels. "model" gives the model's voxel size, but thick slices stay thick.
        method: "murd" uses the model, and "spectrum" only its tone curve and linear filter. "histogram", "nyul" and
            "whitestripe" are classical methods.
        noise: "remove" adds no noise, so results are usually cleaner than the target's own scans. "match" adds noise
            until the scan is as noisy as the target.
        overwrite: Replace an existing file that murd did not write. An input is never replaced.

    Example:
        murd harmonize scan.nii.gz out.nii.gz --to siemens-3t
        murd harmonize scan.nii.gz out.nii.gz --reference other.nii.gz
    """
    from murd.harmonizer import pipeline_of
    from murd.imaging.listing import input_files
    from murd.imaging.write import check_outputs, check_replaceable, like_scan, write_image
    from murd.inference.methods import choose_redraw

    check_outputs([out, save_mask], inputs=[scan, mask, *input_files(reference or [])])
    guarded = [] if overwrite else [path for path in (out, save_mask) if path]
    for path in guarded:
        check_replaceable(path)
    options: dict[str, Any] = {"to": to, "reference": reference, "source": source, "seed": seed, "strength": strength}
    options |= {"method": method, "noise": noise}
    if study is not None:
        from murd.study.study_fit import StudyFit, harmonize_as_study

        _refuse_beside_study(options | {"grid": grid})
        fit = StudyFit.load(study, contrast=contrast, model=None if model is DEFAULT_MODEL else model)
        image, corrected = harmonize_as_study(fit, scan, site, mask)
    elif site is not None or contrast is not None:
        raise MurdError("--site and --contrast go with --study. Without a study, give --to or --source, and --model.")
    else:
        pipeline = pipeline_of(model).for_styles(to, source)
        redraw = choose_redraw(pipeline, **options)
        corrected = pipeline.preprocess(scan, mask, grid)
        image = like_scan(corrected.scan, redraw(corrected))
    images = {out: image}
    if save_mask:
        images[save_mask] = like_scan(corrected.scan, corrected.mask.astype("uint8"))
    for path in guarded:
        check_replaceable(path, images[path])
    for path, image in images.items():
        write_image(image, path)
    print(f"Wrote {out}")


def _refuse_beside_study(options: dict[str, Any]) -> None:
    defaults = inspect.signature(harmonize).parameters
    if given := [f"--{name}" for name, value in options.items() if value != defaults[name].default]:
        raise MurdError(f"The study decides {' and '.join(given)}. With --study, leave that out.")


def interpolate(
    scan: str, out_dir: str, *, start: str, end: str, steps: int = 5, model: str = "t1w", mask: str | None = None
) -> None:
    """Redraw one scan in styles that lead from one to another, with a contact sheet and a GIF.

    Args:
        scan: A whole head or a stripped brain.
        out_dir: The folder for the volumes, contact_sheet.png and interpolation.gif.
        start: The first style, as a site of the model, a saved style (.json), or a reference scan or folder.
        end: The last style, in any of the same forms.
        steps: The number of volumes, both ends included.
        model: A model's name, name@version, folder, .zip file or URL.
        mask: The scan's brain mask. Without one, the brain is found.

    Example:
        murd interpolate scan.nii.gz steps --start philips-3t --end other.nii.gz --steps 3
    """
    from murd.cli.interpolation import write_interpolation
    from murd.harmonizer import pipeline_of

    for path in write_interpolation(pipeline_of(model), scan, Path(out_dir), mask=mask, ends=(start, end), steps=steps):
        print(f"Wrote {path}")


def train(
    table: str,
    out_dir: str,
    *,
    config: str = DEFAULT_CONFIG,
    steps: int | None = None,
    minutes: float | None = None,
    seed: int = 0,
    name: str | None = None,
    split: str | None = None,
    contrast: str | None = None,
) -> None:
    """Train a new model on a table of scans.

    Nobody needs to have been scanned twice. The same command resumes an interrupted run.

    Args:
        table: A table of scans with the columns path and site.
        out_dir: The folder for the result, model/, and for the checkpoint, losses.csv and sample pictures.
        config: "spectral" is the default for T1w, T2w or FLAIR of people, and "compact" for other scans. "anchored" is
            the design of version 2. "paper" needs a GPU, and "paper-small" is the same for a CPU. A JSON file
            changes single settings, which docs/train.md lists.
        steps: How many steps to train for, counting those of a run that is resumed.
        minutes: Instead of --steps, how many minutes to train for. The default is 15, or hours for the paper's network.
        seed: This decides the first weights, which scans are kept for validation, and the order of the rest.
        name: The model's name. The default is that of OUT_DIR.
        split: Use the rows with this value in the column split. If there is such a column, the default is train.
        contrast: Use the rows with this value in the column contrast, if it has several.

    Example:
        murd train scans.csv run --minutes 15
    """
    model = murd.train(
        table, folder=out_dir, config=config, steps=steps, minutes=minutes, seed=seed,
        name=name or real_path(out_dir).resolve().name, split=split, contrast=contrast,
    )  # fmt: skip
    _announce(model.sites, out_dir)


def finetune(
    table: str,
    out_dir: str,
    *,
    model: str = "t1w",
    steps: int | None = None,
    minutes: float | None = None,
    seed: int = 0,
    name: str | None = None,
    split: str | None = None,
    contrast: str | None = None,
) -> None:
    """Add your scanners to a model as sites, from a few scans of each.

    The same command resumes an interrupted run.

    Args:
        table: A table of scans with the columns path and site. Rows with the same subject at two sites also teach the
            model how exactly those scanners differ.
        out_dir: The folder for the result, model/, and for the checkpoint, losses.csv and sample pictures.
        model: The model to start from, which is left unchanged.
        steps: How many steps to train for, counting those of a run that is resumed.
        minutes: Instead of --steps, how many minutes to train for. The default is 5.
        seed: This decides which scans are kept for validation, and the order of the rest.
        name: The new model's name. The default is that of OUT_DIR.
        split: Use the rows with this value in the column split. If there is such a column, the default is finetune.
        contrast: Use the rows with this value in the column contrast, if it has several.

    Example:
        murd finetune scans.csv tuned --minutes 5
    """
    tuned = murd.load(model).finetune(
        table, folder=out_dir, steps=steps, minutes=minutes, seed=seed,
        name=name or real_path(out_dir).resolve().name, split=split, contrast=contrast,
    )  # fmt: skip
    _announce(tuned.sites, out_dir)


def _announce(sites: tuple[str, ...], out_dir: str) -> None:
    print(f"Wrote {Path(out_dir, 'model')}, with the sites {', '.join(sites)}. Use it with --model {out_dir}")


def evaluate(
    table: str,
    out_dir: str,
    *,
    model: str = DEFAULT_MODEL,
    to: str | None = None,
    source: str = "scan",
    keep: str | None = None,
    outputs: str | None = None,
    features: str = "resnet18",
    feature_weights: str | None = None,
    split: str | None = None,
    contrast: str | None = None,
    site: str | None = None,
    workers: int | None = None,
) -> None:
    """Measure on your scans whether the sites came together and the covariates' effects stayed.

    It prints the answer in sentences, and writes a report with the figures. It needs the "all" extra.

    Args:
        table: The output folder of `murd study`, which is scored as it was made. Or scans to harmonize and score: a
            BIDS dataset, a folder of sites, or a table with the columns path and site. The columns subject and tissues,
            and any covariates, allow more metrics.
        out_dir: The folder for report.html, metrics.json, per_scan.csv and a cache.
        model: A model's name, name@version, folder, .zip file or URL.
        to: The target, as a site of the model or of the table, a saved style (.json), or "middle" for the middle of the
            table's sites. The default is the model's first site.
        source: "scan" measures and replaces each scan's own style. "site" gives all scans of a site one correction.
            Give what you give to `murd study`.
        keep: Covariates whose effects are to be kept, such as age,sex. It implies `--source site`.
        outputs: Also score another tool's outputs, given as a folder or as a column of the table.
        features: The network whose image features FID and KID compare, which is "resnet18" or "inception".
        feature_weights: A file of that network's weights. Without it, they are downloaded once.
        split: Use the rows with these values in the column split, such as test,travel. The default is all rows.
        contrast: Use the rows, the BIDS images or the study's outputs of this contrast, if there are several.
        site: The column that names the sites, as in `murd study`.
        workers: How many processes to use. The default is one for each core, as memory allows.

    Example:
        murd study scans.csv harmonized --source site
        murd evaluate harmonized evaluation
    """
    report = murd.evaluate(
        model, table, folder=out_dir, to=to, outputs={real_path(outputs).resolve().name: outputs} if outputs else None,
        source=source, keep=keep or (), features=features, feature_weights=feature_weights, split=split,
        contrast=contrast, site=site, workers=workers,
    )  # fmt: skip
    print(report)
    for part, reason in report.left_out.items():
        print(f"Left out: {part}. {reason}")
    for method, flags in report.flags.items():
        print(f"Flagged: {method}. {' '.join(flags)}")
    print(f"Wrote {Path(out_dir, 'report.html')}, metrics.json and per_scan.csv")
