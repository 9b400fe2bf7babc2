"""The one inspection of every scan: is it brain MRI, is it upright, and do its mask and bias field fit its anatomy?

An ordinary scan comes out exactly as the model's own preprocessing leaves it. Where that has gone wrong, the mask and
the bias field are taken from the tissues instead, and a problem says so.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from murd.errors import MurdError, NotBrainMri
from murd.imaging.contrasts import FLAIR, KNOWN_CONTRASTS
from murd.imaging.kinds import is_ct, is_label_map, is_on_large_offset
from murd.imaging.levels import as_magnitude
from murd.imaging.mask import read_mask
from murd.imaging.memory import within_memory
from murd.imaging.read import ImageLike, Scan, image_name, read_scan
from murd.inference.inspection.anatomy import Anatomy, find_anatomy
from murd.inference.inspection.evidence import SURE, doubt_of_intensities, doubt_of_tissues, pose_and_lesions
from murd.inference.inspection.findings import Findings
from murd.inference.inspection.tissue_network import VOXEL_ML
from murd.inference.preprocess import Corrected, remove_bias

# A model's own preprocessing of a magnitude image, with the user's mask and the anatomy if they are known.
Correct = Callable[[Scan, np.ndarray | None, Anatomy | None], Corrected]

_TOO_SMALL_ML = 450  # the tissue network knows human brains; a phantom or an animal's is judged by its style alone
_STRIPPED_SHARE = 0.9  # of the nonzero voxels lie in the mask
_LEAST_COVERED = 0.8  # of the brain lies in a mask that fits; one without the cerebellum still does
_MOST_EXTRA = 0.45  # of the brain's volume lies beyond it in a mask that fits; the whole skull's inside still does
# A loose mask stays near the brain, and what a failed stripping leaves does not.
_NEAR_BRAIN_VOXELS = 3  # of the tissue map
_MOST_STRAY_ML = 30  # ordinary stripped scans have up to 10 ml further out
_STRONG_BIAS = 2.0  # from the darkest white matter to the brightest; as at 7 T
# Percentiles of white matter after bias correction, and their limits. Ordinary scans stay 0.06 or more inside them.
_WHITE_LIMITS = {5: (0.67, np.inf), 50: (0.87, 1.1), 95: (0, 1.2)}


class Examination:
    """A scan, read once for any number of models. Those with one tissue network share what it finds."""

    def __init__(self, image: ImageLike, mask: ImageLike | None = None) -> None:
        scan = read_scan(image)
        with within_memory(scan.name):
            _refuse_other_images(scan)
            self._scan = as_magnitude(scan)
            self._given = None if mask is None else read_mask(mask, self._scan)
            signal_ml = np.count_nonzero(self._scan.data > 0) * self._scan.spacing.prod() / 1000
        self._mask = mask
        self._too_small = signal_ml < _TOO_SMALL_ML
        self._anatomies: dict[str, Anatomy | None] = {}

    def anatomy(self, tissue_model: str) -> Anatomy | None:
        """None if no human brain is recognised."""
        if tissue_model not in self._anatomies:
            found = None if self._too_small else find_anatomy(self._scan, tissue_model)
            self._anatomies[tissue_model] = found
            if found and found.contrast not in KNOWN_CONTRASTS and self._is_flair():
                self._anatomies[tissue_model] = replace(found, contrast=FLAIR.name)
        return self._anatomies[tissue_model]

    def _is_flair(self) -> bool:
        """By FLAIR's own network. Others can take its lesions for bright ventricles or for vessels."""
        found = self.anatomy(str(FLAIR.tissue_model))
        return found is not None and found.contrast == FLAIR.name

    def corrected(self, correct: Correct, tissue_model: str) -> Corrected:
        """The inspected and preprocessed scan. Problems are in its `findings`; nothing is warned of yet."""
        with within_memory(self._scan.name):
            if self._too_small:
                return _small_brain(self._scan, self._given, correct)
            if anatomy := self.anatomy(tissue_model):
                return _with_anatomy(self._scan, self._given, correct, anatomy, self._mask)
            return _without_anatomy(self._scan, self._given, correct)


