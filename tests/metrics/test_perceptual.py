import fibres
import numpy as np
import pytest
import safetensors.numpy
import tiny_resnet
from scipy import ndimage

from murd import MurdError
from murd.metrics.features import WeightsUnavailable
from murd.metrics.perceptual import PerceptualDistance


def test_the_distance_is_that_of_unit_features_at_five_depths(tmp_path):
    weights = tiny_resnet.write(tmp_path / "tiny.safetensors")
    first, second = np.random.default_rng(0).random((2, 45, 38))
    expected = 0
    for pair in zip(tiny_resnet.layers(weights, first), tiny_resnet.layers(weights, second), strict=True):
        one, other = (layer / np.maximum(np.linalg.norm(layer, axis=0), 1e-10) for layer in pair)
        expected += np.sum((one - other) ** 2, 0).mean()
    distance = PerceptualDistance(weights)
    found = distance(np.array([first, second, first]), np.array([second, first, first]))
    np.testing.assert_allclose(found, [expected, expected, 0], rtol=1e-4, atol=1e-8)
    assert expected > 0.1 and distance.name == "ResNet-18, weights from tiny.safetensors"


@pytest.mark.slow
def test_it_sees_the_smoothing_that_lowers_a_squared_error():
    try:
        distance = PerceptualDistance()
    except WeightsUnavailable as error:
        pytest.skip(str(error))
    mask, share = fibres.anatomy(shape=(80, 96, 9))
    truth, again = (np.moveaxis(mask * (share + noise), -1, 0)[3:6] for noise in noises(mask.shape))
    smoothed = ndimage.gaussian_filter(again, (0, 0.8, 0.8)) * (again != 0)
    assert np.mean((smoothed - truth) ** 2) < np.mean((again - truth) ** 2)
    assert distance(smoothed, truth).mean() > distance(again, truth).mean()


def noises(shape):
    return np.random.default_rng(0).normal(0, 0.1, (2, *shape))


def test_a_wrong_file_is_named(tmp_path):
    with pytest.raises(MurdError, match="absent do not exist"):
        PerceptualDistance(tmp_path / "absent")
    (tmp_path / "junk").write_text("junk")
    with pytest.raises(MurdError, match="junk does not hold weights"):
        PerceptualDistance(tmp_path / "junk")
    safetensors.numpy.save_file({"other": np.ones(3)}, tmp_path / "other")
    with pytest.raises(MurdError, match="other does not hold weights"):
        PerceptualDistance(tmp_path / "other")(*np.zeros((2, 1, 8, 8)))
