"""A model of pipeline 3 learns a scanner from people who were scanned nowhere else."""

import nibabel as nib
import numpy as np
import phantoms
import pytest
from phantoms import voxels
from scipy import ndimage

import murd
from murd.harmonizer import pipeline_of
from murd.imaging.texture import LEARNED_NUMBERS

OLD = [phantoms.enhanced_brain(seed) for seed in range(3)]
NEW = [phantoms.brain(seed) for seed in range(3, 6)]


def error(result, goal):
    """Without any bias field. The goal's noise cannot be known, so the finest detail counts less."""
    truth = voxels(goal)
    inner = ndimage.binary_erosion(truth > 0, iterations=5)
    found = voxels(result)
    wanted, given = (ndimage.gaussian_filter(volume * inner, 8) + 1e-6 for volume in (truth, found))
    return ndimage.gaussian_filter(found * wanted / given - truth, 0.7)[inner].std()


@pytest.mark.slow
def test_references_of_other_people_undo_a_simulated_filter_that_earlier_styles_cannot_describe(model, real_scans):
    def enhanced(image):
        data = ndimage.convolve1d(voxels(image) ** 0.8, [-0.2, 0, 0, 1.4, 0, 0, -0.2], 0)
        return nib.Nifti1Image(np.maximum(data, 1) * (voxels(image) > 0), image.affine)

    *people, truth = [nib.load(row.path) for row in real_scans if row.split == "finetune"]
    errors = []
    for one in (murd.load("t1w@2"), model):
        old, new = (pipeline_of(one).style(reference=x) for x in (list(map(enhanced, people[:2])), people[2:]))
        errors.append(error(one.harmonize(enhanced(truth), source=old, to=new), truth))
    assert 20 * np.log10(errors[0] / errors[1]) > 2


@pytest.fixture(scope="module")
def tuned(model):
    with pytest.warns(murd.MurdWarning, match="'lone' has one scan"):
        return model.finetune({"old": OLD, "new": NEW, "lone": phantoms.soft_brain(7)}, steps=20, progress=False)


@pytest.mark.slow
def test_fine_tuning_without_pairs_does_as_well_as_guidance(model, tuned):
    scan, goal = phantoms.enhanced_brain(9), phantoms.brain(9)
    old, new = (model.style(reference=scans) for scans in (OLD, NEW))
    guided, fitted = model.harmonize(scan, source=old, to=new), tuned.harmonize(scan, source="old", to="new")
    assert error(fitted, goal) < 1.03 * error(guided, goal) < error(scan, goal)


@pytest.mark.slow
def test_one_scan_gives_its_site_its_contrast(tuned):
    result = tuned.harmonize(phantoms.brain(20), to="lone")
    assert phantoms.grey_to_white(result, phantoms.tissue_labels(20)) == pytest.approx(0.79, abs=0.04)


@pytest.mark.slow
def test_old_sites_stay_put(model, tuned):
    for site in model.sites:
        before, after = (voxels(one.harmonize(phantoms.head(), to=site)) for one in (model, tuned))
        assert 0 < np.abs(after - before)[before > 300].mean() < 5


@pytest.mark.slow
def test_a_study_takes_what_was_learned_of_the_sites_that_the_model_knows(tuned, tmp_path):
    for site, scans in (("old", OLD), ("other", NEW)):
        (tmp_path / "in" / site).mkdir(parents=True)
        for number, scan in enumerate(scans):
            nib.save(scan, tmp_path / "in" / site / f"{number}.nii")
    murd.harmonize_study(tmp_path / "in", tmp_path / "out", model=tuned, source="site", to="new", workers=1)
    known, unknown = (murd.Style.load(tmp_path / f"out/styles/fit-1/{site}.json") for site in ("old", "other"))
    learned = pipeline_of(tuned).style("old").vector[LEARNED_NUMBERS]
    assert any(learned) and known.vector[LEARNED_NUMBERS] == pytest.approx(learned)
    assert not any(unknown.vector[LEARNED_NUMBERS])
