import numpy as np
import pytest
from scipy import ndimage
from skimage import metrics as skimage

from murd import MurdError, metrics
from murd.networks.backend import tf


def pair(*shape):
    rng = np.random.default_rng(0)
    a = np.clip(0.5 + 2 * ndimage.gaussian_filter(rng.normal(size=shape), 2), 0, 1)
    return a, np.clip(0.9 * a + rng.normal(0, 0.08, shape), 0, 1)


@pytest.mark.parametrize("shape", [(50, 61), (24, 30, 21)])
def test_psnr_and_ssim_agree_with_scikit_image(shape):
    a, b = pair(*shape)
    assert metrics.psnr(a, b) == pytest.approx(skimage.peak_signal_noise_ratio(a, b, data_range=1))
    expected = skimage.structural_similarity(a, b, data_range=1, gaussian_weights=True, use_sample_covariance=False)
    assert metrics.ssim(a, b) == pytest.approx(expected, abs=1e-4)


def test_psnr_ssim_and_ms_ssim_agree_with_tensorflow():
    a, b = pair(181, 200)
    for ours, theirs in (
        (metrics.psnr, tf.image.psnr),
        (metrics.ssim, tf.image.ssim),
        (metrics.ms_ssim, tf.image.ssim_multiscale),
    ):
        assert ours(a, b) == pytest.approx(float(theirs(a[..., None], b[..., None], 1.0)), abs=2e-4)


def test_only_the_mask_is_scored():
    a, b = pair(40, 40, 40)
    mask = np.zeros(a.shape, bool)
    mask[:12] = True
    b[:20] = a[:20]
    assert metrics.ssim(a, b, mask=mask) == pytest.approx(1)
    assert metrics.mae(a, b + 0.25, mask=mask) == pytest.approx(0.25)
    with pytest.raises(MurdError, match="one shape"):
        metrics.mae(a, b[1:])
