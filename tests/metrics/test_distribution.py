import numpy as np
import pytest
from scipy import linalg
from sklearn.metrics.pairwise import polynomial_kernel

from murd import MurdError, MurdWarning
from murd.metrics import fid, kid

RNG = np.random.default_rng(0)
A, B = RNG.normal(size=(200, 6)), RNG.normal(0.3, 1, (150, 6)) @ RNG.normal(size=(6, 6))


def test_fid_has_its_closed_form():
    # Doubling a set about its mean and moving it by 3 per axis: 6 × 3², plus (2 - 1)² times the total variance.
    assert fid(A, 2 * (A - A.mean(0)) + A.mean(0) + 3) == pytest.approx(54 + A.var(0, ddof=1).sum())
    assert fid(A, A) == pytest.approx(0, abs=1e-9)


def test_fid_agrees_with_scipys_matrix_root():
    a, b = np.cov(A.T), np.cov(B.T)
    assert fid(A, B) == pytest.approx(
        np.sum((A.mean(0) - B.mean(0)) ** 2) + np.trace(a + b - 2 * linalg.sqrtm(a @ b).real)
    )


def test_fid_warns_when_samples_are_fewer_than_features():
    with pytest.warns(MurdWarning, match="4 samples of 6 features"):
        fid(A[:4], B)


def test_kid_by_hand():
    # Within the sets (0·1 + 1)³ = 1 and (1·2 + 1)³ = 27; between them (1 + 1 + 8 + 27) / 4.
    assert kid([[0], [1]], [[1], [2]]) == 1 + 27 - 2 * 37 / 4


def test_kid_agrees_with_scikit_learns_kernel():
    def within(x):
        return polynomial_kernel(x)[~np.eye(len(x), dtype=bool)].mean()

    assert kid(A, B) == pytest.approx(within(A) + within(B) - 2 * polynomial_kernel(A, B).mean())


def test_repeating_a_persons_sample_does_not_inflate_kid():
    groups = np.repeat(np.arange(200), 3), np.repeat(np.arange(200, 350), 3)
    assert kid(np.repeat(A, 3, 0), np.repeat(B, 3, 0), groups=groups) == pytest.approx(kid(A, B))


def test_sets_that_do_not_match_are_refused():
    with pytest.raises(MurdError, match=r"\(200, 6\) and \(150, 5\)"):
        kid(A, B[:, :5])
