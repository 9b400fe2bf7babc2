from functools import partial

import nibabel as nib
import numpy as np
import phantoms
import pytest

from murd import MurdError
from murd.imaging.mask import brain_mask, read_mask
from murd.imaging.read import read_scan
from murd.inference.inspection import mask_network

find_brain = partial(mask_network.find_brain, model="brain-mask@1")


def test_a_stripped_scan_is_its_own_mask_with_holes_filled():
    data = phantoms.voxels(phantoms.brain())
    data[27:30, 30:33, 22:25] = 0
    mask = brain_mask(read_scan(nib.Nifti1Image(data, np.eye(4))), segmenter=None)
    np.testing.assert_array_equal(mask, phantoms.tissue_labels() > 0)


def test_a_given_mask_may_be_labels_probabilities_or_on_another_grid():
    scan, labels = read_scan(phantoms.brain()), phantoms.tissue_labels()
    for data in (labels, np.where(labels > 0, 0.9, 0.1)):
        given = nib.Nifti1Image(data.astype(np.float32), np.eye(4))
        np.testing.assert_array_equal(read_mask(given, scan), labels > 0)
    assert phantoms.dice(read_mask(given.slicer[::2, ::-1, 1:], scan), labels > 0) > 0.96


def test_a_mask_of_somewhere_else_is_refused():
    far_away = nib.Nifti1Image(np.ones((9, 9, 9), np.uint8), nib.affines.from_matvec(np.eye(3), [900, 0, 0]))
    with pytest.raises(MurdError, match="covers nothing"):
        read_mask(far_away, read_scan(phantoms.brain()))


def test_a_head_without_a_brain_asks_for_a_mask():
    block = read_scan(nib.Nifti1Image(np.ones((40, 40, 40), np.float32), np.diag([5, 5, 5, 1])))
    with pytest.raises(MurdError, match="Found no brain.*give a mask"):
        brain_mask(block, lambda view: -np.ones_like(view))


def test_every_test_head_has_a_dice_of_at_least_95(real_scans):
    heads = [row for row in real_scans if row.mask and row.split == "test"]
    assert {row.contrast for row in heads} == {"t1w", "t2w"}
    for row in heads:
        found = brain_mask(read_scan(row.path), find_brain)
        assert phantoms.dice(found, read_scan(row.mask).data > 0) >= 0.95, row.path.name


def test_a_slab_of_a_head_is_not_taken_for_a_stripped_brain(real_scans):
    row = next(row for row in real_scans if row.mask and row.split == "test")
    head, truth = (nib.as_closest_canonical(nib.load(path)).slicer[:, :, 60:95] for path in (row.path, row.mask))
    assert phantoms.dice(brain_mask(read_scan(head), find_brain), phantoms.voxels(truth) > 0) > 0.93
