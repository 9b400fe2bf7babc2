"""FLAIR, whose fluid and grey matter lie on different sides of white matter, is served by its record."""

from dataclasses import replace

import numpy as np
import phantoms
import pytest
from phantoms import voxels
from scipy import ndimage

from murd.imaging.appearance import in_units, measure_stack
from murd.imaging.contrasts import FLAIR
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


@pytest.mark.parametrize("architecture", ["compact", "anchored", "spectral"])
def test_training_recognises_and_simulates_it_and_a_manifest_keeps_it(architecture, tmp_path):
    config = replace(default_config(architecture), voxel_mm=2.0, batch=1, site_batch=1)
    cohort = Cohort.prepare([TrainingScan(phantoms.flair_brain(), "a")], config.blueprint(), config, 0, tmp_path, False)
    blueprint = Blueprint.read({"kind": "harmonizer", "name": "new", **cohort.blueprint.manifest_entries("flair")})
    assert (blueprint.contrast, blueprint.tissue_model) == (FLAIR, "tissues@2")
    batch = sampler_for(cohort.training, cohort.sites, config, 0).batch(0)
    assert all(np.isfinite(values).all() for values in batch.values())


def test_for_the_runs_and_models_of_earlier_releases_it_is_t1w_or_t2w(tmp_path):
    config = replace(default_config("compact"), voxel_mm=2.0)
    scans = [TrainingScan(phantoms.flair_brain(), "a")]
    cohort = Cohort.prepare(scans, config.blueprint(), config, 0, tmp_path, False, by_intensity=True)
    assert (cohort.looks, cohort.blueprint.tissue_model) == ("flair", "tissues@1")
    assert cohort.blueprint.contrast.name in ("t1w", "t2w")
