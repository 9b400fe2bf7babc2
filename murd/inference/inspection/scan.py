"""The one inspection of every scan: is it brain MRI, is it upright, and do its mask and bias field fit its anatomy?

An ordinary scan comes out exactly as the model's own preprocessing leaves it. Where that has gone wrong, the mask and
the bias field are taken from the tissues instead, and a problem says so.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from murd.errors import MurdError, NotBrainMri
from murd.imaging.kinds import is_ct, is_label_map, is_on_large_offset
from murd.imaging.levels import as_magnitude
from murd.imaging.mask import read_mask
from murd.imaging.read import ImageLike, Scan, image_name, read_scan
from murd.imaging.tissues import Tissue
from murd.inference.inspection.anatomy import Anatomy, find_anatomy
from murd.inference.inspection.findings import Findings
from murd.inference.inspection.tissue_network import VOXEL_ML
from murd.inference.preprocess import Corrected, remove_bias

# A model's own preprocessing of a magnitude image, with the user's mask and the anatomy if they are known.
Correct = Callable[[Scan, np.ndarray | None, Anatomy | None], Corrected]

_TOO_SMALL_ML = 450  # the tissue network knows human brains; a phantom or an animal's is judged by its style alone
_STRIPPED_SHARE = 0.9  # of the nonzero voxels lie in the mask
_LEAST_COVERED = 0.8  # of the brain lies in a mask that fits; one without the cerebellum still does
_MOST_EXTRA = 0.45  # of the brain's volume lies beyond it in a mask that fits; the whole skull's inside still does
_SURE_ENOUGH_TO_OVERRULE = 0.78  # a user's mask; the tissue network's confidence in real adult heads is above 0.8
_LARGE_LESION_ML = 25
_STRONG_BIAS = 2.0  # from the darkest white matter to the brightest; as at 7 T
# Percentiles of white matter after bias correction, and their limits. Ordinary scans stay 0.06 or more inside them.
_WHITE_LIMITS = {5: (0.67, np.inf), 50: (0.87, 1.1), 95: (0, 1.2)}


class Examination:
    """A scan, read once for any number of models. Those with one tissue network share what it finds."""

    def __init__(self, image: ImageLike, mask: ImageLike | None = None) -> None:
        scan = read_scan(image)
        _refuse_other_images(scan)
        self._scan = as_magnitude(scan)
        self._mask = mask
        self._given = None if mask is None else read_mask(mask, self._scan)
        signal_ml = np.count_nonzero(self._scan.data > 0) * self._scan.spacing.prod() / 1000
        self._too_small = signal_ml < _TOO_SMALL_ML
        self._anatomies: dict[str, Anatomy | None] = {}

    def anatomy(self, tissue_model: str) -> Anatomy | None:
        """None if no human brain is recognised."""
        if tissue_model not in self._anatomies:
            self._anatomies[tissue_model] = None if self._too_small else find_anatomy(self._scan, tissue_model)
        return self._anatomies[tissue_model]

    def corrected(self, correct: Correct, tissue_model: str) -> Corrected:
        """The inspected and preprocessed scan. Problems are in its `findings`; nothing is warned of yet."""
        if self._too_small:
            return _small_brain(self._scan, self._given, correct)
        if anatomy := self.anatomy(tissue_model):
            return _with_anatomy(self._scan, self._given, correct, anatomy, self._mask)
        return _without_anatomy(self._scan, self._given, correct)


def _small_brain(scan: Scan, given: np.ndarray | None, correct: Correct) -> Corrected:
    corrected = correct(scan, given, None)
    tissue = corrected.mask & (corrected.data > 0)
    strong_bias = _is_strong(scan.data[tissue] / corrected.data[tissue])
    return replace(corrected, findings=Findings(strong_bias=strong_bias))


def _with_anatomy(
    scan: Scan, given: np.ndarray | None, correct: Correct, anatomy: Anatomy, mask: ImageLike | None
) -> Corrected:
    problems = []
    if not anatomy.upright:
        problems.append(
            f"The brain in {scan.name} is not upright, so the orientation in its header is wrong or missing. Left and "
            "right may be swapped too. Repair the header, or convert the scan again."
        )
    if (lesion_ml := anatomy.tissues.millilitres(Tissue.ABNORMAL)) > _LARGE_LESION_ML:
        problems.append(
            f"About {lesion_ml:.0f} ml of the brain in {scan.name} look abnormal, as a tumour, oedema or a cavity "
            "would. That can disturb the measured style, so look at the result."
        )
    corrected, repairs = _fitted_to_anatomy(scan, given, correct, anatomy, mask)
    # A pipeline with anchors fits its field to the tissues, so that even a strong one cannot be mistaken.
    strong_bias = _is_strong(anatomy.white_gain) and not corrected.anchors
    findings = Findings(anatomy.contrast, (*problems, *repairs), strong_bias=strong_bias)
    return replace(corrected, findings=findings)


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
    if given is None and np.count_nonzero(corrected.mask) < _STRIPPED_SHARE * np.count_nonzero(scan.data > 0):
        raise NotBrainMri(f"Found no brain in {scan.name}. Check the scan and its voxel size, or give a mask.")
    problem = f"The anatomy of a human brain was not recognised in {scan.name}. Check the scan and its voxel size."
    return replace(corrected, findings=Findings(problems=(problem,), unrecognised=True))


def _fitted_to_anatomy(
    scan: Scan, given: np.ndarray | None, correct: Correct, anatomy: Anatomy, mask: ImageLike | None
) -> tuple[Corrected, list[str]]:
    """The preprocessed scan, and what had to be repaired."""
    repairs = []
    if given is not None and (misfit := _misfit(given, scan, anatomy)):
        problem = f"The mask ({image_name(mask)}) does not fit {scan.name}: it {misfit}."
        advice = "Check that it is this scan's brain mask, saved with the scan's affine."
        if anatomy.tissues.confidence() < _SURE_ENOUGH_TO_OVERRULE:
            used = f"{problem} It was used, since the brain is hard to make out. {advice}"
            return correct(scan, given, anatomy), [used]
        repairs.append(f"{problem} The brain was found without it. {advice}")
        given = None
    if given is None and not anatomy.upright:  # the usual mask network knows only upright heads
        given = anatomy.tissues.mask_on_scan()
    try:
        corrected = correct(scan, given, anatomy)
        misfit = _misfit(corrected.mask, scan, anatomy)
    except MurdError:
        misfit = "was all but empty"
    if misfit:
        repairs.append(
            f"The usual brain mask does not fit {scan.name}: it {misfit}. The tissue network's was used instead. "
            "Look at it with `murd inspect`, or give your own."
        )
        corrected = correct(scan, anatomy.tissues.mask_on_scan(), anatomy)
    if uneven := _uneven_white_matter(corrected, anatomy):
        repairs.append(
            f"The usual bias correction left white matter in {scan.name} {uneven}, as a strong bias field or a "
            "large lesion can. The field was fitted within the tissues instead. Look at the result."
        )
        corrected = remove_bias(scan, corrected.mask, anatomy.bias)
    return corrected, repairs


def _misfit(mask: np.ndarray, scan: Scan, anatomy: Anatomy) -> str | None:
    tissues = anatomy.tissues
    shared_ml = np.count_nonzero(tissues.grid.nearest(mask) & (tissues.labels > 0)) * VOXEL_ML
    extra_ml = np.count_nonzero(mask) * scan.spacing.prod() / 1000 - shared_ml
    brain_ml = tissues.millilitres()
    if shared_ml < _LEAST_COVERED * brain_ml:
        return f"covers {shared_ml / brain_ml:.0%} of the brain"
    if extra_ml > _MOST_EXTRA * brain_ml:
        return f"takes in {extra_ml:.0f} ml that are not brain"
    return None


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
