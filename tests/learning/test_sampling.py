from dataclasses import replace

import nibabel as nib
import numpy as np
import phantoms
import pytest
from scipy import ndimage

from murd import MurdError, MurdWarning
from murd.inference.engine import preparer_for
from murd.learning.structural.cohort import TrainingScan, hold_out, prepare_scans
from murd.learning.structural.config import Config, read_config
from murd.learning.structural.pairs import link_travellers
from murd.learning.structural.paper.sampling import PaperSampler
from murd.learning.structural.sampling import Sampler

PREPARER = preparer_for(Config().blueprint())


@pytest.fixture(scope="module")
def scans(tmp_path_factory):
    entries = [TrainingScan(phantoms.brain(seed), "ab"[seed // 3], subject=f"p{seed}") for seed in range(5)]
    return prepare_scans(entries, PREPARER, tmp_path_factory.mktemp("scans"), False)


def test_a_batch_depends_only_on_seed_and_step(scans):
    first, second, other = (Sampler(scans, "ab", Config(), seed) for seed in (1, 1, 2))
    first.batch(0)
    np.testing.assert_array_equal(first.batch(40)["input"], second.batch(40)["input"])
    assert not np.array_equal(first.batch(40)["input"], other.batch(40)["input"])


def test_source_and_goal_show_one_anatomy_on_two_scanners(scans):
    batch = Sampler(scans, "ab", Config(), 0).batch(0)
    for source, goal in zip(batch["input"], batch["goal"], strict=True):
        assert np.corrcoef(source.ravel(), goal.ravel())[0, 1] > 0.85
        assert np.abs(source - goal).mean() > 0.003


def test_validation_takes_whole_people_and_only_from_sites_that_can_spare_one(scans):
    training, validation = hold_out(scans + scans, seed=0)
    assert [scan.entry.site for scan in validation] == ["a", "a"]
    assert not {scan.person for scan in training} & {scan.person for scan in validation}


def test_mixed_contrasts_are_refused(tmp_path):
    with pytest.raises(MurdError, match="mix contrasts"):
        prepare_scans(
            [TrainingScan(phantoms.brain(), "a"), TrainingScan(phantoms.t2_brain(), "b")], PREPARER, tmp_path, False
        )


def test_a_real_travelling_pair_is_registered_and_supervises(tmp_path):
    pytest.importorskip("ants")
    labels = ndimage.rotate(np.pad(phantoms.tissue_labels(), 4), 6, order=0, reshape=False)
    entries = [
        TrainingScan(phantoms.brain(), "a", subject="p"),
        TrainingScan(phantoms.soft_brain(labels=labels), "b", subject="p"),
    ]
    scans = link_travellers(prepare_scans(entries, PREPARER, tmp_path, False), PREPARER, tmp_path, False)
    core = scans[0].stack.core > 0
    assert np.corrcoef(scans[0].stack.voxels[core], scans[0].partner.stack.voxels[core])[0, 1] > 0.9
    sampler = Sampler(scans[:1], "ab", Config(), 0)
    guides = np.concatenate([sampler.batch(step)["guide_appearance"] for step in range(16)])
    assert (guides == scans[0].partner.appearance.astype(np.float32)).all(1).any()


def test_strangers_with_one_subject_id_are_not_paired(tmp_path):
    pytest.importorskip("ants")
    stranger = nib.Nifti1Image(phantoms.voxels(phantoms.brain(5)), np.eye(4))
    entry = TrainingScan(phantoms.brain(), "a", subject="01")
    scans = prepare_scans([entry, replace(entry, image=stranger, site="b")], PREPARER, tmp_path, False)
    with pytest.warns(MurdWarning, match="do not align"):
        assert not any(scan.partner for scan in link_travellers(scans, PREPARER, tmp_path, False))


def test_the_papers_batches_have_fresh_crops_and_use_the_head_of_their_own_site(scans):
    config = read_config("paper-small")
    only_b = PaperSampler(scans[3:], "ab", config, 0)
    batches = [only_b.batch(step) for step in range(16)]
    crops, as_scanned, heads = (
        np.concatenate([b[key] for b in batches]) for key in ("input", "as_scanned", "own_head")
    )
    assert len(np.unique(as_scanned, axis=0)) == len(as_scanned) == 64
    changed = (crops != as_scanned).any((1, 2, 3, 4))
    assert 16 < changed.sum() < 48
    np.testing.assert_array_equal(heads.argmax(1), np.where(changed, 2, 1))
