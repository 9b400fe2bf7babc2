"""A further contrast needs only its record."""

from dataclasses import replace

import nibabel as nib
import numpy as np
import phantoms
import pytest
from contrasts import FLAIR
from phantoms import voxels
from scipy import ndimage

from murd.imaging.appearance import in_units, measure_stack
from murd.imaging.contrasts import KNOWN_CONTRASTS
from murd.imaging.slices import Stack
from murd.learning.structural.cohort import TrainingScan
from murd.learning.structural.config import default_config
from murd.learning.structural.sampling import sampler_for
from murd.learning.structural.training import Cohort
from murd.store.blueprint import Blueprint


def test_dark_fluid_beside_bright_grey_matter_is_not_measured_as_white_matter():
    def measures(ventricle):
        labels = phantoms.tissue_labels(ventricle=ventricle)
        brain = voxels(phantoms.brain(levels=(0.2, 1.3, 1), scale=1, labels=labels))
        return in_units(measure_stack(Stack(brain, ndimage.binary_erosion(labels > 0, iterations=2), False), FLAIR))

    small, large = measures(0.1), measures(0.35)
    assert large["white_level"] == pytest.approx(0, abs=0.03)
    for name in ("contrast", "sharpness", "noise"):
        assert large[name] == pytest.approx(small[name], rel=0.04)


def test_training_recognises_and_simulates_it_and_a_manifest_keeps_it(monkeypatch, tmp_path):
    monkeypatch.setitem(KNOWN_CONTRASTS, FLAIR.name, FLAIR)
    t1w = voxels(phantoms.template_brain())[::2, ::2, ::2]
    flair = np.interp(t1w / np.percentile(t1w[t1w > 0], 85), [0.35, 0.7, 1], [0.2, 1.3, 1]) * (t1w > 0)
    scan = TrainingScan(nib.Nifti1Image(np.float32(flair), np.diag([2, 2, 2, 1])), "a")
    config = replace(default_config("anchored"), voxel_mm=2.0, batch=1)
    cohort = Cohort.prepare([scan], config.blueprint(), config, 0, tmp_path, False)
    manifest = {"kind": "harmonizer", "name": "new", **cohort.blueprint.manifest_entries("flair")}
    assert Blueprint.read(manifest).contrast == FLAIR
    batch = sampler_for(cohort.training, cohort.sites, config, 0).batch(0)
    assert all(np.isfinite(values).all() for values in batch.values())
