"""Travelling pairs reveal what a simulated scanner does, and the signature undoes it for a new person."""

from dataclasses import replace

import nibabel as nib
import numpy as np
import phantoms
import pytest
from phantoms import voxels
from scipy import ndimage

from murd.inference.preprocess import prepare
from murd.inference.signature import signature_tensors, stored_signatures
from murd.inference.v1.correction import read_corrected
from murd.sites.signatures import TravellingPair, fit_signature

INNER = ndimage.binary_erosion(phantoms.tissue_labels(9) > 0, iterations=7)


def on_two_scanners(seed, axis, noise=0.0):
    """A person on an edge-enhancing scanner of low contrast, and on a plain one. Each has noise of its own."""
    image = phantoms.brain(seed, noise=0, scale=1)
    plain = read_corrected(nib.Nifti1Image(voxels(image), image.affine))
    enhanced = ndimage.convolve1d(voxels(image) ** 0.75, [-0.2, 0, 1.4, 0, -0.2], axis)
    rng = np.random.default_rng(seed)
    versions = (np.abs(data + rng.normal(0, noise, data.shape)) * plain.mask for data in (enhanced, voxels(image)))
    return [replace(plain, data=np.float32(data)) for data in versions]


def learned(axis, noise=0.0):
    people = ([prepare(corrected, 1.0).stack for corrected in on_two_scanners(seed, axis, noise)] for seed in range(3))
    return fit_signature(TravellingPair(old.voxels, new.voxels, old.core) for old, new in people)


@pytest.mark.parametrize("axis", [0, 2])
def test_a_stored_signature_undoes_the_scanner(axis):
    signature = stored_signatures(signature_tensors(learned(axis), 3, 4))[3, 4]
    old, new = on_two_scanners(9, axis)
    before, after = (np.abs(x.data - new.data)[INNER].mean() for x in (old, signature.apply(old, 1.0, strength=1)))
    assert after < 0.25 * before
    np.testing.assert_array_equal(signature.apply(old, 1.0, strength=0).data, old.data)


def test_noise_that_the_pairs_do_not_share_teaches_no_blur():
    old, new = on_two_scanners(9, 1)
    result = learned(1, noise=0.04).apply(old, 1.0, strength=1)
    steepest = [np.percentile(np.abs(np.gradient(x.data))[:, INNER], 98) for x in (result, new)]
    assert steepest[0] == pytest.approx(steepest[1], rel=0.1)
