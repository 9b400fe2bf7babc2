"""Does `flair` follow the scanner, and not the lesions? A table of its card.

python -m evaluation.structural.flair

Each real scan outside `train` is changed in three simulated ways, and sent alone to `ms-clinic` beside its original.
"""

from pathlib import Path

import numpy as np
from scipy import ndimage

import murd
from evaluation.shared import first_of_each_site, publish_table, scans
from murd.imaging.read import read_scan
from murd.imaging.tissues import Tissue
from murd.inference.preprocess import WHITE_MATTER

TARGET = "ms-clinic"
_LESIONS_ML = 60
_LESION_GAIN = 0.5
_CLEAR_MM = 4  # tissue this far from the lesions and from the brain's surface is compared
_CONTRASTS = (0.6, 1.5)  # of the simulated scanners, beside the scan's own


def confluent_lesions(labels: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """The white matter that lies nearest to the ventricles."""
    white = labels == Tissue.WHITE_MATTER
    distance = ndimage.distance_transform_edt(labels != Tissue.VENTRICLES, spacing)
    return white & (distance <= np.sort(distance[white])[round(1000 * _LESIONS_ML / spacing.prod())])


def differences(model: murd.Harmonizer, image: Path) -> list[str]:
    scan = read_scan(image)
    labels = read_scan(murd.inspect(image, model=model).tissues).data

    def sent(data: np.ndarray, strength: float) -> np.ndarray:
        return read_scan(model.harmonize((data, scan.affine), to=TARGET, strength=strength)).data

    def gap(data: np.ndarray, where: np.ndarray) -> str:
        before, after = (np.abs(sent(data, x) - originals[x])[where].mean() / WHITE_MATTER for x in (0, 1))
        return f"{100 * before:.1f} → {100 * after:.1f}"

    originals = [sent(scan.data, strength) for strength in (0, 1)]
    inner = ndimage.distance_transform_edt(labels > 0, scan.spacing) > _CLEAR_MM
    lesions = confluent_lesions(labels, scan.spacing)
    ill = scan.data * (1 + _LESION_GAIN * ndimage.gaussian_filter(1.0 * lesions, 0.8 / scan.spacing))
    healthy = inner & (ndimage.distance_transform_edt(~lesions, scan.spacing) > _CLEAR_MM)
    return [*(gap(np.maximum(scan.data, 0) ** power, inner) for power in _CONTRASTS), gap(ill, healthy)]


def main() -> None:
    model = murd.load("flair")
    rows = [
        ["Scan's site", *(f"Raised to the power {power}" for power in _CONTRASTS), f"With {_LESIONS_ML} ml of lesions"]
    ]
    for row in first_of_each_site(scans(lambda row: row.split != "train", "flair"), 1):
        rows.append([f"`{row.site}`", *differences(model, row.path)])
    publish_table("model_cards/flair.md", "copies", rows, ["flair"])


if __name__ == "__main__":
    main()
