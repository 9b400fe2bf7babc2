"""The field that is fitted to known tissues is the scanner's, and not the brain's own shape."""

import numpy as np
from scipy import ndimage

from murd.imaging.bias import fit_bias_to_tissues

SHAPE = (40, 46, 40)
SPACING = np.full(3, 4.0)


def test_white_matter_that_is_thin_at_the_periphery_is_not_taken_for_bias():
    places = np.indices(SHAPE) - (np.array(SHAPE)[:, None, None, None] - 1) / 2
    radius = np.linalg.norm(places, axis=0) / 19
    white = (radius < 1) & (np.random.default_rng(0).random(SHAPE) > 0.8 * radius**2)
    grey = (radius < 1) & ~white
    near_white = ndimage.gaussian_filter(white * 1.0, 0.6)
    gain = np.exp(0.01 * places[0] + 0.1 * np.cos(places[1] / 15))
    values = gain * (0.6 + 0.4 * near_white)

    def error(neighbours):
        positions = [np.arange(size) for size in SHAPE]
        box = tuple(slice(0, size) for size in SHAPE)
        found = fit_bias_to_tissues(values, white, grey, neighbours, positions, box, SPACING).field(SHAPE)
        return np.log(found / gain)[radius < 1].std()

    assert error([]) > 0.03
    assert error([white * (1 - near_white), grey * near_white]) < 0.005
