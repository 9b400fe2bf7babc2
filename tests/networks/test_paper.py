"""The `paper` networks treat a crop in training as they treat a whole slice in use."""

import numpy as np
import phantoms
import pytest

from murd.learning.structural.config import read_config
from murd.networks.backend import tf
from murd.networks.build import build_networks
from murd.networks.paper import STYLE_SIZE

RNG = np.random.default_rng(0)
SLAB = phantoms.voxels(phantoms.brain(scale=1))[None, ..., 23:26]
OWN, OTHER = tf.constant(RNG.standard_normal((2, 1, STYLE_SIZE), np.float32))
FRAME = [(0, 0), (32, 48), (16, 64), (0, 0)]


@pytest.fixture(scope="module")
def scrambled():
    networks = build_networks(read_config("paper-small").blueprint(), 2)
    for variable in networks.variables().values():
        variable.assign_add(RNG.normal(0, 0.1, variable.shape))
    return networks


def test_the_empty_frame_moves_the_brain_far_less_than_the_style_does(scrambled):
    tight, framed = (scrambled.translate(tf.constant(x), OWN, OTHER).numpy() for x in (SLAB, np.pad(SLAB, FRAME)))
    restyled = scrambled.translate(tf.constant(SLAB), OWN, OWN).numpy()
    by_frame, by_style = (np.abs(x - tight)[SLAB > 0].mean() for x in (framed[:, 32:-48, 16:-64], restyled))
    assert by_frame < 0.1 * by_style


def test_the_empty_frame_has_no_say_in_the_style(scrambled):
    tight, framed = (
        scrambled.describe(tf.constant(x[None]), tf.constant(np.float32(x[None, ..., 1] > 0)))
        for x in (SLAB, np.pad(SLAB, FRAME))
    )
    np.testing.assert_allclose(tight, framed, atol=1e-4)


def test_paper_has_the_published_content_of_256_features_at_a_quarter_of_the_size():
    networks = build_networks(read_config("paper").blueprint(), 3)
    assert networks.encode(tf.zeros((1, 16, 16, 3)), OWN).shape == (1, 4, 4, 4 * 4 * 3 + 256)
