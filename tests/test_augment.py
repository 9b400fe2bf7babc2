import copy
import itertools
import pickle

import nibabel as nib
import numpy as np
import phantoms
import pytest
from scipy import ndimage

import murd
from murd.augmentation import augmenter

LABELS = phantoms.tissue_labels()


def differences(images, inside):
    """Between every two, in % of white matter."""
    voxels = [phantoms.voxels(image)[inside] for image in images]
    return [np.abs(a - b).mean() / 10 for a, b in itertools.combinations(voxels, 2)]


def test_draws_differ_in_contrast_noise_and_sharpness_and_keep_the_anatomy(any_model):
    scan = phantoms.brain(affine=np.diag([-1, 1, 1, 1]))
    images = [any_model.augment(scan, seed=seed) for seed in range(12)]
    assert np.median(differences(images, LABELS > 0)) > 4
    deep_white = ndimage.binary_erosion(LABELS == phantoms.WHITE, iterations=3)
    border = ndimage.binary_dilation(LABELS == phantoms.WHITE) & (LABELS == phantoms.GREY)
    contrasts, noises, sharpnesses = [], [], []
    for image in images:
        assert image.shape == scan.shape and np.array_equal(image.affine, scan.affine)
        assert phantoms.edge_agreement(scan, image, ndimage.binary_erosion(LABELS > 0, iterations=2)) > 0.9
        assert phantoms.tissue_level(image, LABELS, phantoms.WHITE) == pytest.approx(1000, rel=0.08)
        voxels = phantoms.voxels(image)
        contrasts.append(1 - phantoms.grey_to_white(image, LABELS))
        noises.append(ndimage.laplace(voxels)[deep_white].std())
        sharpnesses.append(ndimage.gaussian_gradient_magnitude(voxels, 0.7)[border].mean() / contrasts[-1])
    assert max(contrasts) > 1.4 * min(contrasts)
    assert max(noises) > 2 * min(noises)
    assert max(sharpnesses) > 1.15 * min(sharpnesses)


@pytest.mark.slow
@pytest.mark.parametrize("contrast", ["t1w", "t2w"])
def test_any_two_draws_of_a_real_scan_differ_by_over_two_percent(real_scans, contrast):
    scan = nib.load(next(row.path for row in real_scans if (row.contrast, row.split) == (contrast, "test")))
    model = murd.load(contrast)
    brain = np.asarray(murd.inspect(scan).mask.dataobj) > 0
    images = [model.augment(scan, seed=seed) for seed in range(4)]
    assert min(differences(images, brain)) > 2
    assert all(phantoms.edge_agreement(scan, image, ndimage.binary_erosion(brain)) > 0.88 for image in images)


def test_a_seed_repeats_even_in_a_copy_of_the_model_and_no_seed_does_not(model):
    scan = phantoms.brain()
    first = model.augment(scan, seed=3)
    model.augment(scan, seed=4)
    for same in (model, pickle.loads(pickle.dumps(model)), copy.deepcopy(model)):
        np.testing.assert_array_equal(same.augment(scan, seed=3).dataobj, first.dataobj)
    assert not np.array_equal(model.augment(scan).dataobj, model.augment(scan).dataobj)
    with pytest.raises(murd.MurdError, match="seed must be a whole number"):
        model.augment(scan, seed=0.5)


def test_a_scan_is_inspected_again_only_if_it_or_its_mask_changed(scan_file, inspections):
    model = murd.load()
    voxels = phantoms.voxels(phantoms.brain())
    for seed in range(3):
        model.augment(scan_file, seed=seed)
        model.augment((voxels.copy(), np.eye(4)), seed=seed)
    assert len(inspections) == 2
    phantoms.brain(1).to_filename(scan_file)
    model.augment(scan_file)
    model.augment(scan_file, mask=(LABELS > 0, np.eye(4)))
    assert model.augment((voxels, np.diag([1.1, 1, 1, 1]))).affine[0, 0] == pytest.approx(1.1)
    assert len(inspections) == 5


def test_changing_an_array_or_an_output_in_place_spoils_no_later_draw():
    model = murd.load()
    voxels = phantoms.voxels(phantoms.brain())
    given = voxels.copy()
    first = model.augment((given, np.eye(4)), seed=0)
    expected = phantoms.voxels(first).copy()
    given[:] = first.dataobj[:] = 0
    np.testing.assert_array_equal(model.augment((voxels, np.eye(4)), seed=0).dataobj, expected)


def test_only_the_latest_scans_are_kept(monkeypatch, inspections):
    monkeypatch.setattr(augmenter, "_VOXELS_KEPT", 2 * LABELS.size)
    model = murd.load()
    for seed, inspected in zip((0, 1, 0, 2, 0, 1), (1, 2, 2, 3, 3, 4), strict=True):
        model.augment(phantoms.brain(seed), seed=0)
        assert len(inspections) == inspected


def test_a_scan_of_another_contrast_is_warned_of_once(model):
    with pytest.warns(murd.MurdWarning, match="Use the model t2w") as caught:
        model.augment(phantoms.t2_brain(), seed=0)
    assert len(caught) == 1
