"""Diffusion on real protocols: another b, ABCD's table, the mask, and HCP's size. For docs/diffusion-methods.md.

python -m evaluation.diffusion.protocols

The last check needs 11 GiB of memory and 9 GiB of disk.
"""

import os
import resource
import sys
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage

import murd
from evaluation.diffusion.cohort import head_maps
from evaluation.shared import process, publish_table
from murd.dwi import Result
from murd.dwi.acquisition.gradient_files import read_gradients
from murd.dwi.acquisition.gradients import Gradients
from murd.dwi.acquisition.reading import read_diffusion
from murd.dwi.acquisition.scans import as_signal
from murd.tables.write import write_csv

DATA = Path(os.environ["MURD_DATA"], "dwi")
HCP_SHAPE = (145, 174, 145)
HCP_VOXEL_MM = 1.25
ABCD_FA = 0.165
ABCD_SNR = 25


def fit(folder: Path, source: Path, target: Path, mask: Path | str = "") -> murd.dwi.Harmonizer:
    rows = [{"path": str(path), "site": site, "mask": str(mask)} for site, path in (("a", source), ("b", target))]
    write_csv(folder / "table.csv", rows)
    return murd.dwi.fit(folder / "table.csv", method="linear-rish", target="b", workers=1)


def other_b(folder: Path, b: int) -> list[str]:
    """A real scan, relabelled as acquired at `b`, against its copy with the same diffusivities at 1,000."""
    mask = DATA / "philips-achieva/dti_mask.nii.gz"
    real = as_signal(read_diffusion(DATA / "philips-achieva/dti.nii.gz", mask))
    source = replace(real, gradients=replace(real.gradients, bvals=real.gradients.bvals * b / 1000))
    target = real.with_attenuation([real.attenuation[0] ** (1000 / b)])
    paths = folder / "source.nii", folder / "target.nii"
    for scan, path in zip((source, target), paths, strict=True):
        Result.of(scan).save(path)
    fit(folder, *paths, mask).apply(paths[0], mask=mask).save(folder / "out.nii")
    before, after = (read_diffusion(path, mask).maps.values for path in (paths[0], folder / "out.nii"))
    changes = [f"{name} {100 * (after[name].mean() / before[name].mean() - 1):+.2f} %" for name in before]
    return [f"`linear-rish` from b = {b:,} to the scan's own copy at 1,000", ", ".join(changes)]


def tensor_signal(gradients: Gradients, fa: np.ndarray, md: np.ndarray, fibres: np.ndarray) -> np.ndarray:
    """Of cylindrical tensors, with a row for each. MD is in µm²/ms."""
    deviation = (fa / np.sqrt(3 - 2 * fa**2))[:, None]
    diffusivity = md[:, None] * (1 + deviation * (3 * (fibres @ gradients.directions.T) ** 2 - 1))
    return np.exp(-gradients.bvals / 1000 * diffusivity)


def table(name: str) -> Gradients:
    return read_gradients(DATA / f"tables/{name}.bval", DATA / f"tables/{name}.bvec", np.eye(4))


def abcd(folder: Path) -> list[str]:
    rng = np.random.default_rng(0)
    fibres = rng.normal(size=(8000, 3))
    fibres /= np.linalg.norm(fibres, axis=1, keepdims=True)
    clean = tensor_signal(table("abcd"), np.full(8000, ABCD_FA), np.full(8000, 0.8), fibres).reshape(20, 20, 20, -1)
    noise = rng.normal(0, 1 / ABCD_SNR, (2, *clean.shape))
    image = nib.Nifti1Image(np.hypot(clean + noise[0], noise[1]).astype(np.float32), np.eye(4))
    Result(image, table("abcd")).save(folder / "abcd.nii")
    fa = read_diffusion(folder / "abcd.nii", nib.Nifti1Image(np.ones((20, 20, 20)), np.eye(4))).maps.values["FA"]
    return [f"A simulated tensor of FA {ABCD_FA} on ABCD's table, at an SNR of {ABCD_SNR}", f"Mean FA {fa.mean():.3f}"]


def mask_overlap() -> list[str]:
    scores = []
    for name in ("siemens-prisma/ortho", "canon-v6.0/ortho"):
        found, given = (
            read_diffusion(DATA / f"{name}.nii.gz", mask).mask for mask in (None, DATA / f"{name}_mask.nii.gz")
        )
        scores.append(f"{murd.metrics.dice(found, given, labels=[1]):.2f}")
    return [
        "The found mask against the given, model-labelled one, on a Prisma and a Canon head",
        f"Dice {' and '.join(scores)}",
    ]


def write_head(path: Path, maps: np.ndarray, voxel_mm: float, diffusivity: float) -> None:
    """A noiseless scan on HCP's table, from volumes of cover, FA and MD."""
    gradients = table("hcp")
    data = np.zeros((*maps.shape[1:], len(gradients.bvals)), np.float32, order="F")
    for index, (cover, fa, md) in enumerate(np.moveaxis(maps, -1, 0)):
        inside = cover > 0.5
        fa, md = fa[inside] / cover[inside], md[inside] / cover[inside]
        signal = tensor_signal(
            gradients, np.minimum(fa, 0.9), diffusivity * np.maximum(md, 0.2), np.array([[0.6, 0, 0.8]])
        )
        data[:, :, index][inside] = 1000 * signal
    Result(nib.Nifti1Image(data, np.diag([voxel_mm] * 3 + [1])), gradients).save(path)


def hcp_size(folder: Path) -> list[str]:
    """The fit is made at 4 mm, since its template is of limited size anyway."""
    head = head_maps("canon-v6.0/ortho")[:3]
    write_head(folder / "a.nii", head, 4.0, diffusivity=1.1)
    write_head(folder / "b.nii", head, 4.0, diffusivity=1.0)
    fit(folder, folder / "a.nii", folder / "b.nii").save(folder / "fit")
    fine = ndimage.zoom(head, [1, *[4.0 / HCP_VOXEL_MM] * 3], order=1)
    margins = np.subtract(HCP_SHAPE, fine.shape[1:])
    write_head(folder / "hcp.nii", np.pad(fine, [(0, 0), *((n // 2, n - n // 2) for n in margins)]), HCP_VOXEL_MM, 1.1)
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    _, memory = process(
        [sys.executable, "-m", "murd", "dwi", "apply", *(folder / n for n in ("fit", "hcp.nii", "big.nii"))]
    )
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    seconds = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    size = 4 * np.prod(HCP_SHAPE) * len(table("hcp").bvals) / 2**30
    return [
        "Applying `linear-rish` to a simulated scan of HCP's size, 145 × 174 × 145 × 288, uncompressed",
        f"{seconds:.0f} s of one core; {memory:.1f} GiB, or {memory / size:.1f} times the scan in float32",
    ]


def main() -> None:
    warnings.filterwarnings("ignore", "This fit has")
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        rows = [*(other_b(folder, b) for b in (800, 930, 1200)), abcd(folder), mask_overlap()]
        print(*rows, sep="\n", flush=True)
        rows.append(hcp_size(folder))
    publish_table("docs/diffusion-methods.md", "diffusion-protocols", [["Check", "Result"], *rows], [])


if __name__ == "__main__":
    main()
