import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from murd.imaging.components import label


@given(st.tuples(*[st.integers(1, 24)] * 3), st.sampled_from([0, 0.2, 0.32, 0.6, 1]), st.integers(0, 99))
def test_labels_are_scipys(shape, density, seed):
    mask = np.random.default_rng(seed).random(shape) < density
    np.testing.assert_array_equal(label(mask), ndimage.label(mask)[0])
