import pickle
import sys
from types import SimpleNamespace

import nibabel as nib
import nibabel.processing
import numpy as np
import phantoms
import pytest
from phantoms import WHITE, brain, voxels
from scipy import ndimage

import murd
from murd.inference.litert import use_litert

LABELS = phantoms.tissue_labels()


def test_the_default_model_has_three_sites(model):
    assert model.sites == ("philips-1.5t", "philips-3t", "siemens-3t")


@pytest.mark.parametrize("spacing", [(1, 1, 1), (0.7, 1.3, 1.1), (1, 4, 1)])
def test_the_output_keeps_geometry_and_background_and_has_white_matter_at_1000(model, spacing):
    scan = brain(affine=np.diag([*spacing, 1.0]))
    result = model.harmonize(scan, to="siemens-3t")
    assert isinstance(result, nib.Nifti1Image) and result.get_data_dtype() == np.float32
    np.testing.assert_array_equal(result.affine, scan.affine)
    np.testing.assert_array_equal(np.sign(voxels(result)), np.sign(voxels(scan)))
    assert phantoms.tissue_level(result, LABELS, WHITE) == pytest.approx(1000, rel=0.04)


def test_storage_order_does_not_matter(model):
    scan = brain(affine=np.diag([0.9, 1.0, 1.2, 1.0]))
    turned = model.harmonize(scan.as_reoriented(np.array([[1, -1], [2, 1], [0, -1]])), to="philips-3t")
    expected = voxels(model.harmonize(scan, to="philips-3t"))
    np.testing.assert_allclose(voxels(nib.as_closest_canonical(turned)), expected, atol=0.01)


@pytest.mark.parametrize(("label", "left"), [("t1w@2", 0.6), ("t1w@3", 0.65)])
def test_a_reference_lends_its_contrast_and_level_but_not_its_anatomy(label, left):
    model = murd.load(label)
    goal = phantoms.soft_brain(0)
    result = model.harmonize(brain(0), reference=[phantoms.soft_brain(1), phantoms.soft_brain(2)])
    assert phantoms.tissue_level(result, LABELS, WHITE) == pytest.approx(80, rel=0.04)
    error, before = (np.abs(v - voxels(goal))[LABELS > 0].mean() for v in (voxels(result), voxels(brain(0)) * 80 / 500))
    assert error < left * before


def test_a_scan_guided_by_itself_is_only_bias_corrected(model):
    guided, plain = model.harmonize(brain(), reference=brain()), model.harmonize(brain(), to="philips-3t", strength=0)
    np.testing.assert_allclose(voxels(guided) / voxels(guided).max(), voxels(plain) / voxels(plain).max(), atol=1e-4)


def test_a_sites_style_is_fixed_and_seeds_vary_it_a_little(model):
    mean, other = (np.array(model.style(site).vector) for site in ("philips-3t", "philips-1.5t"))
    assert model.style("philips-3t") == murd.load().style("philips-3t")
    assert model.style("philips-3t", seed=1) == model.style("philips-3t", seed=1)
    draws = np.array([model.style("philips-3t", seed=seed).vector for seed in range(8)])
    assert draws.std(0).max() > 0.05
    assert np.linalg.norm(draws - mean, axis=1).max() < 0.6 * np.linalg.norm(other - mean)


def test_keras_gives_the_same_image_as_litert(model, monkeypatch):
    monkeypatch.setenv("MURD_RUNTIME", "keras")
    results = [voxels(m.harmonize(brain(), to="philips-1.5t", seed=2)) for m in (model, murd.load())]
    np.testing.assert_allclose(*results, atol=1.0)


def test_a_model_can_be_sent_to_another_process(model):
    assert pickle.loads(pickle.dumps(model)).style("philips-3t", seed=1) == model.style("philips-3t", seed=1)


def test_the_wrong_contrast_gets_a_warning(model):
    with pytest.warns(murd.MurdWarning, match="looks T2w, but the model t1w.*Use the model t2w"):
        model.harmonize(phantoms.t2_brain(), to="philips-3t")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"to": "ge"}, "Unknown site 'ge'.*philips-1.5t, philips-3t, siemens-3t"),
        ({}, "received neither"),
        ({"to": "philips-3t", "reference": "other.nii"}, "received both"),
        ({"reference": []}, "empty list"),
        ({"reference": "gone.nii"}, "gone.nii does not exist"),
        ({"reference": "other.nii", "seed": 1}, "seed draws a style of a site"),
        ({"to": "philips-3t", "seed": -1}, "seed must be"),
        ({"to": "philips-3t", "strength": float("nan")}, "strength must be"),
    ],
)
def test_mistakes_are_refused(model, options, message):
    with pytest.raises(murd.MurdError, match=message):
        model.harmonize(brain(), **options)


