"""What may be said of a scan's pose, lesions and contrast, given how much speaks for it.

The tissue network knows upright adult heads. It labels anything else too, so a diagnosis needs more than its labels.
"""

import numpy as np

from murd.imaging.grid import smooth
from murd.imaging.tissues import Tissue
from murd.inference.inspection.anatomy import LARGE_LESION_ML, Anatomy
from murd.inference.preprocess import Corrected

SURE = 0.78  # the tissue network's confidence in real adult heads is above 0.8, and in slabs of them above this
_UNSURE = 0.75  # even an adult head without any grey-white contrast lies above
_PLAIN_CONTRASTS = ("t1w", "t2w")  # no newborn's order of tissues, and no lack of ventricles, passes for these
_TAILS = (0.5, 99.5)  # percentiles of a brain, of which one is fluid
_BULK = 0.1  # beyond this distance from the commonest level, a voxel is of another tissue
_FAINTEST_FLUID = 0.15  # its distance from the commonest level
_SAMPLE = 200_000  # voxels
_INSIDE = 0.95  # of a voxel's surroundings lie in the mask, if it is clear of the brain's dark edge


def pose_and_lesions(anatomy: Anatomy, name: str) -> list[str]:
    """The problems. A head that lies askew looks abnormal to the network, so lesions count only in an upright one."""
    problems = []
    lesion_ml = anatomy.tissues.millilitres(Tissue.ABNORMAL)
    large = anatomy.tissues.unexpected_ml() > LARGE_LESION_ML
    if anatomy.tilted:
        problems.append(
            f"The head in {name} is strongly tilted against the image's axes, so its tissues are found less surely, "
            "and murd cannot tell whether it has a lesion. Look at the result, and at the scan's orientation."
        )
    elif anatomy.tissues.confidence() < SURE:
        seen = [] if anatomy.upright else ["it looks more like a brain when it is turned"]
        seen += [f"about {lesion_ml:.0f} ml look like no normal tissue"] if large else []
        if seen:
            problems.append(
                f"murd cannot tell what {name} shows: its tissues are hard to make out, and {' and '.join(seen)}. "
                "Check that it is an adult's brain, and upright."
            )
    else:
        if not anatomy.upright:
            problems.append(
                f"The brain in {name} is not upright. Unless the head lay like that, the orientation in its header is "
                "wrong or missing, and left and right may be swapped too. Repair the header, or convert the scan again."
            )
        if large:
            problems.append(
                f"About {lesion_ml:.0f} ml of the brain in {name} look abnormal, as a tumour, oedema or a cavity "
                "would. That can disturb the measured style, so look at the result."
            )
    return problems


def doubt_of_tissues(anatomy: Anatomy) -> str | None:
    """What was seen, if the tissues' levels cannot be trusted to name the contrast."""
    confidence = anatomy.tissues.confidence()
    levels = f"its fluid is {anatomy.fluid:.1f} and its cortex {anatomy.cortex:.1f} times as bright as its white matter"
    plain = anatomy.contrast in _PLAIN_CONTRASTS
    if anatomy.little and not (plain and confidence >= SURE):
        return f"only {anatomy.tissues.millilitres():.0f} ml of brain are seen, as in a slab or an infant, and {levels}"
    if confidence < _UNSURE or (anatomy.tilted and not plain):
        return f"its tissues are hard to make out, and {levels}"
    return None


def doubt_of_intensities(corrected: Corrected) -> str | None:
    """The same, without tissues. In T1w and T2w scans, fluid and grey matter lie on one side of white matter."""
    mask = corrected.mask[corrected.box]
    sample = (slice(None, None, max(round((mask.size / _SAMPLE) ** (1 / 3)), 1)),) * 3
    values = corrected.data[corrected.box][sample][smooth(mask[sample], [1] * 3) > _INSIDE]
    if not len(values):
        return None
    below, above = np.abs(np.percentile(values, _TAILS) - 1)
    if max(below, above) < _FAINTEST_FLUID:
        return "it is almost equally bright throughout"
    if (above > below) == (np.mean(values > 1 + _BULK) > np.mean(values < 1 - _BULK)):
        return None
    fluid, tissue = ("bright", "dark") if above > below else ("dark", "bright")
    return f"it has {fluid} fluid but {tissue} grey matter, as a newborn's brain does"
