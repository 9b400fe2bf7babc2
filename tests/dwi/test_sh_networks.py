"""What sets each network on harmonics apart. test_learned.py checks that all of them learn."""

import csv

import fibres
import nibabel as nib
import numpy as np
import pytest

import murd
from murd.dwi import harmonics
from murd.dwi.catalogue import find_method
from murd.dwi.learned.cm_resnet import shard_basis
from murd.dwi.learned.spherical_net import RING_ANGLE, RING_POINTS, LocalSphericalConvolution
from murd.dwi.learned.volumes import CONTEXT
from murd.dwi.method import Fitted
from murd.dwi.preparation.protocol import Protocol

BVALS, DIRECTIONS = fibres.table(60)
PROTOCOL = Protocol(["FA"], [4.0] * 3, [1000.0], [8], BVALS.tolist(), DIRECTIONS.tolist())


def fit(table, method, **options):
    return murd.dwi.fit(table, method=method, target="b", workers=1, **options)


def random_network(method, arrays=None, **changes):
    """With no weight at zero, so that it depends on all that it sees."""
    kind = find_method(method)
    network = kind(PROTOCOL, Fitted(arrays or {}, {"settings": vars(kind.presets[0]) | changes})).build()["network"]
    rng = np.random.default_rng(0)
    network.set_weights([rng.normal(0, 0.05, weights.shape) for weights in network.get_weights()])
    volume = rng.random((1, 7, 7, 7, network.input_shape[-1]), np.float32)
    volume[..., network.output_shape[-1]] = 1
    return network, volume


def moved_by(network, volume, place):
    """The voxels whose output changes with this part of the input."""
    other = volume.copy()
    other[0][place] += 1
    return np.abs(network(other) - network(volume))[0].max(-1) > 1e-6


@pytest.mark.parametrize("context", ["none", "position", "regions"])
def test_sh_resnet_sees_its_position_only_in_that_context(context):
    arrays = {"regions": np.array([4, 9])} if context == "regions" else {}
    network, volume = random_network("sh-resnet", arrays, context=context)
    assert moved_by(network, volume, np.s_[..., 16 : 15 + CONTEXT]).any() == (context == "position")
    assert moved_by(network, volume, np.s_[..., 15 + CONTEXT :]).any() == (context == "regions")


def test_the_default_context_is_saved_as_it_was_before_there_was_a_choice():
    saved = {"architecture": "compact", "width": 24, "patch": 8, "batch": 6, "learning_rate": 6e-3, "plane": "3d"}
    kind = find_method("sh-resnet")
    assert list(kind.presets[0].as_json().items()) == list(saved.items())
    method = kind(PROTOCOL, Fitted({}, {"settings": saved}))
    assert method.settings.context == "position"
    assert tuple(method.build()["network"].get_layer("block0a").kernel.shape) == (49, 48)


def test_a_wrong_context_is_named(cohort):
    with pytest.raises(murd.MurdError, match="Unknown context 'atlas'. Choose one of: none, position, regions"):
        fit(cohort, "sh-resnet", config={"context": "atlas"})
    with pytest.raises(murd.MurdError, match="Unknown setting 'context'"):
        fit(cohort, "diqt", config={"context": "none"})
    with pytest.raises(murd.MurdError, match="dwi.csv, line 3, has no regions"):
        fit(cohort, "sh-resnet", config={"context": "regions"})


@pytest.mark.slow
def test_regions_tell_sh_resnet_what_the_signal_cannot(tmp_path):
    gains = {17: 0.92, 53: 1.08}
    labels = fibres.labelled_pair(tmp_path, "regions", gains)
    fit(tmp_path / "dwi.csv", "sh-resnet", config={"context": "regions"}, steps=100, folder=tmp_path / "fit")
    fitted = murd.dwi.load(tmp_path / "fit")
    scan = tmp_path / "a.nii"
    in_cohort = nib.load(fitted.apply_study(tmp_path / "dwi.csv", tmp_path / "out", workers=1).outputs[scan])
    for image in (fitted.apply(scan, regions=tmp_path / "labels.nii").image, in_cohort):
        for label, gain in gains.items():
            assert fibres.gain_of(image, scan, labels == label) == pytest.approx(gain, abs=0.02)
    error = murd.dwi.evaluate(fitted, tmp_path / "dwi.csv", skip="noddi,perceptual", workers=1).metrics["md.error"]
    assert error["after"] < error["before"] / 2
    with pytest.raises(murd.MurdError, match="a.nii has no regions"):
        fitted.apply(scan)
    with pytest.warns(murd.MurdWarning, match="1 label.* never saw, such as 5"):
        fitted.apply(scan, regions=nib.Nifti1Image(np.where(labels == 53, 5, labels), fibres.AFFINE))


