import numpy as np
import phantoms
import pytest
from scipy import ndimage, stats

from murd import metrics

LABELS = phantoms.tissue_labels()


@pytest.mark.parametrize(("make", "sign"), [(phantoms.brain, -1), (phantoms.t2_brain, 1)])
def test_atropos_finds_the_known_tissues(make, sign):
    found = metrics.segment(phantoms.voxels(make(blur=0.3)), LABELS > 0, fluid_sign=sign)
    assert metrics.dice(found, LABELS) > 0.9


def test_dice_and_volumes_by_hand():
    a, b = np.array([1, 1, 2, 2, 0]), np.array([1, 2, 2, 2, 2])
    assert metrics.dice(a, b) == pytest.approx((2 / 3 + 4 / 6) / 2)
    assert metrics.tissue_volumes(b, (10, 10, 5)) == {"csf": 0.5, "gm": 2, "wm": 0}


def test_contrast_noise_and_sharpness_of_known_images():
    def image(**options):
        return phantoms.voxels(phantoms.brain(**options))

    assert metrics.contrast(image(blur=0), LABELS) == pytest.approx(0.32, abs=0.005)
    assert metrics.noise(image(blur=0, noise=0.03), LABELS) == pytest.approx(0.03, rel=0.05)
    # A flat step blurred by σ climbs Φ(1.5/σ) - Φ(-0.5/σ) over the two voxels around one at its border.
    step = np.broadcast_to(np.repeat([2, 3], 20), (5, 5, 40))
    expected = (stats.norm.cdf(1.5 / 2) - stats.norm.cdf(-0.5 / 2)) / 2
    assert metrics.sharpness(ndimage.gaussian_filter(step * 1.0, 2), step) == pytest.approx(expected, rel=0.02)


def test_effect_sizes_by_hand():
    assert metrics.cohens_d([2, 4, 6], [1, 3, 5]) == 0.5
    assert metrics.correlation([1, 2, 3], [1, 3, 2]) == pytest.approx(0.5)


def test_the_interval_of_a_mean_is_students_and_counts_subjects_not_scans():
    values = np.array([1.0, 4, 2, 8, 5])
    expected = stats.t.interval(0.95, 4, values.mean(), stats.sem(values))
    assert metrics.jackknife(lambda used: np.tile(values, 3)[used].mean(), list("abcde") * 3) == pytest.approx(expected)
    assert metrics.jackknife(lambda used: values[used].mean(), ["a"] * 5) is None


def test_the_site_classifier_finds_a_site_effect_and_cannot_just_memorise_people():
    rng = np.random.default_rng(0)
    sites, subjects = np.repeat(["a", "b"], 60), np.repeat(np.arange(40), 3).astype(str)
    people = np.repeat(rng.normal(size=(40, 60)), 3, 0)
    assert metrics.site_accuracy(people, sites, subjects) < 0.7
    assert metrics.site_accuracy(people + 2 * (sites == "a")[:, None], sites, subjects) == 1
