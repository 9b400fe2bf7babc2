"""Simulated brains with known tissues, small enough for quick tests."""

from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage

import murd

CSF, GREY, WHITE = 1, 2, 3


def tissue_labels(seed=0, shape=(56, 64, 48), ventricle=0.18, atrophy=0.0):
    """An ellipsoid of folded white matter under a ribbon of grey, around one ventricle."""
    radius = np.sqrt(sum(axis**2 for axis in np.ogrid[tuple(slice(-1.12, 1.12, 1j * n) for n in shape)]))
    folds = ndimage.gaussian_filter(np.random.default_rng(seed).standard_normal(shape), 2.5)
    white = folds / folds.std() > 4 * (radius - 0.75)
    labels = np.where(white, WHITE, np.where(ndimage.distance_transform_edt(~white) <= 3 - atrophy, GREY, CSF))
    labels[radius < ventricle] = CSF
    return labels * (radius < 1)


def brain(seed=0, levels=(0.2, 0.68, 1.0), blur=0.6, noise=0.02, scale=500.0, affine=None, labels=None):
    labels = tissue_labels(seed) if labels is None else labels
    data = ndimage.gaussian_filter(np.array([levels[0], *levels])[labels], blur)
    data = np.abs(data + np.random.default_rng(seed + 1000).normal(0, noise, data.shape)) * (labels > 0)
    return nib.Nifti1Image((scale * data).astype(np.float32), np.eye(4) if affine is None else affine)


def soft_brain(seed=0, **options):
    """The same anatomy on a scanner with less contrast and more blur."""
    return brain(seed, **{"levels": (0.3, 0.79, 1.0), "blur": 0.85, "noise": 0.01, "scale": 80.0} | options)


def t2_brain(seed=0, **options):
    return brain(seed, **{"levels": (2.4, 1.35, 1.0)} | options)


def enhanced_brain(seed):
    """On a scanner that enhances edges along one axis, by a filter that no style of version 1 or 2 can describe."""
    data = voxels(brain(seed, scale=1))
    filtered = ndimage.convolve1d(data**0.8, [-0.2, 0, 0, 1.4, 0, 0, -0.2], 1)
    return nib.Nifti1Image(np.float32(np.maximum(filtered, 0.01) * (data > 0)), np.eye(4))


def travelling_table(folder):
    """Three people, each at the site `old`, which enhances edges, and at the plain site `new`."""
    lines = ["path,site,subject"]
    for seed in range(3):
        for site, scan in (("old", enhanced_brain(seed)), ("new", brain(seed))):
            scan.to_filename(folder / f"{site}-{seed}.nii")
            lines.append(f"{site}-{seed}.nii,{site},{seed}")
    (folder / "scans.csv").write_text("\n".join(lines))
    return folder / "scans.csv"


def voxels(image):
    return np.asarray(image.dataobj, np.float32)


def tissue_level(image, labels, tissue):
    return float(np.median(voxels(image)[ndimage.binary_erosion(labels == tissue)]))


def grey_to_white(image, labels):
    return tissue_level(image, labels, GREY) / tissue_level(image, labels, WHITE)


def dice(a, b):
    return 2 * np.sum(a & b) / (a.sum() + b.sum())


def template_brain():
    """The ICBM152 template that the package ships: real anatomy, stripped, at 1 mm."""
    (path,) = Path(murd.__file__).parent.rglob("icbm152_t1.nii.gz")
    return nib.as_closest_canonical(nib.load(path))


def head():
    """The template at 1.5 mm, with a simulated skull, scalp, bias field and noise."""
    brain = ndimage.zoom(np.pad(voxels(template_brain()), 20), 1 / 1.5, order=1)
    brain /= np.percentile(brain[brain > 0], 80)
    outside_mm = ndimage.distance_transform_edt(brain < 0.05, 1.5)
    layers = np.interp(outside_mm, [0, 2, 4, 8, 10, 13, 16], [0.2, 0.25, 0.08, 0.1, 1.3, 0.8, 0])
    data = np.where(outside_mm > 0, layers, brain) * np.linspace(0.85, 1.15, brain.shape[1])[:, None]
    data = np.abs(data + np.random.default_rng(0).normal(0, 0.025, data.shape))
    return nib.Nifti1Image((700 * data).astype(np.float32), np.diag([1.5, 1.5, 1.5, 1]))


def edge_agreement(before, after, inside):
    """The cosine between two images' gradient fields, by SciPy alone."""
    a, b = (
        np.stack(np.gradient(ndimage.gaussian_filter(voxels(image).astype(float), 0.5)))[:, inside]
        for image in (before, after)
    )
    return (a * b).sum() / np.sqrt((a**2).sum() * (b**2).sum())


def flair_brain():
    """The template at 1.5 mm, with FLAIR's levels, a bias field and noise."""
    t1w = ndimage.zoom(voxels(template_brain()), 1 / 1.5, order=1)
    t1w /= np.percentile(t1w[t1w > 0], 85)
    data = np.interp(t1w, [0.35, 0.65, 0.78, 1], [0.2, 1.2, 1.2, 1]) * np.linspace(0.9, 1.1, t1w.shape[1])[:, None]
    data = np.abs(data + np.random.default_rng(0).normal(0, 0.04, data.shape)) * (t1w > 0.1)
    return nib.Nifti1Image(np.float32(data), np.diag([1.5, 1.5, 1.5, 1]))
