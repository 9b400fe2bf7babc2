"""Inspection of a simulated head with real anatomy, changed as users' scans are, and of real scans."""

import json
import os
import subprocess
import sys

import nibabel as nib
import numpy as np
import phantoms
import pytest
from phantoms import voxels
from PIL import Image
from scipy import ndimage

import murd
from murd.imaging.tissues import Tissue
from murd.inference.engine import preparer_for
from murd.inference.inspection.tissue_network import TissueMap
from murd.learning.structural.cohort import TrainingScan, prepare_scans
from murd.learning.structural.config import Config

# At 2 mm, which is all that inspection looks at.
AFFINE = np.diag([2.0, 2, 2, 1])
HEAD = ndimage.zoom(voxels(phantoms.head()), 0.75, order=1) / 700
TEMPLATE = np.pad(voxels(phantoms.template_brain()), 20)
BRAIN = ndimage.zoom(ndimage.binary_fill_holes(TEMPLATE > 0), np.divide(HEAD.shape, TEMPLATE.shape), order=0)
INNER = ndimage.binary_erosion(BRAIN, iterations=2)
X, Y, Z = 2 * (np.indices(HEAD.shape).T - ndimage.center_of_mass(BRAIN)).T
NOISE = np.random.default_rng(1).standard_normal(HEAD.shape)
SITE = "philips-3t"


def image(data, affine=AFFINE):
    return nib.Nifti1Image(np.asarray(data, np.float32), affine)


def with_levels(fluid, grey):
    """The stripped brain in another contrast, with white matter at 1."""
    even = HEAD / (1 + 0.3 * Y / (2 * HEAD.shape[1]))
    return image(np.abs(np.interp(even, [0.42, 0.76, 1], [fluid, grey, 1]) + 0.01 * NOISE) * BRAIN)


def post_contrast():
    vessels = INNER & (HEAD < 0.6) & (np.abs(ndimage.gaussian_filter(NOISE, 2)) < 0.02)
    return image(HEAD + 1.3 * vessels)


@pytest.fixture(scope="module")
def plain():
    return murd.inspect(image(HEAD))


def test_an_ordinary_head_has_a_brain_its_tissues_and_no_problem(plain):
    assert (plain.contrast, plain.problems, plain.model) == ("t1w", [], "t1w@3")
    assert phantoms.dice(voxels(plain.mask) > 0, BRAIN) > 0.93
    tissues = voxels(plain.tissues)
    np.testing.assert_array_equal(tissues > 0, voxels(plain.mask) > 0)
    fluid, grey, white = (HEAD[tissues == t].mean() for t in (Tissue.VENTRICLES, Tissue.CORTEX, Tissue.WHITE_MATTER))
    assert fluid < 0.7 * grey < 0.6 * white
    assert Z[tissues == Tissue.CEREBELLAR_CORTEX].mean() < -25 and abs(X[tissues == Tissue.CAUDATE]).max() < 25


def test_storage_order_does_not_matter(plain):
    stored = image(HEAD).as_reoriented(np.array([[1, -1], [2, 1], [0, -1]]))
    found = murd.inspect(stored)
    assert found.problems == [] and np.array_equal(found.tissues.affine, stored.affine)
    np.testing.assert_array_equal(voxels(nib.as_closest_canonical(found.tissues)), voxels(plain.tissues))


@pytest.mark.parametrize(
    ("contrast", "make", "advice"),
    [
        ("t2w", lambda: with_levels(2.4, 1.35), "Use the model t2w"),
        ("flair", lambda: with_levels(0.2, 1.25), "Use the model flair"),
        ("pd", lambda: with_levels(1.25, 1.22), "No bundled model"),
        ("post-contrast", post_contrast, "before the contrast agent"),
    ],
)
def test_each_contrast_is_named_and_a_model_only_if_one_fits(contrast, make, advice):
    found = murd.inspect(make(), model="t1w")
    assert found.contrast == contrast
    assert advice in found.problems[-1] and ("Use the model" in found.problems[-1]) == (contrast in ("t2w", "flair"))


