"""Two groups of scans: does site still show, and do age and sex?"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from murd._utils.extras import import_extra
from murd._utils.workers import Pool
from murd.dwi.acquisition.gradients import nearest_rotation
from murd.dwi.acquisition.reading import read_labels
from murd.dwi.acquisition.scans import MD_UNIT, Maps, tissues_from_maps
from murd.dwi.preparation.registration import Revisit
from murd.dwi.preparation.template import Arrays, Template
from murd.dwi.scoring.fits import Fits
from murd.dwi.scoring.metric import AFTER, ALPHA, BEFORE, Metric, Metrics, Section, Stage, key_of, region_name
from murd.dwi.scoring.subjects import AGE_BALANCE, FEWEST_AGES, SEX_BALANCE, Subjects, biology_metric
from murd.dwi.scoring.tracts import Region, Tract, regions_of
from murd.errors import warn
from murd.imaging.listing import some_of
from murd.metrics.tissue import TISSUES
from murd.tables.scans import ScanRecord

FEWEST_SCANS = 4  # per site; with three, no permutation can reach p < 0.05 on both sides
_COMMON_COVER = 0.9  # the share of scans that must have brain in a voxel
_FA_EDGES = np.linspace(0, 1, 51)  # of a histogram's bins


@dataclass(frozen=True)
class GroupResults:
    template: Template
    volumes: Arrays  # of the template, by the name of their file
    metrics: dict[Stage, Metrics]
    histograms: list[dict[str, Any]] = field(default_factory=list)
    profiles: list[dict[str, Any]] = field(default_factory=list)


def measure_groups(
    fits: Fits,
    sources: Sequence[ScanRecord],
    targets: Sequence[ScanRecord],
    *,
    table: Path,
    permutations: int,
    pool: Pool,
) -> GroupResults:
    rows = [*sources, *targets]
    subjects = Subjects.of(sources, targets, table)
    names = fits.protocol.maps
    template = Template.build(rows, fits.protocol, pool)
    cover = template.cover > _COMMON_COVER
    work = partial(_in_template, fits, template, cover)
    found = pool.map(work, list(zip(rows, subjects.is_source, strict=True)), "Registering groups")
    stages = [Stage(BEFORE), *(Stage(AFTER, model) for model in fits.models)]
    channels = list(product(stages, names))
    cases = {channel: np.array([moved[:, n] for moved, _ in found]) for n, channel in enumerate(channels)}
    white = tissues_from_maps({name: cases[stages[0], name].mean(0) for name in names}) == TISSUES["wm"]
    tested = _volume(white, cover) > 0
    mask = nib.Nifti1Image(tested.astype(np.uint8), template.affine)
    test = partial(site_effect, subjects.is_source, mask, permutations)
    p_values = pool.map(test, [(values[:, white],) for values in cases.values()], "Permuting")

    results = GroupResults(template, template.volumes(), {stage: {} for stage in stages})
    for ((stage, name), values), p in zip(cases.items(), p_values, strict=True):
        gap = values[subjects.is_source].mean(0) - values[~subjects.is_source].mean(0)
        means = values[:, white].mean(1)
        metrics = results.metrics[stage]
        metrics |= _site_metrics(name, p, gap[white])
        metrics |= subjects.biology(name, means) | subjects.site_effects(name, means)
        if name == "FA":
            results.histograms.extend(_histograms(stage, values[:, white], subjects))
        # The first fit's files have no number, as when it is the only one.
        suffix = f"{name}_{stage.name}" + (f"_{number}" if (number := stages.index(stage)) > 1 else "")
        results.volumes[f"difference_{suffix}"] = _volume(gap * (1 if name == "FA" else MD_UNIT), cover)
        results.volumes[f"p_{suffix}"] = _volume(p, tested, outside=1)
    _add_balance(results, subjects)
    _add_tracts(results, [regions for _, regions in found], channels, subjects)
    return results


def site_effect(is_source: np.ndarray, mask: nib.Nifti1Image, permutations: int, values: np.ndarray) -> np.ndarray:
    """Each voxel's p, by TFCE with family-wise correction. `values` has a row per scan."""
    with warnings.catch_warnings(action="ignore"):  # nilearn's, about its own defaults
        masker = import_extra("nilearn.maskers").NiftiMasker(mask).fit()
        found = import_extra("nilearn.mass_univariate").permuted_ols(
            is_source[:, None] - is_source.mean(), values.astype(float), n_perm=permutations, masker=masker, tfce=True,
            random_state=0, output_type="dict",
        )  # fmt: skip
    return 10 ** -found["logp_max_tfce"].ravel()


