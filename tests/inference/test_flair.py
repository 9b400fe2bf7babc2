"""FLAIR: its lesions keep their size, and shape no style, anchor or bias field."""

import os
from pathlib import Path

import nibabel as nib
import numpy as np
import phantoms
import pytest
from phantoms import voxels
from scipy import ndimage

import murd
from murd.harmonizer import pipeline_of
from murd.imaging.tissues import Tissue
from murd.inference.curve import inner_quantiles
from murd.tables.scans import read_table


@pytest.fixture(scope="module")
def flair():
    return murd.load("flair")


@pytest.fixture(scope="module")
def brains(flair):
    """A simulated brain, the same with 60 ml of lesions around its ventricles, and where those are."""
    healthy = phantoms.flair_brain()
    labels = voxels(murd.inspect(healthy, model=flair).tissues)
    white, distance = labels == Tissue.WHITE_MATTER, ndimage.distance_transform_edt(labels != Tissue.VENTRICLES)
    lesions = white & (distance <= np.sort(distance[white])[round(60_000 / 1.5**3)])
    ill = voxels(healthy) * (1 + 0.5 * ndimage.gaussian_filter(1.0 * lesions, 0.5))
    return healthy, nib.Nifti1Image(np.float32(ill), healthy.affine), lesions


def clear_of(lesions, brain):
    return ndimage.binary_erosion(voxels(brain) > 0, iterations=3) & ~ndimage.binary_dilation(lesions, iterations=3)


def test_confluent_lesions_leave_healthy_tissue_as_it_would_be_and_bring_no_warning(flair, brains):
    healthy, ill, lesions = brains
    assert murd.inspect(ill).problems == []
    for site in flair.sites:
        first, second = (voxels(flair.harmonize(brain, to=site)) / 1000 for brain in (healthy, ill))
        assert np.abs(first - second)[clear_of(lesions, healthy)].mean() < 0.02


def test_a_site_with_many_lesions_gives_a_study_no_other_curve(flair, brains):
    inspected = [pipeline_of(flair).inspect(brain) for brain in brains[:2]]
    healthy, ill = (inner_quantiles(one, one.data)[0] for one in inspected)
    assert np.percentile(inspected[1].data[inspected[1].mask], 98) > healthy[-1] + 0.15
    assert ill[-1] == pytest.approx(healthy[-1], abs=0.03)


def test_from_a_scanner_of_high_contrast_lesions_keep_their_size_and_fade_as_grey_matter_does(flair, brains):
    _, ill, lesions = brains
    stark = nib.Nifti1Image(voxels(ill) ** 2, ill.affine)
    cortex = voxels(murd.inspect(ill).tissues) == Tissue.CORTEX
    near = ndimage.binary_dilation(lesions) & (voxels(ill) > 0)

    def figures(strength):
        data = voxels(flair.harmonize(stark, to="ms-clinic", strength=strength)) / 1000
        contrast = np.median(data[lesions]) - 1
        return np.sum(data[near] > 1 + contrast / 2), contrast, np.percentile(data[cortex], 75) - 1

    size, contrast, of_cortex = np.divide(figures(1), figures(0))
    assert size == pytest.approx(1, abs=0.05) and contrast == pytest.approx(of_cortex, rel=0.15) and contrast < 0.7


@pytest.fixture(scope="module")
def table(real_scans):
    return Path(os.environ["MURD_DATA"], "flair.csv")


@pytest.mark.slow
def test_real_lesions_are_labelled_abnormal_and_keep_their_volume(flair, table):
    scan, mask = (table.parent / f"flair/siemens-3t/ms3d-07{end}.nii.gz" for end in ("", "_lesions"))
    inside = voxels(nib.load(mask)) > 0
    labels = voxels(murd.inspect(scan).tissues)[inside]
    assert np.mean(labels == Tissue.ABNORMAL) > 0.2 and np.mean(labels == Tissue.VENTRICLES) < 0.05
    near = ndimage.binary_dilation(inside)
    around = ndimage.binary_dilation(near, iterations=2) & ~near

    def volume(data):
        return np.sum(data[near] > (np.median(data[inside]) + np.median(data[around])) / 2)

    for site in flair.sites:
        assert volume(voxels(flair.harmonize(scan, to=site))) == pytest.approx(volume(voxels(nib.load(scan))), rel=0.1)


@pytest.mark.slow
def test_real_scans_are_guided_fine_tuned_on_and_studied(flair, table, tmp_path):
    paths = {row.path.name.removesuffix(".nii.gz"): row.path for row in read_table(table).rows}
    stark, faint, third, fourth = (paths[f"ms-{name}"] for name in ("04-visit1", "03-visit1", "09-visit2", "01-visit1"))
    labels = voxels(murd.inspect(faint).tissues)

    def contrast(image):
        return np.percentile(voxels(image)[labels == Tissue.CORTEX], 75) / np.median(voxels(image)[labels == 4]) - 1

    before = contrast(flair.harmonize(faint, to="ms-clinic", strength=0))
    assert contrast(flair.harmonize(faint, reference=stark)) > 1.4 * before
    tuned = flair.finetune({"stark": [stark, third]}, steps=2)
    assert contrast(tuned.harmonize(faint, to="stark")) > 1.4 * before

    rows = [f"{path},{site},flair" for path, site in zip((stark, third, faint, fourth), "aabb", strict=True)]
    (tmp_path / "scans.csv").write_text("\n".join(["path,site,contrast", *rows]))
    study = murd.harmonize_study(tmp_path / "scans.csv", tmp_path / "study", workers=1)
    assert not study.not_harmonized and contrast(nib.load(study.outputs[faint])) > 1.1 * before
