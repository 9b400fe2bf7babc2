"""Pipeline 3 takes on the target's texture over the whole head, and neither invents nor erases anything."""

import nibabel as nib
import numpy as np
import phantoms
import pytest
from phantoms import voxels
from scipy import ndimage

import murd
from murd.inference import check
from murd.inference.v3 import engine

LABELS = phantoms.tissue_labels(3, (72, 80, 64), ventricle=0)
DEPTH = ndimage.distance_transform_edt(LABELS == phantoms.WHITE)
INNER = ndimage.binary_erosion(LABELS > 0, iterations=5)
SCANNERS = {"sharp and noisy": (0.55, 0.04), "soft and calm": (0.75, 0.015)}  # blur and noise
LEVELS = np.array([0.2, 0.2, 0.65, 1.0])


def scanned(anatomy, scanner, seed=0):
    blur, noise = SCANNERS[scanner]
    data = ndimage.gaussian_filter(anatomy, blur) + np.random.default_rng(seed).normal(0, noise, anatomy.shape)
    return nib.Nifti1Image(np.float32(1000 * np.abs(data) * (LABELS > 0)), np.eye(4))


def planted(kind):
    """A line of 1 mm or a spot of 2 mm, in the deepest white matter."""
    x, y, z = np.unravel_index(DEPTH.argmax(), DEPTH.shape)
    where = np.zeros(LABELS.shape, bool)
    where[(x, slice(y - 6, y + 6), z) if kind == "line" else (slice(x, x + 2), slice(y, y + 2), slice(z, z + 2))] = True
    return where


@pytest.mark.parametrize("kind", ["line", "spot"])
@pytest.mark.parametrize("step", [-0.7, 0.7])
@pytest.mark.parametrize("order", [1, -1])
def test_a_planted_detail_keeps_its_place_and_gets_the_targets_contrast(model, kind, step, order):
    source, target = list(SCANNERS)[::order]
    where, plain = planted(kind), LEVELS[LABELS]
    style = model.style(reference=scanned(plain, target, seed=1))
    before, after = (voxels(model.harmonize(scanned(x, source), to=style)) for x in (plain, plain + step * where))
    found = np.sign(step) * (after - before) / 1000
    expected = ndimage.gaussian_filter(abs(step) * where, SCANNERS[target][0])
    assert found[where].mean() == pytest.approx(expected[where].mean(), rel=0.3)
    assert where.flat[found.argmax()]
    structure = ndimage.gaussian_filter(found, 0.7)  # the noise changes a little too, with the measured style
    assert np.abs(structure[~ndimage.binary_dilation(where, iterations=5)]).max() < 0.15 * structure[where].mean()


@pytest.mark.parametrize("site", ["philips-1.5t", "philips-3t", "siemens-3t"])
def test_no_spot_appears_in_plain_white_matter(model, site):
    scan = scanned(LEVELS[LABELS], "sharp and noisy")
    before, after = (ndimage.gaussian_filter(voxels(x), 0.8)[DEPTH > 5] for x in (scan, model.harmonize(scan, to=site)))
    assert np.ptp(after) < 1.2 * np.ptp(before)


@pytest.mark.parametrize("method", ["murd", "spectrum"])
def test_a_soft_scan_becomes_as_sharp_as_its_reference(model, method):
    def steepness(image):
        slopes = np.gradient(ndimage.gaussian_filter(voxels(image), 0.5))
        return np.percentile(np.linalg.norm(slopes, axis=0)[INNER], 95)

    sharp, soft = (scanned(LEVELS[LABELS], scanner) for scanner in SCANNERS)
    result = model.harmonize(soft, reference=sharp, method=method)
    assert abs(steepness(result) - steepness(sharp)) < 0.5 * (steepness(sharp) - steepness(soft))