def _in_template(
    fits: Fits, template: Template, cover: np.ndarray, row: ScanRecord, is_source: bool
) -> tuple[np.ndarray, dict[int, Region]]:
    """The maps in the template, and in the scan's regions, with a column for each stage and map."""
    protocol = fits.protocol
    before = protocol.read_plain(row).maps
    columns = [before.rows(protocol.maps)]
    if is_source:
        for name in fits.models:
            columns.append(_on_grid_of(before, fits.for_scan(row).harmonize(name, row).maps, protocol.maps))
    else:
        columns += [_on_grid_of(before, protocol.read(row).maps, protocol.maps)] * len(fits.models)
    values = np.hstack(columns)
    warp = template.meet(before)  # one registration for all stages
    regions = {}
    if row.regions:
        labels = read_labels(row.regions, before).astype(int)
        regions = regions_of(before, labels, values, nearest_rotation(warp.registration.matrix).T)
    return warp.to_template(values)[0][cover], regions


def _on_grid_of(before: Maps, after: Maps, names: Sequence[str]) -> np.ndarray:
    """The maps of `after`, as rows of `before`."""
    if after.mask.shape == before.mask.shape:
        return after.rows(names)
    back = Revisit.find(before, after)
    rows = before.rows(names)
    rows[back.mask[before.mask]] = back.carry(after, after.rows(names))
    return rows


def _volume(values: np.ndarray, mask: np.ndarray, outside: float = 0) -> np.ndarray:
    volume = np.full(mask.shape, outside, float)
    volume[mask] = values
    return volume


def _site_metrics(name: str, p: np.ndarray, gap: np.ndarray) -> Metrics:
    share = Metric(key_of(name, "site_share"), f"{name}: white matter that differs by site, %", Section.SITE)
    rmse = Metric(key_of(name, "site_rmse"), f"{name}: RMSE between site means in white matter", Section.SITE)
    return {share: 100 * float(np.mean(p < ALPHA)), rmse: float(np.sqrt(np.mean(gap**2)))}


def _histograms(stage: Stage, fa: np.ndarray, subjects: Subjects) -> list[dict[str, Any]]:
    """Each site's. Its scans have the same voxels, so this is the mean of their own histograms."""
    histograms = []
    for site, chosen in (("source", subjects.is_source), ("target", ~subjects.is_source)):
        counts = np.histogram(np.clip(fa[chosen], 0, 1), _FA_EDGES)[0]
        shares = {"edges": _FA_EDGES.round(6).tolist(), "percent": (100 * counts / counts.sum()).tolist()}
        histograms.append({"site": site, "stage": stage.name, "model": stage.model, **shares})
    return histograms


def _add_tracts(
    results: GroupResults, scans: Sequence[dict[int, Region]], channels: Sequence[tuple[Stage, str]], subjects: Subjects
) -> None:
    labels = sorted({label for regions in scans for label in regions})
    if labels and (count := sum(not regions for regions in scans)):
        warn(f"The effects of age and sex in regions leave out {count} scan(s) for which the table has no regions.")
    without_ages = []
    for label in labels:
        own = subjects.only(np.array([label in regions for regions in scans]))
        tract = Tract.of([regions[label] for regions in scans if label in regions])
        for n, (stage, name) in enumerate(channels):
            results.metrics[stage] |= own.biology(name, tract.means[:, n], region_name(label))
            if own.has_ages:
                r, p = own.age_correlations(tract.profiles[..., n])
                share = biology_metric(name, "age_share", "locations that correlate with age, %", region_name(label))
                results.metrics[stage][share] = 100 * float(np.mean(p < ALPHA))
                place = {"map": name, "region": label, "stage": stage.name, "model": stage.model, "way": tract.way}
                results.profiles.append(place | {"mm": tract.millimetres.tolist(), "r": r.tolist(), "p": p.tolist()})
        if not own.has_ages:
            without_ages.append(str(label))
    if without_ages:
        warn(
            f"The correlation with age is left out for regions that under {FEWEST_AGES} subjects of known age have: "
            f"{some_of(without_ages)}."
        )


def _add_balance(results: GroupResults, subjects: Subjects) -> None:
    balance = subjects.balance()
    for metrics in results.metrics.values():
        metrics |= balance
    for covariate, metric in (("age", AGE_BALANCE), ("sex", SEX_BALANCE)):
        if balance.get(metric, 1) < ALPHA:
            warn(f"The sites' subjects differ in {covariate}, so some of the difference between sites may be real.")