def _small_brain(scan: Scan, given: np.ndarray | None, correct: Correct) -> Corrected:
    corrected = correct(scan, given, None)
    tissue = corrected.mask & (corrected.data > 0)
    strong_bias = _is_strong(scan.data[tissue] / corrected.data[tissue])
    findings = Findings(strong_bias=strong_bias)
    return replace(corrected, findings=_in_doubt(findings, scan, doubt_of_intensities(corrected)))


def _with_anatomy(
    scan: Scan, given: np.ndarray | None, correct: Correct, anatomy: Anatomy, mask: ImageLike | None
) -> Corrected:
    corrected, repairs = _fitted_to_anatomy(scan, given, correct, anatomy, mask)
    # A pipeline with anchors fits its field to the tissues, so that even a strong one cannot be mistaken.
    strong_bias = _is_strong(anatomy.white_gain) and not corrected.anchors
    problems = (*pose_and_lesions(anatomy, scan.name), *repairs)
    findings = Findings(anatomy.contrast, problems, strong_bias=strong_bias, likeliest_contrast=anatomy.contrast)
    return replace(corrected, findings=_in_doubt(findings, scan, doubt_of_tissues(anatomy)))


def _in_doubt(findings: Findings, scan: Scan, seen: str | None) -> Findings:
    """The findings without a contrast, if something was `seen` that speaks against naming one."""
    if seen is None:
        return findings
    problems = list(findings.problems)
    problems.append(f"murd cannot tell the contrast of {scan.name}: {seen}. Check that the model is for such scans.")
    return replace(findings, contrast=None, problems=tuple(problems), contrast_in_doubt=True)


def _is_strong(gain: np.ndarray) -> bool:
    weakest, strongest = np.percentile(gain, [5, 95])
    return bool(strongest > _STRONG_BIAS * weakest)


def _refuse_other_images(scan: Scan) -> None:
    if is_label_map(scan.data):
        raise NotBrainMri(f"{scan.name} is a mask or a label map: it has few values, in flat regions. Give the scan.")
    if is_ct(scan.data):
        raise NotBrainMri(f"{scan.name} looks like CT: air is near -1000, and soft tissue near 0. Give an MRI scan.")
    if is_on_large_offset(scan.data):
        raise NotBrainMri(
            f"{scan.name} has almost no contrast: its voxels are zero, or all within a few percent of one value. "
            "If an offset was added to its intensities, subtract it."
        )


def _without_anatomy(scan: Scan, given: np.ndarray | None, correct: Correct) -> Corrected:
    """A mask, given or applied, is someone's word that this is a brain."""
    corrected = correct(scan, given, None)
    if given is None and not _is_stripped(corrected):
        raise NotBrainMri(f"Found no brain in {scan.name}. Check the scan and its voxel size, or give a mask.")
    problem = f"The anatomy of a human brain was not recognised in {scan.name}. Check the scan and its voxel size."
    return replace(corrected, findings=Findings(problems=(problem,), unrecognised=True, contrast_in_doubt=True))


def _is_stripped(corrected: Corrected) -> bool:
    return bool(np.count_nonzero(corrected.mask) >= _STRIPPED_SHARE * np.count_nonzero(corrected.scan.data > 0))