def test_the_networks_remove_noise_that_the_filter_alone_must_leave(model):
    scan, reference = (phantoms.brain(3, labels=LABELS, noise=noise) for noise in (0.05, 0.015))
    full, linear = (voxels(model.harmonize(scan, reference=reference, method=m)) for m in ("murd", "spectrum"))
    truth = voxels(phantoms.brain(3, labels=LABELS, noise=0))
    assert full[DEPTH > 4].std() < 0.8 * linear[DEPTH > 4].std()
    assert np.std((full - truth)[INNER]) < np.std((linear - truth)[INNER])


def test_the_scalp_follows_the_brain_and_there_is_no_seam(model):
    head = phantoms.head()
    noisy = np.abs(voxels(head) + np.random.default_rng(1).normal(0, 25, head.shape))
    other = nib.Nifti1Image(noisy.astype(np.float32), head.affine)
    brain = voxels(murd.inspect(head).mask) > 0
    outside_mm = ndimage.distance_transform_edt(~brain, 1.5) - ndimage.distance_transform_edt(brain, 1.5)
    source, target = (model.style(reference=x) for x in (other, head))

    def added_noise(strength):
        return np.subtract(
            *(voxels(model.harmonize(x, source=source, to=target, strength=strength)) for x in (other, head))
        )

    before, after = added_noise(0), added_noise(1)
    shells = [(outside_mm > low) & (outside_mm <= low + 3) for low in range(-9, 15, 3)]
    kept = np.array([after[shell].std() / before[shell].std() for shell in shells])
    assert kept.max() < 0.9
    assert np.abs(np.diff(kept[:5])).max() < 0.15  # up to the skull, whose strong edges keep more noise


def test_matched_noise_reaches_the_air_as_a_scanners_would(model):
    def with_noise(head, sd):
        real, imaginary = np.random.default_rng(1).normal(0, sd, (2, *head.shape))
        return nib.Nifti1Image(np.float32(np.hypot(voxels(head) + real, imaginary)), head.affine)

    head = phantoms.head()
    air = ndimage.distance_transform_edt(voxels(murd.inspect(head).mask) == 0, 1.5) > 30
    noisy = with_noise(head, 25)
    calm, matched = (voxels(model.harmonize(head, reference=noisy, noise=way))[air] for way in ("remove", "match"))
    for measure in (np.mean, np.std):
        wanted = measure(voxels(noisy)[air])
        assert abs(measure(matched) - wanted) < 0.5 * abs(measure(calm) - wanted)


def test_noise_that_a_soft_target_takes_is_no_damage_but_stripes_from_the_networks_are(model, monkeypatch):
    # Phantoms miss the true limit only when they lie outside the model's range.
    monkeypatch.setattr(check, "_EDGE_LIMITS", {0.5: 0.94, 1.0: 0.94})
    calm = phantoms.brain(3, labels=LABELS, blur=0.9, noise=0.01)
    data = voxels(phantoms.brain(3, labels=LABELS, blur=0.9, noise=0.032))
    sharp = nib.Nifti1Image(np.abs(data + 1.5 * (data - ndimage.gaussian_filter(data, 0.6))) * (LABELS > 0), np.eye(4))
    result = model.harmonize(sharp, reference=calm)  # a fallback would warn, and so fail
    assert phantoms.edge_agreement(sharp, result, INNER) < 0.94 < 0.97 < phantoms.edge_agreement(calm, result, INNER)

    def stripes(stack, *_):
        return np.float32(0.1 * np.sin(np.pi / 2 * np.indices(stack.voxels.shape)[1]))

    monkeypatch.setattr(engine, "slab_change", stripes)
    with pytest.warns(murd.MurdWarning, match="did not keep the scan's edges"):
        model.harmonize(sharp, reference=calm)


def test_a_model_without_a_spectrum_says_which_kind_has_one():
    with pytest.raises(murd.MurdError, match="t1w@2 has no spectrum.*`spectral` model"):
        murd.load("t1w@2").harmonize(phantoms.brain(), to="philips-3t", method="spectrum")
