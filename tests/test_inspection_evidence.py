"""Images outside what the tissue network knows are named rightly or not at all. Most of them are simulated."""

import os
from pathlib import Path

import numpy as np
import phantoms
import pytest
from phantoms import voxels
from scipy import ndimage
from test_inspection import BRAIN, HEAD, INNER, NOISE, X, Y, Z, image, with_levels

import murd
from murd.imaging.read import read_scan
from murd.inference.inspection.anatomy import find_anatomy, name_contrast
from murd.store.released import FIRST_TISSUE_MODEL
from murd.tables.scans import read_table

DIAGNOSES = ("look abnormal", "not upright", "looks ", "Use the model")


def slab(rng):
    axis = rng.integers(3)
    start = round(ndimage.center_of_mass(BRAIN)[axis]) + rng.integers(-22, 5)
    return HEAD.take(range(start, start + rng.integers(15, 30)), axis), ("cannot tell",)


def tilt(rng):
    degrees = rng.choice([-1, 1]) * rng.uniform(35, 55)
    plane = rng.choice(3, 2, replace=False)
    return ndimage.rotate(HEAD, degrees, plane, order=1), ("tilted", "cannot tell")


def loose_mask(rng):
    neck = (X / 55) ** 2 + (Y / 50) ** 2 + ((Z + rng.uniform(40, 60)) / rng.uniform(20, 45)) ** 2 < 1
    mask = ndimage.binary_dilation(BRAIN, iterations=rng.integers(1, 3)) | neck
    return np.maximum(HEAD, 0.05) * mask, ("far from the brain",)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("change", [slab, pytest.param(tilt, marks=pytest.mark.slow), loose_mask])
def test_a_changed_ordinary_head_is_named_rightly_or_not_at_all(change, seed):
    data, true_findings = change(np.random.default_rng(seed))
    found = murd.inspect(image(data))
    assert found.contrast == "t1w" or (found.contrast == "unknown" and found.problems)
    for problem in found.problems:
        assert any(words in problem for words in true_findings), problem
        assert not any(words in problem for words in DIAGNOSES), problem


def test_a_neck_that_stripping_left_is_reported_and_taken_out_of_the_mask():
    neck = ((X / 50) ** 2 + ((Y - 30) / 45) ** 2 + ((Z + 65) / 35) ** 2 < 1) & ~BRAIN
    muscle = neck & ~ndimage.binary_dilation(BRAIN, iterations=3)
    data = np.where(muscle, 0.6 + 0.8 * ndimage.gaussian_filter(NOISE, 1), HEAD * (BRAIN | neck))
    smaller = np.diag([1.75, 1.75, 1.75, 1])  # the template is larger than most brains
    found = murd.inspect(image(data, smaller))
    assert "The stripping of" in found.problems[0] and voxels(found.mask)[neck].mean() < 0.2
    assert phantoms.dice(voxels(found.mask) > 0, BRAIN) > 0.95
    given = murd.inspect(image(data, smaller), mask=image(BRAIN | neck, smaller))
    assert "It was used as it is" in given.problems[0] and voxels(given.mask)[neck].all()


@pytest.mark.parametrize(("width", "contrast"), [(0.02, "t1w"), (0.04, "unknown")])
def test_a_few_bright_vessels_in_a_slab_are_no_contrast_agent_and_many_leave_doubt(width, contrast):
    vessels = INNER & (abs(X) > 30) & (HEAD < 0.6) & (np.abs(ndimage.gaussian_filter(NOISE, 2)) < width)
    middle = round(ndimage.center_of_mass(BRAIN)[2]) - 10
    found = murd.inspect(image((HEAD + 1.3 * vessels)[:, :, middle - 9 : middle + 9]))
    assert found.contrast == contrast and bool(found.problems) == (contrast == "unknown")


@pytest.mark.parametrize(
    ("fluid", "grey", "voxel_mm"), [(1.9, 0.8, 1.2), (1.9, 0.8, 1.4), (0.4, 1.2, 1.4)], ids=["t2w", "older", "t1w"]
)
@pytest.mark.parametrize("model", ["t1w", "t2w"])
def test_a_newborns_contrast_is_not_guessed(fluid, grey, voxel_mm, model):
    found = murd.inspect(image(voxels(with_levels(fluid, grey)), np.diag([voxel_mm] * 3 + [1])), model=model)
    said = " ".join(found.problems)
    assert found.contrast == "unknown" and "cannot tell the contrast" in said and "fluid" in said
    assert not any(words in said for words in DIAGNOSES)


@pytest.mark.slow
def test_an_even_cylinder_is_no_head():
    x, y, z = np.indices((128, 128, 16)) - np.reshape([64, 64, 8], (3, 1, 1, 1))
    water = (np.hypot(x, y) < 38) & (z < 6)
    data = ndimage.gaussian_filter(water * (1 - 0.001 * y), 0.5) + np.random.default_rng(0).normal(0, 0.003, x.shape)
    found = murd.inspect(image(data * (data > 0.015), np.diag([2.0, 2, 5, 1])))
    said = " ".join(found.problems)
    assert "no brain" in said or "not recognised" in said
    assert not any(words in said for words in DIAGNOSES)


def test_a_flair_with_little_contrast_and_bright_lesions_is_not_post_contrast():
    assert name_contrast(fluid=0.47, grey=1.045, enhanced=0.007, thick_grey=1.0) == "flair"
    assert name_contrast(fluid=0.95, grey=1.01, enhanced=0.04, thick_grey=1.0) == "post-contrast"


@pytest.mark.slow
@pytest.mark.parametrize("network", [FIRST_TISSUE_MODEL, "tissues@2"])
def test_real_flair_scans_are_named_flair_even_where_atrophy_darkens_the_cortex(real_scans, network):
    rows = read_table(Path(os.environ["MURD_DATA"], "flair.csv")).rows
    named = {row.path.name: find_anatomy(read_scan(row.path), network).contrast for row in rows}
    assert named == dict.fromkeys(named, "flair") and "ms3d-19.nii.gz" in named
