"""Do a patient's lesions keep their size and their contrast? Tables of the t2w and flair cards.

python -m evaluation.structural.real_lesions
"""

import os
from pathlib import Path

import numpy as np
from scipy import ndimage

import murd
from evaluation.shared import publish_table
from murd.imaging.read import read_scan

_SMALL_ML = 0.05
# By card: the models, and one patient's scan and lesions within $MURD_DATA.
_CASES = {
    "t2w": (["t2w@2", "t2w"], "odd/ms-3d-t2.nii.gz", "odd/ms-3d-lesions.nii.gz"),
    "flair": (["flair"], "flair/siemens-3t/ms3d-07.nii.gz", "flair/siemens-3t/ms3d-07_lesions.nii.gz"),
}


def figures(data: np.ndarray, inside: np.ndarray, voxel_ml: float) -> list[str]:
    """The volume near the lesions that lies above half of their contrast, and that contrast in large and small ones."""
    near = ndimage.binary_dilation(inside)
    around = np.median(data[ndimage.binary_dilation(near, iterations=2) & ~near])
    volume = voxel_ml * np.sum(data[near] > (around + np.median(data[inside])) / 2)
    labels = ndimage.label(inside)[0]
    small = (np.bincount(labels.ravel()) * voxel_ml < _SMALL_ML)[labels]
    contrasts = (100 * (np.median(data[inside & chosen]) / around - 1) for chosen in (~small, small))
    return [f"{volume:.2f}", *(f"{contrast:.0f}" for contrast in contrasts)]


def main() -> None:
    folder = Path(os.environ["MURD_DATA"])
    for card, (names, scan, lesions) in _CASES.items():
        labelled = read_scan(folder / lesions)
        models = [murd.load(name) for name in names]
        ways = {"Bias correction only": (models[-1], models[-1].sites[0], 0)}
        ways |= {
            f"`{model.name}@{model.version}` to `{site}`": (model, site, 1) for model in models for site in model.sites
        }
        rows = [["", "Volume, ml", "Contrast of large lesions, %", "Of those under 50 mm³, %"]]
        for name, (model, site, strength) in ways.items():
            data = read_scan(model.harmonize(folder / scan, to=site, strength=strength)).data
            rows.append([name, *figures(data, labelled.data > 0, labelled.spacing.prod() / 1000)])
        publish_table(f"model_cards/{card}.md", "real-lesions", rows, names)


if __name__ == "__main__":
    main()
