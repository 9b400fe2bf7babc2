"""What the tissue map says of a scan: whether it shows a brain, which way up, and in which contrast."""

from dataclasses import dataclass, replace

import numpy as np

from murd.imaging.bias import BiasField, fit_bias_to_tissues
from murd.imaging.grid import bounding_box, smooth
from murd.imaging.read import Scan
from murd.imaging.tissues import Tissue
from murd.inference.inspection.tissue_network import UPRIGHT, VOXEL_ML, TissueMap, find_tissues, find_turn, is_tilted

LARGE_LESION_ML = 25
_SMALLEST_BRAIN_ML = 150
_SMALLEST_ADULT_ML = 900  # with its fluid
_LEAST_CONFIDENCE = 0.62  # heads reach 0.72 even without any grey-white contrast, and other objects 0.59
_MOST_ABNORMAL = 0.35  # of the brain; CT, whose tissues are all alike, is half abnormal to the network
# A phantom's even filling is labelled as ventricles or as abnormal. Hydrocephalus leaves more white matter than this.
_MOST_HOLLOW = 0.4
_LEAST_WHITE = 0.08
_ODD_TISSUE_ML = 5  # a wrong turn leaves at least this much unexplained
_SURELY_UPRIGHT = 0.85  # confidence that no wrong turn of a head reached
# The least share of an upright brain that each takes. A wrong turn loses them, and so does partial coverage.
_LANDMARKS = {
    (Tissue.CAUDATE, Tissue.PUTAMEN): 0.007,
    (Tissue.CEREBELLAR_CORTEX,): 0.05,
    (Tissue.BRAINSTEM,): 0.014,
}
_SURE = 0.7  # the probability from which a voxel stands for its tissue
_FEWEST_VOXELS = 30  # for a tissue's level
_FEW_ML = 3  # with less of the ventricles in view, the sulci give fluid's level
_WHITE = [Tissue.WHITE_MATTER, Tissue.CEREBELLAR_WHITE_MATTER, Tissue.BRAINSTEM]
_GREY = [Tissue.CORTEX, Tissue.CEREBELLAR_CORTEX]
_THICK_GREY = [Tissue.HIPPOCAMPUS, Tissue.CEREBELLAR_CORTEX]
_FLUID = [Tissue.BACKGROUND, Tissue.FLUID, Tissue.VENTRICLES]
_MIXING_BLUR = 1.0  # in voxels of the tissue map: how far a tissue's partial volume reaches
_VESSEL_LEVEL = 1.25  # times white matter
_ENHANCED_SHARE = 0.005  # of the cortex and fluid; flow alone brightens under a third of this
_CROWDING_IN_A_SLAB = 3  # the arteries that flow brightens lie together, so a third of the brain may hold them all
_EVERY_SECOND = (slice(None, None, 2),) * 3


@dataclass(frozen=True)
class Anatomy:
    tissues: TissueMap
    upright: bool
    bias: BiasField  # fitted within the tissues
    white: np.ndarray  # where `tissues` is sure of white matter
    white_gain: np.ndarray  # the bias field there
    contrast: str  # the likeliest; evidence.py says whether it can be trusted
    fluid: float  # its level, with white matter at 1
    cortex: float
    little: bool  # less brain is in view than an adult has
    tilted: bool = False  # by about half a right angle; looked for only where the tissues seem turned or abnormal


def find_anatomy(scan: Scan, tissue_model: str) -> Anatomy | None:
    """None if the tissue network recognises no brain, whichever way the scan is turned."""
    tissues = find_tissues(scan, tissue_model)
    turn = find_turn(scan, tissue_model) if _may_be_turned(tissues) else UPRIGHT
    upright = np.array_equal(turn, UPRIGHT)
    anatomy = describe_anatomy(tissues if upright else find_tissues(scan, tissue_model, turn), scan.spacing, upright)
    abnormal = tissues.unexpected_ml() > LARGE_LESION_ML and tissues.confidence() < _SURELY_UPRIGHT
    if anatomy and (abnormal or not upright):
        return replace(anatomy, tilted=is_tilted(scan, tissue_model, turn))
    return anatomy