@pytest.mark.parametrize(
    ("cause", "make"),
    [
        ("label map", lambda: np.digitize(ndimage.gaussian_filter(HEAD, 2), [0.3, 0.8]) * BRAIN),
        ("label map", lambda: BRAIN),
        ("like CT", lambda: np.select([BRAIN, HEAD > 0.3], [50 - 20 * HEAD, 900], -1000) + 3 * NOISE),
        ("no contrast", lambda: np.pad(700 * HEAD + 32768, 1)),
        pytest.param("no brain", lambda: np.abs(NOISE), marks=pytest.mark.slow),
        pytest.param("no brain", lambda: np.abs((X**2 + Y**2 + Z**2 < 80**2) + 0.03 * NOISE), marks=pytest.mark.slow),
    ],
)
def test_what_is_no_brain_mri_is_refused(model, cause, make):
    with pytest.raises(murd.MurdError, match=cause):
        model.harmonize(image(make()), to=SITE)


def test_inspect_reports_what_harmonize_refuses(tmp_path):
    found = murd.inspect(image(BRAIN))
    assert found.contrast == "other" and "label map" in found.problems[0] and not voxels(found.mask).any()
    assert all(path.exists() for path in found.save(tmp_path))


@pytest.mark.slow
@pytest.mark.parametrize("turn", [lambda x: x[:, ::-1, ::-1], lambda x: x.transpose(1, 2, 0)])
def test_a_head_that_is_not_upright_is_reported_and_its_brain_found(turn):
    found = murd.inspect(image(turn(HEAD)))
    assert "not upright" in found.problems[0] and found.contrast == "t1w"
    assert phantoms.dice(voxels(found.mask) > 0, turn(BRAIN)) > 0.93


@pytest.mark.parametrize(
    ("make", "seen"),
    [
        (lambda: image(X**2 + Y**2 + Z**2 < 15**2), r"covers \d% of the brain"),
        (lambda: image(BRAIN, np.eye(4)), r"covers \d+% of the brain"),
        (lambda: image(np.ones(HEAD.shape)), "ml that are not brain"),
    ],
)
def test_a_mask_that_does_not_fit_is_reported_and_not_used(model, make, seen):
    with pytest.warns(murd.MurdWarning, match=f"The mask .* does not fit .*{seen}"):
        result = model.harmonize(image(HEAD), to=SITE, mask=make(), method="histogram")
    np.testing.assert_array_equal(voxels(result), voxels(model.harmonize(image(HEAD), to=SITE, method="histogram")))


@pytest.mark.parametrize("mask", [ndimage.binary_dilation(BRAIN, iterations=2), ndimage.binary_erosion(BRAIN)])
def test_a_loose_or_tight_mask_is_used_as_it_is(mask):
    found = murd.inspect(image(HEAD), mask=image(mask))
    assert found.problems == [] and phantoms.dice(voxels(found.mask) > 0, mask) > 0.999


def test_a_users_mask_stands_where_the_brain_is_hard_to_make_out(monkeypatch):
    monkeypatch.setattr(TissueMap, "confidence", lambda self: 0.7)
    half = BRAIN & (X > 0)
    found = murd.inspect(image(HEAD), mask=image(half))
    assert "It was used" in found.problems[0] and phantoms.dice(voxels(found.mask) > 0, half) > 0.999


def test_a_large_mass_is_labelled_and_reported(model):
    mass = (X - 35) ** 2 + (Y - 15) ** 2 + (Z - 25) ** 2 < 22**2
    scan = image(np.where(mass, 1.8 + 0.03 * NOISE, HEAD))
    found = murd.inspect(scan)
    assert phantoms.dice(voxels(found.tissues) == Tissue.ABNORMAL, mass) > 0.8 and "look abnormal" in found.problems[0]
    with pytest.warns(murd.MurdWarning):
        assert phantoms.edge_agreement(scan, model.harmonize(scan, to=SITE), INNER) > 0.9