def test_a_real_head_keeps_its_scalp_and_gets_the_brain_of_its_stripped_copy(model, real_scans):
    row = next(row for row in real_scans if row.mask and row.split == "test" and row.contrast == "t1w")
    head, mask = nib.load(row.path), voxels(nib.load(row.mask)) > 0
    stripped = nib.Nifti1Image(voxels(head) * mask, head.affine)
    whole, alone = (voxels(model.harmonize(scan, to="philips-3t")) for scan in (head, stripped))
    assert np.abs(whole - alone)[mask].mean() < 15
    assert np.corrcoef(whole[~mask], voxels(head)[~mask])[0, 1] > 0.9


def test_strength_scales_the_change(model):
    results = [model.harmonize(brain(), to="philips-1.5t", strength=strength) for strength in (0, 0.5, 1)]
    none, half, full = (phantoms.grey_to_white(result, LABELS) for result in results)
    assert none == pytest.approx(phantoms.grey_to_white(brain(), LABELS), abs=0.01)
    assert 0.3 < (half - none) / (full - none) < 0.7


def test_the_models_grid_has_its_voxel_size_and_leaves_the_brain_where_it_was(model):
    scan = brain(affine=nib.affines.from_matvec(np.diag([1.25, 1.5, 1.1]), [5, -9, 30]))
    scan = scan.as_reoriented(np.array([[1, -1], [2, 1], [0, -1]]))
    scan.set_qform(scan.affine, 1)
    result = model.harmonize(scan, to="philips-3t", grid="model")
    assert result.header.get_zooms() == pytest.approx((1, 1, 1))
    assert nib.aff2axcodes(result.affine) == nib.aff2axcodes(scan.affine) and result.header["qform_code"] == 1
    np.testing.assert_allclose(result.get_qform(), result.get_sform(), atol=1e-4)
    back = nib.processing.resample_from_to(result, scan, order=1)
    inner = ndimage.binary_erosion(voxels(scan) > 0, iterations=2)
    assert np.corrcoef(voxels(back)[inner], voxels(scan)[inner])[0, 1] > 0.97
    assert voxels(result).min() == 0 and (voxels(result) > 0).sum() == pytest.approx(
        (LABELS > 0).sum() * 2.0625, rel=0.02
    )


def test_a_lesion_survives_the_t2w_model():
    thick, model = np.diag([1, 1, 4, 1]), murd.load("t2w")
    healthy = phantoms.t2_brain(affine=thick)
    spot = ndimage.distance_transform_edt(LABELS == WHITE) >= 6
    ill = nib.Nifti1Image(voxels(healthy) * (1 + 0.6 * spot), thick)
    for site in model.sites:
        before, after = (voxels(model.harmonize(scan, to=site))[spot].mean() for scan in (healthy, ill))
        assert 1.3 < after / before < 2


def test_with_the_sites_style_as_source_a_planted_cortical_thinning_is_kept(model):
    source, thin = model.style(reference=[brain(1), brain(2)]), phantoms.tissue_labels(atrophy=0.8)
    target = model.style(reference=[phantoms.soft_brain(3), phantoms.soft_brain(4)])
    results = [model.harmonize(brain(labels=labels), to=target, source=source) for labels in (LABELS, thin)]
    healthy, ill = (voxels(result)[LABELS > 0] for result in results)
    planted = np.mean(thin[LABELS > 0] == phantoms.CSF) - (share := np.mean(LABELS[LABELS > 0] == phantoms.CSF))
    assert np.mean(ill < np.quantile(healthy, share)) - share == pytest.approx(planted, rel=0.2)
    assert phantoms.grey_to_white(results[0], LABELS) > phantoms.grey_to_white(brain(), LABELS) + 0.02


def test_with_the_sites_style_as_source_planted_growth_of_the_ventricles_is_kept(model):
    """Without `source`, t1w@1 takes large ventricles partly for style, and this threshold finds about 60 %."""
    options = {"to": "philips-3t", "source": model.style(reference=[brain(1), brain(2)])}
    grown = phantoms.tissue_labels(ventricle=0.45)
    healthy, ill = (model.harmonize(brain(labels=labels), **options) for labels in (LABELS, grown))
    threshold = np.mean([phantoms.tissue_level(healthy, LABELS, tissue) for tissue in (phantoms.CSF, phantoms.GREY)])
    found = np.sum(voxels(ill) < threshold) - np.sum(voxels(healthy) < threshold)
    assert found == pytest.approx(np.sum(grown == phantoms.CSF) - np.sum(LABELS == phantoms.CSF), rel=0.2)


def test_keras_is_chosen_where_a_loaded_tensorflow_has_a_gpu(monkeypatch):
    for devices, expected in (([], True), (["GPU:0"], False)):
        config = SimpleNamespace(list_physical_devices=lambda kind, found=devices: found)
        monkeypatch.setitem(sys.modules, "tensorflow", SimpleNamespace(config=config))
        assert use_litert({"translate": b"graph"}) is expected
