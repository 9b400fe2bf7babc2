"""A site's curve comes after the matched noise, and must not leave that stronger than the target's."""

import phantoms
import pytest
from scipy import ndimage

from murd.harmonizer import pipeline_of
from murd.inference.curve import Curve
from murd.sites.effects import SiteCorrection, redraw_from


def test_matched_noise_allows_for_a_curve_that_is_steep_in_white_matter(model):
    pipeline = pipeline_of(model)
    scan = pipeline.inspect(phantoms.brain(noise=0.015))
    target = pipeline.style(reference=phantoms.brain(1, noise=0.05, scale=1000))
    white = ndimage.binary_erosion(phantoms.tissue_labels() == phantoms.WHITE, iterations=3)
    steep = Curve((0, 0.8, 1.2), (0, 0.72, 1.28))
    plain, curved = (
        redraw_from(SiteCorrection(pipeline.style_of(scan), curve), pipeline, scan, target, noise="match")[white].std()
        for curve in (None, steep)
    )
    assert curved == pytest.approx(plain, rel=0.12)
