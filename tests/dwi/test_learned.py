import fibres
import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

import murd
from murd.dwi.catalogue import LEARNED, find_method
from murd.dwi.learned.cyclic import is_supervised
from murd.dwi.learned.slicewise import SliceConv, SliceConvTranspose
from murd.dwi.learned.tensor_fit import fa_and_md
from murd.dwi.learned.volumes import in_tiles
from murd.dwi.method import Fitted
from murd.dwi.preparation.protocol import Protocol
from murd.networks.backend import keras, tf

BVALS, DIRECTIONS = fibres.table()
PROTOCOL = Protocol(["FA"], [4.0] * 3, [1000.0], [4], BVALS.tolist(), DIRECTIONS.tolist())


def fit(table, method, **options):
    return murd.dwi.fit(table, method=method, source="a", target="b", workers=1, **options)


def unpaired(cohort, folder):
    lines = [f"{cohort.parent / f'{site}{person}.nii'},{site}" for site in "ab" for person in (0, 1)]
    (folder / "apart.csv").write_text("\n".join(["path,site", *lines]))
    return folder / "apart.csv"


@pytest.mark.slow
@pytest.mark.parametrize("method", LEARNED)
def test_brief_training_carries_a_new_person_towards_the_target(cohort, tmp_path, method):
    table = unpaired(cohort, tmp_path) if method == "dual-gan" else cohort
    # Without pairs to learn from, the dual GAN needs more steps to get as far.
    fit(table, method, steps=600 if method == "dual-gan" else 80, folder=tmp_path / "fit")
    murd.dwi.load(tmp_path / "fit").apply(cohort.parent / "a2.nii").save(tmp_path / "out.nii")
    assert fibres.share_removed(cohort.parent, tmp_path / "out.nii") > 0.4
    assert (tmp_path / "fit/losses.csv").exists()


@pytest.mark.slow
@pytest.mark.parametrize("method", LEARNED)
def test_compact_networks_start_as_the_identity_and_paper_networks_run(method):
    kind = find_method(method)
    for settings in kind.presets:
        for network in kind(PROTOCOL, Fitted({}, {"settings": vars(settings)})).build().values():
            channels = network.output_shape[-1]
            volume = (
                np.random.default_rng(0).uniform(0.1, 0.9, (1, 16, 16, 16, network.input_shape[-1])).astype(np.float32)
            )
            volume[..., channels] = 1
            result = network(volume).numpy()
            assert result.shape == volume[..., :channels].shape and np.isfinite(result).all()
            assert not settings.compact or np.allclose(result, volume[..., :channels], atol=1e-5)


@pytest.mark.parametrize("across", [0, 1, 2, None])
@pytest.mark.parametrize(
    ("ours", "theirs"), [(SliceConv, keras.layers.Conv3D), (SliceConvTranspose, keras.layers.Conv3DTranspose)]
)
def test_a_convolution_by_slices_is_the_3d_one_with_the_same_weights(ours, theirs, across):
    volumes = np.random.default_rng(0).normal(size=(2, 5, 6, 8, 3)).astype(np.float32)
    size, stride = ([1 if axis == across else n for axis in range(3)] for n in (3, 2))
    expected = theirs(4, size, stride, "same", bias_initializer="random_normal")
    layer = ours(4, 3, 2, across)
    for one in (expected, layer):
        one.build(volumes.shape)
    layer.set_weights(expected.get_weights())
    np.testing.assert_allclose(layer(volumes), expected(volumes), atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "changes"), [("cyclic", {}), ("dual-gan", {"plane": "3d"})])
def test_paper_settings_train_without_pairs_on_scans_smaller_than_their_patch(tmp_path, cohort, method, changes):
    table = unpaired(cohort, tmp_path)
    if method == "dual-gan":
        for site in "ab":
            nib.Nifti1Image(np.float32(np.prod(fibres.anatomy(ord(site)), 0)), fibres.AFFINE).to_filename(
                tmp_path / f"{site}.nii"
            )
        table.write_text("path,site\na.nii,a\nb.nii,b\n")
    fitted = fit(table, method, steps=1, config={"architecture": "paper", "width": 4, **changes})
    result = fitted.apply(tmp_path / "a.nii" if method == "dual-gan" else cohort.parent / "a2.nii").image.get_fdata()
    assert result.min() >= 0 and 0 < result.max() <= (1 if method == "dual-gan" else 1100)


