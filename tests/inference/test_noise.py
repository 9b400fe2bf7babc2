"""`noise="match"` adds the target's noise, seeded."""

from dataclasses import replace

import nibabel as nib
import numpy as np
import phantoms
import pytest
from phantoms import voxels
from scipy import ndimage

import murd
from murd.harmonizer import pipeline_of
from murd.store.folder import SITE_STYLES

DEEP = ndimage.binary_erosion(phantoms.tissue_labels() == phantoms.WHITE, iterations=3)
CLEAN = phantoms.brain(noise=0.01)
NOISY = phantoms.brain(1, noise=0.04)


@pytest.mark.parametrize("name", ["t1w", "t1w@1"])
def test_a_clean_scan_gets_the_noise_of_its_reference_only_on_request(name):
    model = murd.load(name)
    removed, matched = (model.harmonize(CLEAN, reference=NOISY, noise=noise) for noise in ("remove", "match"))
    assert voxels(removed)[DEEP].std() / 500 < 0.02
    assert voxels(matched)[DEEP].std() / 500 == pytest.approx(0.04, rel=0.2)
    np.testing.assert_array_equal(voxels(matched) > 0, voxels(CLEAN) > 0)


def test_the_noise_repeats_under_a_seed_and_differs_between_scans(model):
    style = model.style(reference=NOISY)

    def added(scan, seed):
        results = [model.harmonize(scan, to=style, noise="match", seed=seed), model.harmonize(scan, to=style)]
        return np.subtract(*map(voxels, results))[DEEP]

    np.testing.assert_array_equal(added(CLEAN, 1), added(CLEAN, 1))
    for other in (added(CLEAN, 2), added(phantoms.brain(noise=0.011), 1)):
        assert abs(np.corrcoef(added(CLEAN, 1), other)[0, 1]) < 0.1


def test_a_model_that_knows_flat_white_matter_draws_no_ripples_into_it(model, real_scans):
    scan = nib.load(next(row.path for row in real_scans if (row.site, row.split) == ("siemens-1.5t", "finetune")))
    ceiling = np.percentile(voxels(scan)[voxels(scan) > 0], 75)
    flat = nib.Nifti1Image(np.minimum(voxels(scan), ceiling), scan.affine)
    # With that scan's style as one of its sites, the network is used, as after fine-tuning on such scans.
    pipeline = pipeline_of(model)
    sites = pipeline.stored.weights[SITE_STYLES].copy()
    sites[0] = pipeline.scan_style(flat)[0].vector
    knowing = murd.Harmonizer(replace(pipeline.stored, weights=pipeline.stored.weights | {SITE_STYLES: sites}))
    result = knowing.harmonize(flat, to="philips-3t")
    assert phantoms.edge_agreement(flat, result, ndimage.binary_erosion(voxels(scan) > 0, iterations=3)) > 0.96


@pytest.mark.parametrize(
    ("options", "message"),
    [({"noise": "add"}, "Unknown noise 'add'.*remove, match"), ({"noise": "match", "method": "nyul"}, "cannot match")],
)
def test_mistakes_are_refused(model, options, message):
    with pytest.raises(murd.MurdError, match=message):
        model.harmonize(CLEAN, to="philips-3t", **options)
