import numpy as np
import pytest
from scipy import ndimage

from murd.imaging.grid import Regrid, apply_matrices, smooth
from murd.imaging.slices import Slabbing, Stack, slab_change
from murd.store.architectures import ARCHITECTURES


def test_smoothing_agrees_with_scipy_away_from_the_edges():
    volume = np.random.default_rng(0).random((70, 40, 50))
    inner = (slice(8, -8),) * 3
    np.testing.assert_allclose(
        smooth(volume, [1, 2, 0])[inner], ndimage.gaussian_filter(volume, [1, 2, 0])[inner], atol=5e-4
    )


@pytest.mark.parametrize("axis", range(3))
def test_a_matrix_with_blocks_of_zeros_gives_the_plain_product(axis):
    volume = np.random.default_rng(0).random((40, 40, 40), np.float32)
    matrix = np.zeros((100, 40), np.float32)
    matrix[40:60, 5:25] = np.tri(20)
    result = apply_matrices(volume, [matrix if one == axis else None for one in range(3)])
    np.testing.assert_allclose(result, np.moveaxis(np.tensordot(matrix, volume, (1, axis)), 0, axis), rtol=1e-5)


def test_a_wave_is_resampled_to_its_true_values_and_back():
    def wave(shape, spacing):
        x, y, z = ((np.arange(n) - (n - 1) / 2) * step for n, step in zip(shape, spacing, strict=True))
        return np.sin(0.5 * x[:, None, None] + 0.3 * y[:, None] - 0.4 * z)

    spacing, inner = np.array([0.8, 1.0, 1.33]), (slice(7, -7),) * 3
    volume = wave((50, 40, 30), spacing)
    grid = Regrid.covering(volume.shape, spacing, 1.0)
    assert grid.new_shape == (40, 40, 40)
    np.testing.assert_allclose(grid.forward(volume)[inner], wave(grid.new_shape, [1, 1, 1])[inner], atol=0.02)
    np.testing.assert_allclose(grid.back(grid.forward(volume))[inner], volume[inner], atol=0.03)


@pytest.mark.parametrize(("thick", "expected"), [(False, 0.5), (True, 0.0)])
def test_overlapping_slabs_are_averaged_and_thick_slices_stay_apart(thick, expected):
    voxels = np.full((7, 2, 2), 0.5, np.float32)
    voxels[3] = 1.5
    stack = Stack(voxels, voxels > 0, thick)
    # Each slab gains its own middle slice. Slice 2 is in three slabs; only that of slice 3, weight 0.5, adds 1.
    change = slab_change(stack, lambda slab: slab + slab[..., 1:2] - 0.5, Slabbing((0.5, 0.25, 0.25)))
    assert change[2, 0, 0] == pytest.approx(expected)


@pytest.mark.parametrize("slices", [1, 6, 7])
def test_every_slice_is_reached_at_a_stride_of_two(slices):
    voxels = np.ones((slices, 3, 3), np.float32)
    change = slab_change(Stack(voxels, voxels > 0, False), lambda slab: slab + 2, ARCHITECTURES["compact"].slabbing)
    np.testing.assert_allclose(change, 2)