def test_a_spherical_convolution_with_the_mean_of_its_ring_is_funk_and_heckes():
    """The mean over a circle scales each order by its Legendre polynomial at the circle's angle."""
    layer = LocalSphericalConvolution([2, 4], [4], "zeros", name="ring")
    kernel = np.zeros(layer.kernel.shape)
    kernel[0, 0] = 2
    kernel[1:, 1] = 1 / RING_POINTS
    layer.kernel.assign(kernel)
    first, second = np.split(np.random.default_rng(0).normal(size=(5, 21)).astype(np.float32), [6], 1)
    c = np.cos(RING_ANGLE)
    legendre = np.repeat([1, (3 * c**2 - 1) / 2, (35 * c**4 - 30 * c**2 + 3) / 8], [1, 5, 9])
    expected = 2 * np.pad(first, [(0, 0), (0, 9)]) + legendre * second
    np.testing.assert_allclose(layer(np.hstack([first, second])), expected, atol=0.01)


def test_tinypatch_has_the_papers_layers_and_sees_six_neighbours():
    network, volume = random_network("tinypatch")
    assert [layer.units for layer in network.layers if "coder" in layer.name] == [128, 64, 32, 64, 128]
    assert network.output_shape[-1] == 45
    steps_away = np.abs(np.indices((7, 7, 7)) - 3).sum(0)
    assert np.array_equal(moved_by(network, volume, np.s_[3, 3, 3, :45]), steps_away <= 1)


def test_shard_is_the_singular_value_decomposition_of_each_order():
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(300, 21))
    rows[:, 6:12] += 0.5 * rows[:, :6]
    basis = shard_basis([rows[:100], rows[100:]], [2, 4])
    np.testing.assert_allclose(basis @ basis.T, np.eye(21), atol=1e-6)
    degrees = np.concatenate([harmonics.degrees(2), harmonics.degrees(4)])
    for degree, shells in ((0, 2), (2, 2), (4, 1)):
        before, after = (x[:, degrees == degree].reshape(300, shells, -1).swapaxes(0, 1) for x in (rows, rows @ basis))
        singular_values = np.linalg.svd(before.reshape(shells, -1), compute_uv=False)
        np.testing.assert_allclose(np.linalg.norm(after, axis=(1, 2)), singular_values, rtol=1e-5)


def logged(folder, name):
    with open(folder / "losses.csv", encoding="utf-8-sig") as file:
        return [float(row[name]) for row in csv.DictReader(file) if row[name]]


@pytest.fixture(scope="module")
def two_shells(tmp_path_factory):
    return fibres.cohort(tmp_path_factory.mktemp("shells"), shells=(1000, 2000))


@pytest.mark.slow
def test_tinypatch_is_an_autoencoder_first(two_shells, tmp_path):
    fit(two_shells, "tinypatch", steps=150, folder=tmp_path)
    restored, predicted = (logged(tmp_path, name) for name in ("autoencoder", "validation_signal"))
    assert restored[1] < 0.9 * restored[0] and predicted[1] == pytest.approx(predicted[0])
    assert predicted[-1] < 0.3 * predicted[0]


@pytest.mark.slow
def test_cm_resnet_learns_both_ways_on_two_shells_and_keeps_one(two_shells, tmp_path):
    fitted = fit(two_shells, "cm-resnet", steps=60, folder=tmp_path / "fit")
    for name in ("to_target", "to_source"):
        errors = logged(tmp_path / "fit", name)
        assert errors[-1] < 0.5 * errors[0]
    weights = fitted.pipeline.stored.weights
    assert not any("source_decoder" in name for name in weights)
    basis = weights["0/network/network/source_basis/matrix"]
    assert abs(basis[0, 15]) > 0.1 and np.allclose(basis @ basis.T, np.eye(30), atol=1e-4)
    before, wanted = (nib.load(two_shells.parent / f"{site}2.nii").get_fdata() for site in "ab")
    after = fitted.apply(two_shells.parent / "a2.nii", directions="target").image.get_fdata()
    assert np.abs(after - wanted).mean() < 0.4 * abs(before[..., 1:].mean() - wanted[..., 1:].mean())


@pytest.mark.slow
@pytest.mark.parametrize("method", ["tinypatch", "cm-resnet"])
def test_the_papers_form_trains_and_predicts(two_shells, method):
    fitted = fit(two_shells, method, steps=1, config={"architecture": "paper", "width": 8, "patch": 4, "batch": 2})
    result = fitted.apply(two_shells.parent / "a2.nii").image.get_fdata()
    assert np.isfinite(result).all() and not np.allclose(result, nib.load(two_shells.parent / "a2.nii").get_fdata())
