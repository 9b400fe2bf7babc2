import fibres
import nibabel as nib
import numpy as np
import pytest
from sklearn.ensemble import RandomForestRegressor

import murd
from murd.dwi.acquisition.reading import read_diffusion
from murd.dwi.classical.twrf import Forest, tensor_shape


def test_the_arrays_predict_what_scikit_learn_does():
    samples = np.random.default_rng(0).random((1500, 4), np.float32)
    regressor = RandomForestRegressor(10, max_depth=10, random_state=0)
    regressor.fit(samples[:1000], np.sin(9 * samples[:1000, 0]) + samples[:1000, 3])
    np.testing.assert_allclose(Forest.of(regressor).predict(samples), regressor.predict(samples), atol=1e-12)


def test_the_shape_of_a_line_a_plane_and_a_sphere():
    shapes = tensor_shape(np.array([[3.0, 0, 0], [1, 1, 0], [2, 2, 2]]))
    np.testing.assert_allclose(shapes[:, 3:], np.column_stack([[3, 2, 6], np.eye(3)]))


def test_eigenvalues_are_those_of_the_phantom(tmp_path):
    table = fibres.table()
    scan = read_diffusion(fibres.write(tmp_path / "a.nii", fibres.signal(*table, noise=0), *table))
    share = fibres.anatomy()[1][::-1][scan.mask]  # the file's first axis runs to the left
    np.testing.assert_allclose(scan.eigenvalues, 0.8 * (1 + np.outer(share, [1, -0.5, -0.5])), atol=1e-3)


@pytest.mark.slow
def test_a_saved_forest_carries_a_new_person_to_the_target_without_labels(cohort, tmp_path):
    murd.dwi.fit(cohort, method="twrf", target="b", workers=1, folder=tmp_path / "fit")
    murd.dwi.load(tmp_path / "fit").apply(cohort.parent / "a2.nii").save(tmp_path / "out.nii")
    assert fibres.share_removed(cohort.parent, tmp_path / "out.nii") > 0.7
    assert {file.suffix for file in (tmp_path / "fit/model").iterdir()} == {".json", ".safetensors"}


@pytest.mark.slow
def test_anisotropy_is_learned_among_noise_and_voxels_of_every_brightness(tmp_path):
    table = fibres.table(30)
    diffusivity = np.random.default_rng(0).uniform(0.6, 1.8, (*fibres.SHAPE, 1))
    for person in (0, 2):
        for site, anisotropy in (("a", 0.8), ("b", 1.0)):
            data = fibres.signal(*table, person, anisotropy, diffusivity, noise=0.02)
            fibres.write(tmp_path / f"{site}{person}.nii", data, *table)
    (tmp_path / "dwi.csv").write_text("path,site,subject\na0.nii,a,p\nb0.nii,b,p\n")
    fitted = murd.dwi.fit(tmp_path / "dwi.csv", method="twrf", target="b", workers=1)
    fitted.apply(tmp_path / "a2.nii").save(tmp_path / "out.nii")
    before, after, wanted = (fibres.fit_tensors(tmp_path / f"{name}.nii")[0] for name in ("a2", "out", "b2"))
    assert np.abs(after - wanted).mean() < 0.5 * np.abs(before - wanted).mean()


@pytest.mark.slow
def test_each_tissue_has_its_own_forest(tmp_path):
    labels = fibres.labelled_pair(tmp_path, "tissues", {2: 0.9, 3: 1.1})
    fitted = murd.dwi.fit(tmp_path / "dwi.csv", method="twrf", target="b", workers=1)
    for value, gain in ((2, 0.9), (3, 1.1)):
        everywhere = nib.Nifti1Image(np.uint8(value * (labels > 0)), fibres.AFFINE)
        result = fitted.apply(tmp_path / "a.nii", tissues=everywhere)
        assert fibres.gain_of(result.image, tmp_path / "a.nii", labels > 0) == pytest.approx(gain, abs=0.01)
