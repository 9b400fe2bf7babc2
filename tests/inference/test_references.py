"""One bad scan spoils no other."""

import nibabel as nib
import numpy as np
import phantoms
import pytest

import murd
from murd.inference.inspection.findings import with_odd_contrasts

GOOD = [phantoms.brain(1), phantoms.brain(2)]
BAD = {
    "T2w": phantoms.t2_brain(3),
    "label map": nib.Nifti1Image(phantoms.tissue_labels(3).astype(np.uint8), np.eye(4)),
    "outside what": phantoms.brain(3, noise=0),
}


@pytest.mark.parametrize("cause", BAD)
def test_a_bad_reference_is_left_out_and_named(model, cause):
    with pytest.warns(murd.MurdWarning, match=f"Reference 2 .* is left out of the style.*{cause}"):
        style = model.style(reference=[GOOD[0], BAD[cause], GOOD[1]])
    assert style == model.style(reference=GOOD)


def test_with_none_left_out_the_style_is_the_mean_of_the_scans(model):
    singles = [model.style(reference=scan).vector for scan in GOOD]
    assert model.style(reference=GOOD).vector == pytest.approx(np.mean(singles, 0))


def test_a_lone_reference_of_another_contrast_is_refused(model):
    with pytest.raises(murd.MurdError, match="No reference can lend its style.*looks T2w"):
        model.harmonize(GOOD[0], reference=BAD["T2w"])


@pytest.mark.parametrize("method", ["murd", "histogram"])
def test_references_on_very_different_scales_get_a_warning(model, method):
    references = [phantoms.brain(1, scale=80), phantoms.brain(2, scale=4000)]
    with pytest.warns(murd.MurdWarning, match=r"White matter lies between \d\d\.\d+ and \d{4} in the references"):
        model.harmonize(GOOD[0], reference=references, method=method)


def test_a_scan_of_an_unusual_contrast_has_a_problem_and_one_of_unknown_contrast_has_none():
    problems = with_odd_contrasts([[], [], [], []], ["t1w", "flair", None, "t1w"])
    assert problems == [[], ["It looks FLAIR, and most of the others T1w."], [], []]


@pytest.mark.parametrize("cause", BAD)
def test_a_sites_style_leaves_out_a_bad_scan_and_names_it(model, tmp_path, cause):
    (tmp_path / "scans" / "site").mkdir(parents=True)
    for name, scan in zip("abc", [*GOOD, BAD[cause]], strict=True):
        scan.to_filename(tmp_path / "scans" / "site" / f"{name}.nii")
    with pytest.warns(murd.MurdWarning) as caught:
        murd.harmonize_study(tmp_path / "scans", tmp_path / "out", to="philips-3t", source="site", workers=1)
    assert any("c.nii is left out of the style of site" in str(w.message) and cause in str(w.message) for w in caught)
    (saved,) = (tmp_path / "out" / "styles" / "fit-1").glob("*.json")
    assert murd.Style.load(saved).vector == pytest.approx(model.style(reference=GOOD).vector)
