"""The metrics of `murd.evaluate`, each as a plain function of arrays.

A map of tissue labels has 1 for cerebrospinal fluid (CSF), 2 for grey matter, 3 for white matter and 0 elsewhere.
"""

from murd.metrics.detail import contrast, noise, sharpness
from murd.metrics.distribution import fid, kid
from murd.metrics.effects import cohens_d, correlation, jackknife
from murd.metrics.features import feature_extractor
from murd.metrics.similarity import mae, ms_ssim, psnr, ssim
from murd.metrics.site import site_accuracy
from murd.metrics.tissue import brain_quantiles, dice, segment, tissue_shares, tissue_thresholds, tissue_volumes
from murd.metrics.variance import split_variance

__all__ = [
    "brain_quantiles",
    "cohens_d",
    "contrast",
    "correlation",
    "dice",
    "feature_extractor",
    "fid",
    "jackknife",
    "kid",
    "mae",
    "ms_ssim",
    "noise",
    "psnr",
    "segment",
    "sharpness",
    "site_accuracy",
    "split_variance",
    "ssim",
    "tissue_shares",
    "tissue_thresholds",
    "tissue_volumes",
]
