import nibabel as nib
import numpy as np
import phantoms
import pytest
from scipy import ndimage

from murd import MurdError
from murd.imaging.appearance import contrast_by_intensity, in_units, measure_stack
from murd.imaging.contrasts import T1W, T2W
from murd.imaging.read import read_scan
from murd.inference.preprocess import compose, prepare
from murd.inference.v1.correction import correct_scan, read_corrected


def stack_of(image):
    return prepare(read_corrected(image), 1.0).stack


def looks(image):
    return in_units(measure_stack(stack_of(image), T1W))


@pytest.mark.parametrize("make", [phantoms.brain, phantoms.t2_brain])
@pytest.mark.parametrize("scale", [1e-6, 500, 1e9])
def test_a_known_bias_field_is_removed_and_white_matter_is_one(make, scale):
    labels = phantoms.tissue_labels()
    x, y, _ = np.ogrid[-1:1:56j, -1:1:64j, -1:1:48j]
    data = phantoms.voxels(make(noise=0.005, scale=scale)) * np.exp(0.25 * x - 0.15 * y)
    corrected = correct_scan(read_scan(nib.Nifti1Image(data, np.diag([2.5, 2.5, 2.5, 1]))))
    white = ndimage.binary_erosion(labels == phantoms.WHITE)
    assert data[white].std() / data[white].mean() > 0.06
    assert corrected.data[white].std() < 0.025
    assert np.median(corrected.data[white]) == pytest.approx(1, abs=0.02)
    assert corrected.level == pytest.approx(scale, rel=0.05)


def test_thick_slices_are_not_resampled_through_the_plane():
    prepared = prepare(read_corrected(phantoms.brain(affine=np.diag([4, 0.5, 0.5, 1]))), 1.0)
    box = prepared.before.shape
    assert prepared.stack.thick
    assert prepared.stack.voxels.shape == (box[0], round(box[1] / 2), round(box[2] / 2))


def test_outside_the_brain_intensities_keep_their_order_and_zero_stays_zero():
    image = phantoms.brain()
    inside = phantoms.voxels(image) > 0
    head = np.pad(phantoms.voxels(image), ((0, 20), (0, 0), (0, 0)))
    head[-1, :, 0] = np.linspace(0, 2000, 64)
    mask = nib.Nifti1Image(inside.astype(np.uint8), np.eye(4))
    corrected = read_corrected(nib.Nifti1Image(head, np.eye(4)), mask)
    result = compose(corrected, corrected.data[corrected.box] ** 2 - 0.1)
    assert np.all(np.diff(result[-1, :, 0]) > 0)
    np.testing.assert_array_equal(result > 0, head > 0)


def test_a_speck_or_a_wrong_voxel_size_is_refused():
    speck = np.pad(np.ones((3, 3, 3), np.float32), 20)
    with pytest.raises(MurdError, match="all but empty"):
        read_corrected(nib.Nifti1Image(speck, np.eye(4)))
    with pytest.raises(MurdError, match="voxel size"):
        read_corrected(phantoms.brain(affine=np.diag([0.001, 0.001, 0.001, 1])))


def test_fluid_tells_t1w_from_t2w():
    assert contrast_by_intensity(stack_of(phantoms.brain())) == T1W
    assert contrast_by_intensity(stack_of(phantoms.t2_brain())) == T2W


def test_appearance_follows_the_scanner():
    plain = looks(phantoms.brain())
    # The step is 0.32. It is measured in the smoothed image just beside white matter, where partial volume hides a
    # fifth of it; the model only uses differences, so what matters is the proportion below.
    assert plain["contrast"] == pytest.approx(0.8 * 0.32, abs=0.02)
    assert looks(phantoms.brain(levels=(0.5, 0.8, 1)))["contrast"] == pytest.approx(
        plain["contrast"] * 0.2 / 0.32, rel=0.1
    )
    assert looks(phantoms.brain(blur=1.0))["sharpness"] < 0.85 * plain["sharpness"]
    assert looks(phantoms.brain(noise=0.04))["noise"] == pytest.approx(2 * plain["noise"], rel=0.15)


def test_appearance_ignores_the_size_of_the_ventricles():
    small, large = (
        looks(phantoms.brain(labels=phantoms.tissue_labels(shape=(96, 110, 90), ventricle=size))) for size in (0.1, 0.4)
    )
    for name in ("contrast", "sharpness", "noise"):
        assert large[name] == pytest.approx(small[name], rel=0.04)
