import fibres
import nibabel as nib
import numpy as np
import pytest
from scipy import stats

import murd
from murd.dwi.acquisition.gradients import Gradients
from murd.dwi.classical.diamond import fit_fascicles

TABLE = fibres.table(45, (1200, 3000))
X, Y, Z = np.linalg.qr(np.random.default_rng(1).normal(size=(3, 3)))[0]
AT_60 = 0.5 * X + 0.75**0.5 * Y


def mixture(bvals, directions, axes, fractions):
    """Free water and fascicles. Each fascicle is the mean over tensors whose size has a gamma distribution."""
    sizes = stats.gamma(6, scale=1 / 6).ppf((np.arange(400) + 0.5) / 400)[:, None]
    signal = (1 - sum(fractions)) * np.exp(-bvals * 3e-3)
    for axis, fraction in zip(axes, fractions, strict=True):
        signal += fraction * np.exp(-bvals * sizes * (0.25e-3 + 1.45e-3 * (directions @ axis) ** 2)).mean(0)
    return signal


@pytest.mark.parametrize(
    ("axes", "fractions"),
    [([X], [0.8]), ([X, Y], [0.45, 0.45]), ([X, AT_60], [0.55, 0.35]), ([X, Y, Z], [0.3, 0.3, 0.3])],
    ids=["one", "two at 90", "two at 60", "three"],
)
def test_a_known_crossing_is_recovered(axes, fractions):
    noisy = mixture(*TABLE, axes, fractions)[1:] + np.random.default_rng(0).normal(0, 0.01, (60, 90))
    found = fit_fascicles(np.split(np.float32(noisy), 2, 1), Gradients(*TABLE))
    right = np.count_nonzero(found.fractions, axis=1) == len(axes)
    assert right.mean() > 0.9
    for axis, fraction in zip(axes, fractions, strict=True):
        cosines = np.abs(found.axes[right] @ axis)
        assert np.degrees(np.arccos(np.minimum(cosines.max(1), 1))).mean() < 2
        assert found.fractions[right, cosines.argmax(1)].mean() == pytest.approx(fraction, abs=0.04)


def test_a_saved_fit_predicts_other_directions_and_a_shell_between(cohort, tmp_path):
    murd.dwi.fit(cohort, method="diamond", target="b", workers=1, folder=tmp_path / "fit")
    noise = np.random.default_rng(0).normal(0, 10, (4, 4, 4, 91))
    noise[..., 0] = 0
    scan = fibres.write(tmp_path / "a.nii", np.float32(1000 * mixture(*TABLE, [X, AT_60], [0.5, 0.4]) + noise), *TABLE)
    mask = nib.Nifti1Image(np.ones((4, 4, 4)), fibres.AFFINE)

    def predict(bvals, directions):
        wanted = fibres.write(tmp_path / "wanted.nii", np.ones((2, 2, 2), np.float32), bvals, directions)
        return murd.dwi.load(tmp_path / "fit").apply(scan, mask=mask, directions=wanted.with_suffix(".bvec"))

    other = fibres.table(30, (1200, 2000, 3000), turn=2)
    errors = predict(*other).image.get_fdata() - 1000 * mixture(*other, [X, AT_60], [0.5, 0.4])
    assert errors.std() < 5 and abs(errors.mean()) < 2  # under half of the noise that went in
    with pytest.raises(murd.MurdError, match="b = 6000, too far from those of .*a.nii"):
        predict(*fibres.table(30, (6000,)))


@pytest.mark.parametrize("count", [6, 20])
def test_a_single_shell_keeps_its_tensors(cohort, tmp_path, count):
    table = fibres.table() if count == 20 else (np.repeat([0.0, 1000], [1, 6]), [np.zeros(3), *fibres.icosahedron()])
    table = tuple(map(np.array, table))
    scan = fibres.write(tmp_path / "a.nii", fibres.signal(*table), *table)
    murd.dwi.fit(cohort, method="diamond", target="b", workers=1).apply(scan).save(tmp_path / "out.nii")
    before, after = (fibres.fit_tensors(path) for path in (scan, tmp_path / "out.nii"))
    assert np.abs(after[0] - before[0]).mean() < 0.01 and np.abs(after[1] / before[1] - 1).mean() < 0.005


def test_voxels_that_are_no_tissue_give_finite_signal():
    odd = np.float32([np.zeros(90), np.ones(90), np.full(90, 1.5), np.arange(90) % 2, np.exp(-TABLE[0][1:] * 3e-3)])
    predicted = fit_fascicles(np.split(odd, 2, 1), Gradients(*TABLE)).attenuation(TABLE[0][1:], TABLE[1][1:])
    assert ((predicted > -1e-6) & (predicted <= 1)).all()
    np.testing.assert_allclose(predicted[-1], odd[-1], atol=0.002)