def _fitted_to_anatomy(
    scan: Scan, given: np.ndarray | None, correct: Correct, anatomy: Anatomy, mask: ImageLike | None
) -> tuple[Corrected, list[str]]:
    """The preprocessed scan, and what had to be repaired."""
    repairs = []
    if given is not None and (misfit := _Overlap(given, scan, anatomy).misfit()):
        problem = f"The mask ({image_name(mask)}) does not fit {scan.name}: it {misfit}."
        advice = "Check that it is this scan's brain mask, saved with the scan's affine."
        if anatomy.tissues.confidence() < SURE:
            used = f"{problem} It was used, since the brain is hard to make out. {advice}"
            return correct(scan, given, anatomy), [used]
        repairs.append(f"{problem} The brain was found without it. {advice}")
        given = None
    if given is None and not anatomy.upright:  # the usual mask network knows only upright heads
        given = anatomy.tissues.mask_on_scan()
    try:
        corrected = correct(scan, given, anatomy)
        overlap = _Overlap(corrected.mask, scan, anatomy)
        misfit, stray_ml = overlap.misfit(), overlap.stray_ml()
    except MurdError:
        misfit, stray_ml = "was all but empty", 0
    if misfit:
        repairs.append(
            f"The usual brain mask does not fit {scan.name}: it {misfit}. The tissue network's was used instead. "
            "Look at it with `murd inspect`, or give your own."
        )
        corrected = correct(scan, anatomy.tissues.mask_on_scan(), anatomy)
    elif stray_ml and given is not None:
        repairs.append(
            f"The mask of {scan.name} takes in about {stray_ml:.0f} ml far from the brain, such as neck or eyes. "
            "It was used as it is. Tighten it, or give none."
        )
    elif stray_ml and _is_stripped(corrected):
        repairs.append(
            f"The stripping of {scan.name} left about {stray_ml:.0f} ml far from the brain, such as neck or eyes. "
            "The tissue network's mask was used instead. Look at it with `murd inspect`, or give your own."
        )
        corrected = correct(scan, corrected.mask & anatomy.tissues.mask_on_scan(), anatomy)
    if uneven := _uneven_white_matter(corrected, anatomy):
        repairs.append(
            f"The usual bias correction left white matter in {scan.name} {uneven}, as a strong bias field or a "
            "large lesion can. The field was fitted within the tissues instead. Look at the result."
        )
        corrected = remove_bias(scan, corrected.mask, anatomy.bias)
    return corrected, repairs


class _Overlap:
    """A mask, held against the brain that the tissue network finds."""

    def __init__(self, mask: np.ndarray, scan: Scan, anatomy: Anatomy) -> None:
        self._anatomy = anatomy
        self._brain = anatomy.tissues.labels > 0
        self._mask = anatomy.tissues.grid.nearest(mask)
        self._mask_ml = np.count_nonzero(mask) * scan.spacing.prod() / 1000
        self._extra_ml = self._outside_ml(self._brain)

    def misfit(self) -> str | None:
        """What is wrong with the mask as a whole."""
        brain_ml = np.count_nonzero(self._brain) * VOXEL_ML
        if (covered := (self._mask_ml - self._extra_ml) / brain_ml) < _LEAST_COVERED:
            return f"covers {covered:.0%} of the brain"
        if self._extra_ml > _MOST_EXTRA * brain_ml:
            return f"takes in {self._extra_ml:.0f} ml that are not brain"
        return None

    def stray_ml(self) -> float:
        """How much of it lies far from the brain. Zero if that is little, or if the network may have missed brain."""
        if self._extra_ml <= _MOST_STRAY_ML or self._anatomy.tilted or self._anatomy.tissues.confidence() < SURE:
            return 0
        stray_ml = self._outside_ml(_widened(self._brain))
        return stray_ml if stray_ml > _MOST_STRAY_ML else 0

    def _outside_ml(self, region: np.ndarray) -> float:
        return float(self._mask_ml - np.count_nonzero(self._mask & region) * VOXEL_ML)


def _widened(region: np.ndarray) -> np.ndarray:
    wider = region.copy()
    for axis in range(3):
        planes = np.moveaxis(wider, axis, 0)
        for _ in range(_NEAR_BRAIN_VOXELS):
            planes[1:] |= planes[:-1]
            planes[:-1] |= planes[1:]
    return wider


def _uneven_white_matter(corrected: Corrected, anatomy: Anatomy) -> str | None:
    """Comparing the two bias fields, instead of intensities, leaves noise and small lesions out of it."""
    grid = anatomy.tissues.grid
    before, after = grid.nearest(corrected.scan.data), grid.nearest(corrected.data)
    before = before[anatomy.white]
    after = after[anatomy.white]
    levels = (after * anatomy.white_gain)[before > 0] / before[before > 0]
    found = np.percentile(levels, list(_WHITE_LIMITS))
    if all(low <= level <= high for level, (low, high) in zip(found, _WHITE_LIMITS.values(), strict=True)):
        return None
    return f"between {found[0]:.0%} and {found[-1]:.0%} of its proper level"
