import numpy as np
import pytest
from scipy import stats
from sklearn.metrics import roc_auc_score

from murd.sites.likeness import auc, linear_auc, linear_auc_of_people

RNG = np.random.default_rng(0)


def test_the_auc_is_scikit_learns_with_ties():
    first, second = RNG.integers(1, 6, 30), RNG.integers(0, 5, 20)
    assert auc(first, second) == pytest.approx(roc_auc_score([1] * 30 + [0] * 20, [*first, *second]))


@pytest.mark.parametrize("shift", [0, 1.5])
def test_the_classifier_reaches_what_two_gaussians_allow_and_no_more(shift):
    first, second = RNG.standard_normal((2, 600, 20))
    first[:, 3] += shift
    assert linear_auc(first, second) == pytest.approx(stats.norm.cdf(shift / 2**0.5), abs=0.04)


def test_what_sets_people_apart_is_not_taken_for_the_scanner():
    rng = np.random.default_rng(1)
    people = {f"p{number}": 3 * rng.standard_normal(20) for number in range(12)}

    def scanned(names, shift=0):
        return {name: people[name] + rng.standard_normal((50, 20)) + shift for name in names}

    # If one scan of a traveller taught the classifier and the other tested it, the AUC would lie far below a half.
    assert linear_auc_of_people(scanned(people), scanned(list(people)[::-1])) == pytest.approx(0.5, abs=0.05)
    assert linear_auc_of_people(scanned(list(people)[:6]), scanned(list(people)[6:], shift=10)) > 0.99
    assert np.isnan(linear_auc_of_people(scanned(["p0"]), scanned(["p1", "p2"])))
