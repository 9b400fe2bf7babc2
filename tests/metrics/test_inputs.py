"""Arrays as users have them, and mistakes in them."""

import numpy as np
import pytest

from murd import MurdError, metrics

LABELS = np.tile([2, 2, 3, 3], (4, 4, 1))
FEATURES = np.random.default_rng(0).normal(size=(6, 2))


@pytest.mark.parametrize(("shape", "kind"), [((30, 30, 30), np.uint16), ((30, 30, 30), np.int16), ((160, 160), float)])
def test_noise_is_right_in_stored_integers_and_in_a_slice(shape, kind):
    image = np.random.default_rng(0).normal(1000, 30, shape).astype(kind)
    assert metrics.noise(image, np.full(shape, 3)) == pytest.approx(0.03, rel=0.05)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: metrics.contrast(LABELS[1:], LABELS), "one shape"),
        (lambda: metrics.contrast(0 * LABELS, LABELS), "at zero"),
        (lambda: metrics.sharpness(np.ones(LABELS.shape), LABELS), "same intensity"),
        (lambda: metrics.segment(LABELS, 0 * LABELS), "non-empty mask"),
        (lambda: metrics.tissue_shares([1, 2, np.nan], np.array([1.5, 2.5])), "all finite"),
        (lambda: metrics.fid(FEATURES, FEATURES * np.nan), "not finite"),
        (lambda: metrics.kid(FEATURES, FEATURES, groups=([1, 2], [3, 4])), "one group for each"),
        (lambda: metrics.correlation([1, 2, 3], [1, 2]), "one length"),
        (lambda: metrics.site_accuracy(FEATURES, list("aabb"), list("pqrs")), "one row for each"),
    ],
)
def test_a_mistake_is_named(call, cause):
    with pytest.raises(MurdError, match=cause):
        call()


def test_no_values_give_no_figure():
    assert np.isnan(metrics.correlation([], [])) and metrics.jackknife(np.mean, []) is None
