"""`murd dwi evaluate`: which scans are compared, and in what order the work is done."""

from collections.abc import Collection, Sequence
from functools import partial
from pathlib import Path

from murd._utils.checks import check_whole
from murd._utils.extras import import_extra
from murd._utils.files import PathLike, real_path, refuse_overwrite
from murd._utils.workers import Pool
from murd.dwi.fitting import choose_sites
from murd.dwi.scoring.fits import Fits, Models, person_of
from murd.dwi.scoring.groups import FEWEST_SCANS, GroupResults, measure_groups
from murd.dwi.scoring.notes import NODDI, PERCEPTUAL, notes_on_pairs, notes_on_seen_scans
from murd.dwi.scoring.pairs import measure_pair
from murd.dwi.scoring.report import OUTPUTS, Report, add_groups, add_pairs, write_report
from murd.dwi.scoring.target import SlowMeasures
from murd.errors import MurdError, collect_warnings, unknown, warn
from murd.metrics.features import WeightsUnavailable
from murd.metrics.perceptual import PerceptualDistance
from murd.tables.covariates import Names, listed_names
from murd.tables.pairs import travelling_pairs
from murd.tables.scans import ScanRecord, Table, read_table

_SKIPPABLE = (NODDI, PERCEPTUAL)


def evaluate(
    model: Models,
    table: PathLike,
    *,
    folder: PathLike | None = None,
    site: str | None = None,
    folds: int | None = None,
    permutations: int = 500,
    skip: Names = (),
    feature_weights: PathLike | None = None,
    split: str | None = None,
    contrast: str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
) -> Report:
    """Score a fit as MUSHAC does (Ning et al., 2020) on travelling subjects, and as Zhong et al. (2020) do on groups.

    docs/diffusion-evaluate.md explains each metric.

    Args:
        model: A fit, or its folder. Several, as a list or as a mapping from their names, are also tested against
            one another. They need the same sites, shells and preprocessing.
        table: Scans of its source and target. The columns `tissues`, `regions`, `age` and `sex` allow more metrics.
        folder: Receives report.html, metrics.json, per_pair.csv and, for groups, maps/.
        site: The source site to score, if the fit has several.
        folds: Instead of using the fit as it is, repeat it this many times, each without some of the subjects.
        permutations: For the voxel-wise test of site; 0 leaves out all metrics for groups.
        skip: Measures to leave out, to save time: "noddi", "perceptual" or both.
        feature_weights: A file of ResNet-18's weights for the perceptual distance, instead of a download.
        split: The table's rows to use. A target scan's rescan is taken from any split.
        contrast: The table's contrast to use, if it has several.
        workers: Processes to use; by default one per core.
        scheduler: Instead, the address of a Dask scheduler.
        progress: Show progress bars in a terminal.

    Returns:
        A `Report`, with the `metrics` by stable key, the same by title in `pairs` and `groups`, the `comparisons`
        between fits, and `notes` on what was left out.

    Raises:
        MurdError: If the table has neither travelling pairs nor enough subjects to compare as groups, if a file
            cannot be read, if the fits cannot be compared, or if an output would replace an input.

    Example:
        >>> fits = ["dwi-fit", murd.dwi.fit("dwi.csv", method="mica", target="b")]
        >>> report = murd.dwi.evaluate(fits, "dwi.csv", split="test", skip="perceptual")
        >>> report.models
        {'dwi-fit': 'linear-rish', 'mica': 'mica'}
        >>> error = report.metrics["md.error"]
        >>> error["models"]["mica"]["after"] < error["before"]
        True
    """
    check_whole("permutations", permutations, 0)
    skipped = _skipped(skip)
    fits = Fits.open(model, site)
    sites = fits.site, fits.first.target
    whole = choose_sites(read_table(table), [sites[0]], sites[1])[0]
    chosen = whole.select(split, contrast)
    inputs = [table, feature_weights, *(file for row in whole.rows for file in row.files.values())]
    for name in OUTPUTS if folder is not None else ():
        refuse_overwrite(Path(folder or "", name), inputs)
        import_extra("jinja2")
    sources, targets = ([row for row in chosen.rows if row.site == one] for one in sites)
    pairs = [(sources[i], targets[j]) for i, j in travelling_pairs(sources, targets)]
    groups = _one_each(sources), _one_each(targets)
    by_group = permutations > 0 and min(map(len, groups)) >= FEWEST_SCANS
    if not pairs and not by_group:
        raise MurdError(
            f"{table} has neither travelling pairs nor {FEWEST_SCANS} subjects a site to compare as groups."
        )

    report = Report(fits.first.method, *sites, models={name: one.method for name, one in fits.models.items()})
    with Pool(workers, scheduler, progress) as pool, collect_warnings() as notes:
        has_use = bool(pairs) and "FA" in fits.protocol.maps  # a scan gives FA, so only other maps lack it
        slow = _slow_measures(skipped if has_use else _SKIPPABLE, feature_weights)
        report.extractor = slow.perceptual.name if slow.perceptual else None
        if folds:
            fits = fits.in_folds(chosen, folds, pool, progress)
        if pairs:
            jobs = [(source, target, _rescan(target, whole.where("contrast", contrast))) for source, target in pairs]
            results = pool.map(partial(measure_pair, fits, slow), jobs, "Comparing travelling subjects")
            add_pairs(report, [source for source, _ in pairs], results)
            report.notes += notes_on_pairs(report, skipped)
        if by_group:
            found = measure_groups(fits, *groups, table=chosen.path, permutations=permutations, pool=pool)
            add_groups(report, found)
            if pairs:
                report.notes.append("Some subjects are in both groups, so the groups' p-values are only a rough guide.")
            if folder is not None:
                _write_maps(found, real_path(folder) / "maps", inputs)

    if not folds:
        report.notes += notes_on_seen_scans(report, fits, sources)
    if not pairs:
        report.notes.append("Metrics for travelling subjects are left out: no subject has a scan at both sites.")
    if permutations and not by_group:
        report.notes.append(f"Metrics for groups are left out: they need {FEWEST_SCANS} subjects a site.")
    report.notes += list(dict.fromkeys(notes + pool.notes))
    if folder is not None:
        from murd.dwi.scoring.page import diffusion_page  # Matplotlib is slow to import

        write_report(report, diffusion_page(report), real_path(folder))
    return report


def _skipped(skip: Names) -> list[str]:
    names = listed_names(skip)
    for name in names:
        if name not in _SKIPPABLE:
            raise unknown("measure to skip", name, _SKIPPABLE)
    return names


def _slow_measures(skipped: Collection[str], weights: PathLike | None) -> SlowMeasures:
    try:
        perceptual = None if PERCEPTUAL in skipped else PerceptualDistance(weights)
    except WeightsUnavailable as error:
        warn(f"The perceptual distance is left out. {error} Go online once, or give --feature-weights.")
        perceptual = None
    return SlowMeasures(noddi=NODDI not in skipped, perceptual=perceptual)


def _one_each(rows: Sequence[ScanRecord]) -> list[ScanRecord]:
    return list({person_of(row): row for row in reversed(rows)}.values())[::-1]


def _rescan(target: ScanRecord, table: Table) -> ScanRecord | None:
    same = (row for row in table.rows if (row.site, row.subject) == (target.site, target.subject))
    return next((row for row in same if row.path != target.path and row.path.exists()), None)


def _write_maps(found: GroupResults, folder: Path, inputs: Sequence[PathLike | None]) -> None:
    for name in found.volumes:
        refuse_overwrite(folder / f"{name}.nii.gz", inputs)
    found.template.write(found.volumes, folder)
