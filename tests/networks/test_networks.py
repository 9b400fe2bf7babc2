import numpy as np
import pytest

from murd.imaging.appearance import measure
from murd.imaging.contrasts import T1W
from murd.imaging.slices import Stack, slab_change
from murd.imaging.texture import FEATURE_COUNT, LEARNED_NUMBERS
from murd.learning.structural.config import default_config
from murd.networks.backend import keras
from murd.networks.build import build_networks
from murd.networks.compact import STYLE_SIZE

RNG = np.random.default_rng(0)
SLABS = RNG.random((1, 40, 40, 10), np.float32)
OWN, OTHER = RNG.standard_normal((2, 1, STYLE_SIZE), np.float32)


@pytest.fixture(scope="module")
def scrambled():
    networks = build_networks(default_config("compact").blueprint(), 2)
    for variable in networks.variables().values():
        variable.assign(RNG.normal(0, 0.1, variable.shape))
    return networks


def test_compact_starts_as_the_identity():
    np.testing.assert_allclose(
        build_networks(default_config("compact").blueprint(), 2).translate(SLABS, OWN, OTHER), SLABS, atol=1e-6
    )


def test_a_scan_in_its_own_style_is_unchanged_whatever_the_weights(scrambled):
    np.testing.assert_array_equal(scrambled.translate(SLABS, OWN, OWN), SLABS)


def test_inference_by_slabs_gives_what_training_sees(scrambled):
    voxels = np.pad(np.moveaxis(SLABS[0], -1, 0) + 0.1, [(1, 1), (0, 0), (0, 0)])
    trained = scrambled.translate(SLABS + 0.1, OWN, OTHER)[0] - (SLABS[0] + 0.1)
    stack = Stack(voxels, voxels > 0, False)
    applied = slab_change(stack, lambda slab: scrambled.translate_slab(slab, OWN, OTHER).numpy(), scrambled.slabbing)
    np.testing.assert_allclose(np.moveaxis(applied[4:8], 0, -1), trained[..., 3:7], atol=0.01 * np.abs(trained).max())


def test_a_voxel_cannot_affect_distant_ones(scrambled):
    changed = SLABS.copy()
    changed[0, 20, 20] += 1
    moved = np.abs(scrambled.translate(changed, OWN, OTHER) - scrambled.translate(SLABS, OWN, OTHER))
    assert 2 <= np.abs(np.argwhere(moved[0].max(-1) > 1e-6) - 20).max() <= 7


def test_compact_keeps_to_its_budget_of_multiply_adds(scrambled):
    def cost(model):
        return sum(np.prod(layer.kernel.shape) for layer in model.layers if isinstance(layer, keras.layers.Conv2D))

    assert cost(scrambled.content_encoder) + 2 * cost(scrambled.generator) <= 16_000 * scrambled.slabbing.stride


def test_keras_and_numpy_measure_alike(scrambled):
    core = np.ones((1, 1, 40, 40), np.float32)
    np.testing.assert_allclose(
        scrambled.describe(SLABS[None], core), measure(SLABS[None, ..., 1:], core, T1W), atol=1e-3
    )


def test_paper_has_about_14_million_parameters():
    networks = build_networks(default_config("paper").blueprint(), 3)
    assert sum(np.prod(v.shape) for v in networks.variables().values()) == pytest.approx(14e6, rel=0.1)


def test_fine_tuning_keeps_less_of_a_new_sites_head_the_fewer_scans_it_has():
    networks = build_networks(default_config("spectral").blueprint(), 3)
    for site in range(3):
        networks.style_encoder.get_layer(f"head{site}").bias.assign(np.ones(5))
    scans = RNG.standard_normal((8, FEATURE_COUNT), np.float32)
    networks.calibrate([scans[:4], scans])
    old, of_four, of_eight, _ = networks.style_encoder(scans[:1]).numpy()[0, :, LEARNED_NUMBERS]
    np.testing.assert_allclose([of_four / old, of_eight / old], [[1 / 3] * 5, [1 / 2] * 5], rtol=0.01)