@pytest.mark.slow
def test_enhancement_learns_a_finer_target_and_a_run_resumes(tmp_path):
    lines, fine = ["path,site,subject"], nib.affines.from_matvec(np.diag([-3.0, 3, 3]), [0.5, -0.5, -0.5])
    coarse_table, fine_table, shape = fibres.table(16), fibres.table(30, turn=1), (27, 32, 24)
    for person in range(2):
        fibres.write(tmp_path / f"a{person}.nii", fibres.signal(*coarse_table, person, 0.8, 1.12), *coarse_table)
        fibres.write(tmp_path / f"b{person}.nii", fibres.signal(*fine_table, person, shape=shape), *fine_table, fine)
    (tmp_path / "dwi.csv").write_text("\n".join([*lines, "a0.nii,a,p", "b0.nii,b,p"]))
    fit(tmp_path / "dwi.csv", "sh-1layer", steps=10, folder=tmp_path / "fit")
    fitted = fit(tmp_path / "dwi.csv", "sh-1layer", steps=80, folder=tmp_path / "fit")
    steps = [int(line.split(",")[0]) for line in (tmp_path / "fit/losses.csv").read_text().splitlines()[1:]]
    assert steps[:10] == list(range(1, 11)) and steps[-1] == 80
    result, truth = (
        fitted.apply(tmp_path / "a1.nii", grid="target", directions="target").image,
        nib.load(tmp_path / "b1.nii"),
    )
    inner = ndimage.binary_erosion(fibres.anatomy(1, shape)[0], iterations=3)
    ours, theirs = (x[..., 1:] / x[..., :1] for x in (image.get_fdata()[inner] for image in (result, truth)))
    assert result.shape == truth.shape and np.abs(ours - theirs).mean() < 0.025  # 0.045 without the network


def test_a_supervised_method_names_those_that_need_no_pairs(cohort, tmp_path):
    with pytest.raises(murd.MurdError, match="need no pairs: linear-rish.*cyclic, dual-gan"):
        fit(unpaired(cohort, tmp_path), "known-operator")
    with pytest.raises(murd.MurdError, match="Unknown setting 'widht'"):
        fit(cohort, "diqt", config={"widht": 3})


@pytest.mark.parametrize(("share", "expected"), [(0, []), (0.02, [49, 99]), (1, list(range(100)))])
def test_paired_steps_are_interleaved(share, expected):
    assert [step for step in range(100) if is_supervised(step, share)] == expected


def test_the_tensor_fit_is_dipys_and_has_finite_gradients(cohort):
    data = nib.load(cohort.parent / "a0.nii").get_fdata(dtype=np.float32)
    rows = data[ndimage.binary_erosion(data[..., 0] > 500)]
    fa, md = fa_and_md(tf.constant(rows[:, 1:] / rows[:, :1]), DIRECTIONS[1:], 1000)
    expected = fibres.fit_tensors(cohort.parent / "a0.nii")
    np.testing.assert_allclose(fa[:, 0], expected[0], atol=1e-4)
    np.testing.assert_allclose(md[:, 0], 1000 * expected[1], atol=1e-4)
    flat = tf.Variable(np.repeat(np.float32([[0], [0.5], [1]]), 20, 1))
    with tf.GradientTape() as tape:
        total = tf.reduce_sum(fa_and_md(flat, DIRECTIONS[1:], 1000))
    assert np.isfinite(tape.gradient(total, flat)).all()


def test_tiles_are_bounded_and_leave_no_seams():
    volume, sizes = np.random.default_rng(0).random((90, 49, 7, 1), np.float32), []

    def network(tile):
        sizes.append(tile.size)
        return ndimage.uniform_filter(tile, (1, 9, 9, 9, 1), mode="constant")

    np.testing.assert_allclose(in_tiles(network, volume, 1), network(volume[None])[0], atol=1e-5)
    assert max(sizes[:-1]) <= 48**3 and len(sizes) == 7
