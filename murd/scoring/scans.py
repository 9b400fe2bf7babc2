"""What is measured on each scan, and on each travelling pair. These run in worker processes."""

import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np
from scipy import ndimage

from murd import metrics
from murd.classical import profile
from murd.errors import MurdError
from murd.imaging.ants_tools import n4
from murd.imaging.contrasts import Contrast
from murd.imaging.grid import Regrid, linear
from murd.imaging.read import read_scan
from murd.imaging.registration import LEAST_CORRELATION, find_rigid, labels_on, move, move_labels
from murd.imaging.slices import Stack, three_planes
from murd.imaging.texture import CORTEX, MAPS, WHITE
from murd.inference.pipeline import Pipeline
from murd.inference.v1.correction import read_corrected
from murd.inference.v3.probes import cortex_blocks, purity
from murd.metrics.tissue import TISSUES, segment_as
from murd.scoring.alignment import aligned_slices, find_pose
from murd.scoring.cache import Cache
from murd.scoring.methods import LoadedScan, Method
from murd.sites.likeness import texture_features
from murd.style import Style
from murd.tables.scans import ScanRecord

REAL = "target site"  # the name under which a target-site scan is measured as it is, after N4
_PERCENTILES = (5, 10, 25, 50, 75, 90, 98)


@dataclass(frozen=True)
class Plan:
    target: str
    contrast: Contrast
    cache: Cache
    scratch: Path


@dataclass
class Measurements:
    """One scan by one method."""

    scores: dict[str, float]
    site_cues: list[float]  # what the site classifier sees
    planes: list[np.ndarray]
    file: Path  # brain, labels, spacing, slices and textures
    quantiles: np.ndarray = field(default_factory=lambda: np.zeros(0))  # what the segmenters see


def open_case(row: ScanRecord, cache: Cache) -> LoadedScan:
    corrected = read_corrected(row.path, row.mask)
    box = corrected.box
    scan = corrected.scan
    return LoadedScan(row, corrected, cache(n4, scan.data[box], corrected.mask[box], scan.spacing))


@dataclass(frozen=True)
class Survey:
    """What a scan adds to the description of its site."""

    profile: np.ndarray
    styles: dict[str, Style]  # by each model that does not know the site
    problems: list[str]


def survey(row: ScanRecord, plan: Plan, models: Mapping[str, Pipeline]) -> Survey:
    case = open_case(row, plan.cache)
    values = case.after_n4[case.corrected.mask[case.corrected.box]]
    styles = {name: m.style_of(case.seen_by(m)) for name, m in models.items() if row.site not in m.sites}
    problems = models["murd"].problems(case.seen_by(models["murd"]))
    return Survey(profile(values / np.percentile(values, 90)), styles, problems)


def measure_scan(row: ScanRecord, plan: Plan, methods: Mapping[str, Method]) -> dict[str, Measurements]:
    case = open_case(row, plan.cache)
    mask = case.corrected.mask[case.corrected.box]
    spacing = case.corrected.scan.spacing
    truth = _given_labels(case)

    def labels_of(brain: np.ndarray) -> np.ndarray:
        return plan.cache(segment_as, brain * mask, mask, spacing, contrast=plan.contrast)

    unchanged = labels_of(case.after_n4)
    pose = plan.cache(find_pose, unchanged, spacing)  # one for all methods
    describe_as = partial(describe, spacing=spacing, pose=pose, places=_places(unchanged, spacing), cache=plan.cache)
    versions = {}
    for index, (name, method) in enumerate(methods.items()):
        brain = method.brain(case, plan.target)
        assert brain is not None
        if not np.ptp(brain[mask]):
            raise MurdError(f"The output of {name} for {row.path} is constant within the brain.")
        quantiles = metrics.brain_quantiles(method.for_volumes(case, brain), mask, spacing)
        labels = labels_of(brain)
        versions[name] = version = describe_as(brain, labels, file=plan.scratch / f"{row.line}-{index}.npz")
        version.quantiles = quantiles
        if truth is not None:
            version.scores["dice_labels"] = metrics.dice(labels * (truth > 0), truth * mask)
        at_home = brain if row.site == plan.target else method.brain(case, row.site)
        if at_home is not None:
            version.scores["dice_identity"] = metrics.dice(labels_of(at_home), unchanged)
    versions[REAL] = describe_as(case.after_n4, unchanged, file=plan.scratch / f"{row.line}-real.npz")
    return versions


