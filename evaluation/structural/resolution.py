"""Cross-resolution: test scans reduced to 1.25 mm, and brought back to 1 mm. A table of docs/results.md.

python -m evaluation.structural.resolution
"""

import nibabel as nib
import numpy as np
from nibabel.affines import from_matvec
from scipy import ndimage

import murd
from evaluation.shared import publish_table, scans
from murd import metrics
from murd.harmonizer import pipeline_of
from murd.imaging.grid import Regrid, linear
from murd.imaging.read import read_scan
from murd.imaging.registration import move, move_labels
from murd.inference.preprocess import Corrected

SITE = "philips-3t"
SCORES = {"MAE": (metrics.mae, 4), "MS-SSIM": (metrics.ms_ssim, 4), "PSNR, dB": (metrics.psnr, 2)}


def reduced(original: Corrected) -> nib.Nifti1Image:
    grid = Regrid.covering(original.data.shape, original.scan.spacing, 1.25)
    # Each coarse voxel is a weighted mean of the tissue that it covers.
    voxels = grid.forward(original.scan.data, linear) * (grid.forward(original.mask, linear) > 0.5)
    return nib.Nifti1Image(voxels, original.scan.affine @ from_matvec(np.diag(grid.steps), grid.starts))


def main() -> None:
    model = murd.load("t1w")
    read_corrected = pipeline_of(model).inspect
    results = dict[str, list]()
    others = scans(lambda row: row.site == SITE and row.split == "train")
    source = model.style(reference=(reduced(read_corrected(row.path)) for row in others))
    for row in scans(lambda row: row.site == SITE and row.split == "test"):
        original = read_corrected(row.path)
        coarse = reduced(original)
        outputs = {
            f"MURD, to {SITE}": read_scan(model.harmonize(coarse, to=SITE, grid="model")),
            f"MURD, from the reduced site to {SITE}": read_scan(
                model.harmonize(coarse, source=source, to=SITE, grid="model")
            ),
            "MURD, guided by the original": read_scan(model.harmonize(coarse, reference=row.path, grid="model")),
        }
        fine = next(iter(outputs.values()))
        to_original, to_coarse = (
            np.linalg.inv(affine) @ fine.affine for affine in (original.scan.affine, coarse.affine)
        )
        truth = move(original.data, to_original, fine.data.shape)
        inner = ndimage.binary_erosion(
            move_labels(original.mask.astype(np.uint8), to_original, truth.shape) > 0, iterations=3
        )
        volumes = {"Cubic interpolation, bias-corrected": move(read_corrected(coarse).data, to_coarse, truth.shape)}
        for name, volume in (volumes | {name: scan.data for name, scan in outputs.items()}).items():
            scaled = volume * np.percentile(truth[inner], 80) / np.percentile(volume[inner], 80)
            results.setdefault(name, []).append([score(scaled, truth, mask=inner) for score, _ in SCORES.values()])
    rows = [["Method", *SCORES]]
    for name, values in results.items():
        rows.append(
            [name, *(f"{v:.{digits}f}" for v, (_, digits) in zip(np.mean(values, 0), SCORES.values(), strict=True))]
        )
    publish_table("docs/results.md", "resolution", rows, ["t1w"])


if __name__ == "__main__":
    main()
