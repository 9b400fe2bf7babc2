import numpy as np
import pytest
from scipy import stats
from sklearn.metrics import roc_auc_score

from murd.sites.likeness import auc, linear_auc

RNG = np.random.default_rng(0)


def test_the_auc_is_scikit_learns_with_ties():
    first, second = RNG.integers(1, 6, 30), RNG.integers(0, 5, 20)
    assert auc(first, second) == pytest.approx(roc_auc_score([1] * 30 + [0] * 20, [*first, *second]))


@pytest.mark.parametrize("shift", [0, 1.5])
def test_the_classifier_reaches_what_two_gaussians_allow_and_no_more(shift):
    first, second = RNG.standard_normal((2, 600, 20))
    first[:, 3] += shift
    assert linear_auc(first, second) == pytest.approx(stats.norm.cdf(shift / 2**0.5), abs=0.04)