def _given_labels(case: LoadedScan) -> np.ndarray | None:
    if case.row.tissues is None:
        return None
    given = read_scan(case.row.tissues)
    scan = case.corrected.scan
    if not np.isin(given.data, [0, *TISSUES.values()]).all():
        raise MurdError(f"{given.name} has values other than 0, 1 (CSF), 2 (GM) and 3 (WM).")
    return labels_on(given, scan)[case.corrected.box]


def describe(
    brain: np.ndarray,
    labels: np.ndarray,
    spacing: np.ndarray,
    file: Path,
    *,
    pose: np.ndarray | None = None,
    places: Stack | None = None,
    cache: Callable[..., np.ndarray] = operator.call,
) -> Measurements:
    # Every version is masked alike and scaled to its own white matter, so that no method wins by units alone.
    brain = brain * (labels > 0) / np.median(brain[labels == TISSUES["wm"]])
    slices = cache(aligned_slices, brain, labels > 0, find_pose(labels, spacing) if pose is None else pose)
    grid = Regrid.covering(brain.shape, spacing, 1.0)
    fine = grid.forward(brain)
    *percentiles, contrast, sharpness, noise = cache(_appearance, fine, labels, spacing).tolist()
    looks = {"contrast": contrast, "sharpness": sharpness, "noise": noise}
    volumes = {f"{name}_ml": volume for name, volume in metrics.tissue_volumes(labels, spacing).items()}
    site_cues = [*percentiles, *np.log(np.maximum(list(looks.values()), 1e-6))]
    textures = _textures(fine, places or _places(labels, spacing))
    fine *= grid.forward(labels > 0, linear) > 0.5
    np.savez(file, brain=brain.astype(np.float16), labels=labels, spacing=spacing, slices=slices, textures=textures)
    return Measurements(looks | volumes, site_cues, [plane.astype(np.float16) for plane in three_planes(fine)], file)


def _at_1_mm(labels: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    grid = Regrid.covering(labels.shape, spacing, 1.0)
    return np.argmax([grid.forward(labels == k, linear) for k in range(4)], 0)


def _places(labels: np.ndarray, spacing: np.ndarray) -> Stack:
    """Where a brain's textures are measured, at 1 mm."""
    fine = _at_1_mm(labels, spacing)
    maps = np.zeros((len(MAPS), *fine.shape), bool)
    maps[WHITE], maps[CORTEX] = fine == TISSUES["wm"], fine == TISSUES["gm"]
    return Stack(fine, core=fine > 0, thick=False, tissues=maps)


def _textures(fine: np.ndarray, places: Stack) -> np.ndarray:
    blocks, labels = cortex_blocks(places, fine, places.voxels)
    return texture_features(blocks, purity((labels == TISSUES["wm"]).astype(np.float32)))


def _appearance(fine: np.ndarray, labels: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """Percentiles, contrast, sharpness and noise of a brain at 1 mm, whose labels are on the scan's grid."""
    fine_labels = _at_1_mm(labels, spacing)
    inner = fine_labels * ndimage.binary_erosion(fine_labels > 0, iterations=3)
    looks = [measure(fine, inner) for measure in (metrics.contrast, metrics.sharpness, metrics.noise)]
    return np.array([*np.percentile(fine[inner > 0], _PERCENTILES), *looks])


def measure_pair(
    first: Mapping[str, Measurements], second: Mapping[str, Measurements], plan: Plan
) -> dict[str, dict[str, float]]:
    """Two visits of one person by each method, on the first one's grid. Empty if they do not align."""

    def load(version: Measurements) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        with np.load(version.file) as stored:
            return stored["brain"].astype(np.float32), stored["labels"], stored["spacing"]

    # One registration, of the inputs, serves every method.
    (fixed, labels, spacing), (moving, moving_labels, moving_spacing) = load(first[REAL]), load(second[REAL])
    matrix = plan.cache(find_rigid, fixed, spacing, moving, moving_spacing)
    both = ndimage.binary_erosion((labels > 0) & (move_labels(moving_labels, matrix, fixed.shape) > 0), iterations=3)
    if (
        not both.any()
        or not metrics.correlation(move(moving, matrix, fixed.shape, 1)[both], fixed[both]) >= LEAST_CORRELATION
    ):
        return {}
    results = {}
    for name in first.keys() - {REAL}:
        (fixed, labels, _), (moving, moving_labels, _) = load(first[name]), load(second[name])
        moved = move(moving, matrix, fixed.shape)
        scores = (metrics.mae, metrics.psnr, metrics.ssim, metrics.ms_ssim)
        results[name] = {score.__name__: score(fixed, moved, mask=both) for score in scores}
        results[name]["dice"] = metrics.dice(labels[both], move_labels(moving_labels, matrix, fixed.shape)[both])
    return results
