"""The dictionary fit, on signals that are simulated in another way: neurite by neurite, over a dense sphere."""

import fibres
import numpy as np
import pytest
from scipy import optimize

from murd.dwi.acquisition.gradients import Gradients
from murd.dwi.scoring.measures import angle
from murd.dwi.scoring.noddi import allows_noddi, fit_noddi

NEURITES = fibres.spiral(3000)
TWO_SHELLS = Gradients(*fibres.table(30, (1000, 2500)))


def simulate(gradients, odi, ndi, water, fibre):
    """The model of Zhang et al. (2012), with b in ms/µm²."""
    b, directions = gradients.bvals / 1000, gradients.directions
    weights = np.exp(((NEURITES @ fibre) ** 2 - 1) / np.tan(odi * np.pi / 2))
    weights /= weights.sum()
    sticks = np.exp(-b * 1.7 * (NEURITES @ directions.T) ** 2)
    across = 1.7 * (1 - ndi)
    tensor = across * np.eye(3) + (1.7 - across) * (NEURITES.T * weights) @ NEURITES
    hindered = np.exp(-b * np.sum(directions @ tensor * directions, 1))
    return (1 - water) * (ndi * weights @ sticks + (1 - ndi) * hindered) + water * np.exp(-b * 3)


def unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def voxels(gradients, count, noise=0.0):
    """Known values, their signals, and a first guess of the fibres that is about 7° off."""
    rng = np.random.default_rng(0)
    truth = rng.uniform([0.04, 0.2, 0], [0.6, 0.85, 0.4], (count, 3))
    truth[::2, 2] = 0
    directions = unit(rng.standard_normal((count, 3)))
    signals = np.array([simulate(gradients, *row, fibre) for row, fibre in zip(truth, directions, strict=True)])
    signals = np.hypot(signals + rng.normal(0, noise, signals.shape), rng.normal(0, noise, signals.shape))
    return truth, directions, signals, unit(directions + rng.normal(0, 0.1, directions.shape))


def fit(gradients, signals, start):
    return fit_noddi([signals[:, shell.volumes] for shell in gradients.shells], gradients.shells, start)


@pytest.mark.parametrize("shells", [(1000, 2500), (700, 2000), (1000, 2000, 3000)])
def test_known_values_come_back(shells):
    gradients = Gradients(*fibres.table(30, shells))
    truth, directions, signals, start = voxels(gradients, 100)
    found = fit(gradients, signals, start)
    np.testing.assert_allclose(found.odi, truth[:, 0], atol=0.01)
    np.testing.assert_allclose(found.ndi, truth[:, 1], atol=0.01)
    np.testing.assert_allclose(found.free_water, truth[:, 2], atol=0.015)
    assert angle(found.direction, directions) < 1 < 5 < angle(start, directions)


def test_in_noise_it_is_close_to_the_truth_and_to_a_nonlinear_fit():
    truth, directions, signals, start = voxels(TWO_SHELLS, 100, noise=1 / 30)
    found = fit(TWO_SHELLS, signals, start)
    assert np.abs(found.odi - truth[:, 0]).mean() < 0.04 and np.abs(found.ndi - truth[:, 1]).mean() < 0.04

    def residuals(values, signal):
        return (simulate(TWO_SHELLS, *values[:3], unit(values[3:])) - signal)[1:]

    bounds = [0.01, 0, 0, -2, -2, -2], [1, 1, 1, 2, 2, 2]
    for n in range(6):
        best = optimize.least_squares(residuals, [*truth[n], *directions[n]], bounds=bounds, args=[signals[n]]).x
        assert [found.odi[n], found.ndi[n], found.free_water[n]] == pytest.approx(best[:3], abs=0.015)


def test_water_and_voxels_without_a_fibre_get_finite_values():
    signals = np.array([simulate(TWO_SHELLS, 0.5, 0.5, 1, fibres.FIBRE), simulate(TWO_SHELLS, 1, 0.4, 0, fibres.FIBRE)])
    signals = np.vstack([signals, np.zeros(61), np.full(61, 1.5)])
    found = fit(TWO_SHELLS, signals, np.tile([0.0, 0, 1], (4, 1)))
    assert found.free_water[0] == pytest.approx(1, abs=1e-3)
    assert (found.odi[1], found.ndi[1]) == pytest.approx((1, 0.4), abs=0.01)
    assert np.isfinite([found.odi, found.ndi, found.free_water, *found.direction.T]).all()


@pytest.mark.parametrize(("shells", "allowed"), [((1000,), False), ((200, 1000), False), ((300, 700, 2000), True)])
def test_two_weighted_shells_are_needed(shells, allowed):
    assert allows_noddi(Gradients(*fibres.table(20, shells)).shells) is allowed