def describe_anatomy(tissues: TissueMap, spacing: np.ndarray, upright: bool) -> Anatomy | None:
    volumes = np.bincount(tissues.labels.ravel(), minlength=len(Tissue)) * VOXEL_ML
    brain_ml = volumes[1:].sum()
    if (
        brain_ml < _SMALLEST_BRAIN_ML
        or tissues.confidence() < _LEAST_CONFIDENCE
        or not _like_a_brain(volumes / brain_ml)
    ):
        return None
    healthy = ~tissues.near_lesions()
    white, grey = (_surely(tissues, group) & healthy for group in (_WHITE, _GREY))
    if np.count_nonzero(white[_EVERY_SECOND]) < _FEWEST_VOXELS:
        return None
    positions = [tissues.grid.positions(axis) for axis in range(3)]
    spans = zip(positions, bounding_box(tissues.labels > 0), strict=True)
    box = tuple(slice(int(places[span.start]), int(places[span.stop - 1]) + 1) for places, span in spans)
    bias = fit_bias_to_tissues(
        tissues.intensities[_EVERY_SECOND],
        white=white[_EVERY_SECOND],
        grey=grey[_EVERY_SECOND],
        neighbours=[share[_EVERY_SECOND] for share in _neighbours(tissues, white, grey)],
        positions=[places[::2] for places in positions],
        box=box,
        spacing=spacing,
    )
    gain = bias.at(positions)
    little = bool(brain_ml < _SMALLEST_ADULT_ML)
    even = tissues.intensities / gain
    fluid, cortex, enhanced = tissue_levels(tissues, even)
    enhanced /= _CROWDING_IN_A_SLAB if little else 1
    return Anatomy(
        tissues=tissues,
        upright=upright,
        bias=bias,
        white=white,
        white_gain=gain[white],
        contrast=name_contrast(fluid, cortex, enhanced, _thick_grey_level(tissues, even)),
        fluid=fluid,
        cortex=cortex,
        little=little,
    )


def _like_a_brain(shares: np.ndarray) -> bool:
    """From each tissue's share of all that is labelled."""
    hollow = shares[Tissue.VENTRICLES] + shares[Tissue.ABNORMAL] > _MOST_HOLLOW
    return shares[Tissue.ABNORMAL] <= _MOST_ABNORMAL and not (hollow and shares[_WHITE].sum() < _LEAST_WHITE)


def tissue_levels(tissues: TissueMap, even: np.ndarray) -> tuple[float, float, float]:
    """In intensities with white matter at 1: the levels of fluid and cortex, and the share that is enhanced."""

    def level(tissue: Tissue) -> float:
        where = _surely(tissues, [tissue])
        if np.count_nonzero(where) < _FEWEST_VOXELS:
            probability = tissues.probability(tissue)
            where = probability >= np.partition(probability.ravel(), -_FEWEST_VOXELS)[-_FEWEST_VOXELS]
        return float(np.median(even[where]))

    # The brain's surface is left out, since fat and veins lie just beyond it.
    within = smooth(tissues.labels > 0, [2] * 3) > 0.95
    around_vessels = within & _labelled(tissues, [Tissue.FLUID, Tissue.VENTRICLES, *_GREY])
    enhanced = float(np.mean(even[around_vessels] > _VESSEL_LEVEL)) if around_vessels.any() else 0.0
    fluid = level(Tissue.VENTRICLES) if tissues.millilitres(Tissue.VENTRICLES) > _FEW_ML else level(Tissue.FLUID)
    return fluid, level(Tissue.CORTEX), enhanced


def _thick_grey_level(tissues: TissueMap, even: np.ndarray) -> float:
    """Of the grey matter that is too thick to mix with fluid, as an atrophied cortex does. Zero if none is in view."""
    where = _surely(tissues, _THICK_GREY)
    return float(np.median(even[where])) if np.count_nonzero(where) * VOXEL_ML > _FEW_ML else 0.0


def name_contrast(fluid: float, grey: float, enhanced: float, thick_grey: float) -> str:
    """From the order of the tissues, with white matter at 1."""
    # Its grey matter may be barely brighter, and its lesions would pass for vessels.
    if max(grey, thick_grey) > 1.03 and fluid < 0.85:
        return "flair"
    if grey < 1.05:
        if enhanced > _ENHANCED_SHARE and fluid < 1.4:  # vessels can lift fluid, but not to a T2w scan's level
            return "post-contrast"
        return "t1w" if fluid < 0.9 * grey else "other"
    return "t2w" if fluid > 1.11 * grey else "pd"


def _neighbours(tissues: TissueMap, white: np.ndarray, grey: np.ndarray) -> list[np.ndarray]:
    """The shares of other tissue around white matter, and of white matter and of fluid around grey matter."""
    near_white, near_fluid = (smooth(_labelled(tissues, group), [_MIXING_BLUR] * 3) for group in (_WHITE, _FLUID))
    return [white * (1 - near_white), grey * near_white, grey * near_fluid]


def _surely(tissues: TissueMap, classes: list[Tissue]) -> np.ndarray:
    return _labelled(tissues, classes) & (tissues.sureness > _SURE) & (tissues.intensities > 0)


def _labelled(tissues: TissueMap, classes: list[Tissue]) -> np.ndarray:
    return np.isin(list(Tissue), classes).take(tissues.labels)


def _may_be_turned(tissues: TissueMap) -> bool:
    """Trying every turn takes seconds, so an ordinary head is spared it."""
    if tissues.confidence() >= _SURELY_UPRIGHT:
        return False
    if tissues.unexpected_ml() > _ODD_TISSUE_ML:
        return True
    brain = tissues.millilitres()
    return any(tissues.millilitres(*classes) <= share * brain for classes, share in _LANDMARKS.items())
