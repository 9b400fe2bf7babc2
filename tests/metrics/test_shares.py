import numpy as np
import phantoms
import pytest
from scipy import ndimage

from murd import MurdError, metrics
from murd.imaging.contrasts import FLAIR
from murd.metrics.tissue import tissue_shares_as

LABELS = phantoms.tissue_labels(ventricle=0.4)
MASK = LABELS > 0


def quantiles(make=phantoms.brain, **options):
    return metrics.brain_quantiles(phantoms.voxels(make(labels=LABELS, blur=0, **options)), MASK)


@pytest.mark.parametrize(("make", "sign"), [(phantoms.brain, -1), (phantoms.t2_brain, 1)])
def test_shares_are_those_of_the_known_tissues_without_the_rim(make, sign):
    inner = LABELS[ndimage.distance_transform_edt(MASK) > 3.2]
    expected = {name: 100 * np.mean(inner == label) for label, name in enumerate(("csf", "gm", "wm"), 1)}
    assert metrics.tissue_shares(quantiles(make), fluid_sign=sign) == pytest.approx(expected, abs=1.5)


def test_a_change_of_contrast_moves_fixed_shares_and_not_adaptive_ones():
    usual, flat = quantiles(), quantiles(levels=(0.2, 0.88, 1.0), noise=0.005)
    assert metrics.tissue_shares(flat) == pytest.approx(metrics.tissue_shares(usual), abs=0.1)
    assert metrics.tissue_shares(flat, metrics.tissue_thresholds(usual))["gm"] == 0


def test_a_few_bright_vessels_claim_no_class():
    values = np.repeat([0.2, 0.7, 1.0, 50.0], [100, 500, 397, 3])
    assert metrics.tissue_shares(values) == {"csf": 10, "gm": 50, "wm": 40}


def test_what_is_no_brain_is_refused():
    with pytest.raises(MurdError, match="non-empty mask"):
        metrics.brain_quantiles(np.ones((4, 4, 4)), np.zeros((4, 4, 4)))
    with pytest.raises(MurdError, match="finite"):
        metrics.tissue_shares(np.array([1, np.nan]))


def test_shares_follow_any_order_of_the_tissues():
    values = np.repeat([20, 100, 130], [10, 40, 50])
    assert tissue_shares_as(values, np.array([60, 115]), contrast=FLAIR) == {"csf": 10, "gm": 50, "wm": 40}