def test_where_fluid_is_taken_for_white_matter_the_bias_field_comes_from_the_tissues(model, plain):
    """Version 1 has to be repaired, and says so. Version 2 never goes by anything else."""
    ventricles = ((np.abs(X) - 22) / 28) ** 2 + (Y / 68) ** 2 + ((Z - 15) / 32) ** 2 < 1
    scan = image(np.where(ventricles, 0.15 + 0.002 * NOISE, HEAD))
    with pytest.warns(murd.MurdWarning) as caught:
        repaired = murd.load("t1w@1").harmonize(scan, to=SITE)
    said = " ".join(str(warning.message) for warning in caught)
    assert "fitted within the tissues" in said and "t2w" not in said
    white = (voxels(plain.tissues) == Tissue.WHITE_MATTER) & ~ndimage.binary_dilation(ventricles)
    for result in (repaired, model.harmonize(scan, to=SITE)):
        assert np.median(voxels(result)[white]) == pytest.approx(1000, rel=0.08)


def test_training_leaves_out_and_names_a_post_contrast_scan(tmp_path):
    scans = [image(HEAD), post_contrast(), image(HEAD[::-1])]
    with pytest.warns(murd.MurdWarning, match="left out of training. It looks post-contrast T1w"):
        kept = prepare_scans(
            [TrainingScan(scan, "a") for scan in scans], preparer_for(Config(voxel_mm=2.0).blueprint()), tmp_path, False
        )
    assert [scan.entry.image for scan in kept] == scans[::2]


def test_the_command_writes_a_mask_labels_and_a_picture(run, tmp_path, plain):
    image(HEAD).to_filename(tmp_path / "$a_b$.nii")
    status, output, _ = run("inspect", tmp_path / "$a_b$.nii", tmp_path / "out")
    assert status == 0 and "looks T1w" in output and "No problem" in output
    np.testing.assert_array_equal(voxels(nib.load(tmp_path / "out/$a_b$_tissues.nii.gz")), voxels(plain.tissues))
    assert json.loads((tmp_path / "out/$a_b$_inspection.json").read_text())["contrast"] == "t1w"
    assert np.std(Image.open(tmp_path / "out/$a_b$_inspection.png").convert("L")) > 30
    assert len(murd.inspect(tmp_path / "$a_b$.nii").save(tmp_path / "out")) == 4  # its own outputs may be replaced


def test_saving_spares_a_users_mask(tmp_path, plain):
    image(BRAIN).to_filename(tmp_path / "scan_brainmask.nii.gz")
    with pytest.raises(murd.MurdError, match="murd did not write it"):
        plain.save(tmp_path)


@pytest.mark.slow
def test_keras_labels_the_tissues_as_litert_does(plain, tmp_path):
    image(HEAD).to_filename(tmp_path / "scan.nii")
    command = [sys.executable, "-m", "murd", "inspect", tmp_path / "scan.nii", tmp_path]
    subprocess.run(command, check=True, env=os.environ | {"MURD_RUNTIME": "keras"}, capture_output=True)
    assert np.mean(voxels(nib.load(tmp_path / "scan_tissues.nii.gz")) != voxels(plain.tissues)) < 1e-4


@pytest.mark.slow
def test_one_real_scan_of_each_scanner_and_contrast_raises_no_alarm(real_scans):
    for row in {(row.contrast, row.site): row for row in real_scans}.values():
        found = murd.inspect(row.path, mask=row.mask)
        assert (found.contrast, found.problems) == (row.contrast, []), row.path.name


@pytest.mark.slow
def test_real_tissues_agree_with_their_labels(real_scans):
    rows = [row for row in real_scans if row.regions and row.split == "test"][::3]
    pairs = [(voxels(murd.inspect(row.path).tissues), voxels(nib.load(row.regions))) for row in rows]
    for labels in ([Tissue.VENTRICLES], [Tissue.CAUDATE, Tissue.PUTAMEN]):
        assert np.mean([phantoms.dice(np.isin(a, labels), np.isin(b, labels)) for a, b in pairs]) > 0.8
