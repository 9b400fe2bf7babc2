import nibabel as nib
import numpy as np
import phantoms
import pytest
from skimage.exposure import match_histograms

from murd.classical import match_histogram, nyul, profile, white_stripe

RNG = np.random.default_rng(0)


def tissues(grey, white, spread):
    return np.concatenate([RNG.normal(grey, spread, 60_000), RNG.normal(white, spread, 40_000)])


SOURCE, TARGET = tissues(60, 100, 6), tissues(0.8, 1, 0.03)


def test_histogram_matching_agrees_with_scikit_image():
    assert np.abs(match_histogram(SOURCE, profile(TARGET)) - match_histograms(SOURCE, TARGET)).mean() < 0.001


def test_nyul_matches_the_deciles_and_is_linear_between_them():
    result, deciles = nyul(SOURCE, profile(TARGET)), np.arange(10, 100, 10)
    np.testing.assert_allclose(np.percentile(result, deciles), np.percentile(TARGET, deciles), atol=1e-4)
    between = (np.percentile(SOURCE, 60) < SOURCE) & (np.percentile(SOURCE, 70) > SOURCE)
    assert np.corrcoef(SOURCE[between], result[between])[0, 1] == pytest.approx(1)


@pytest.mark.parametrize(("sign", "peak", "goal"), [(-1, 100, 1.0), (1, 60, 0.8)])
def test_whitestripe_is_linear_and_aligns_the_white_matter_peak(sign, peak, goal):
    line = np.polynomial.Polynomial.fit(SOURCE, white_stripe(SOURCE, profile(TARGET), fluid_sign=sign), 2).convert()
    assert line(peak) == pytest.approx(goal, abs=0.01)
    assert line.coef[1:] == pytest.approx([0.03 / 6, 0], abs=5e-4)


@pytest.mark.parametrize("method", ["histogram", "nyul", "whitestripe"])
def test_each_method_runs_from_the_command_line_by_site_and_by_reference(run, scan_file, two_sites, tmp_path, method):
    labels = phantoms.tissue_labels()
    for flags, level in ((["--to", "siemens-3t"], 1000), (["--reference", two_sites.parent / "3.nii.gz"], 80)):
        assert run("harmonize", scan_file, tmp_path / "out.nii", "--method", method, *flags)[0] == 0
        result = nib.load(tmp_path / "out.nii")
        assert phantoms.tissue_level(result, labels, phantoms.WHITE) == pytest.approx(level, rel=0.06)
        np.testing.assert_array_equal(phantoms.voxels(result) > 0, labels > 0)
    assert phantoms.grey_to_white(result, labels) > 0.74  # from 0.68, towards the reference's 0.79


def test_an_unknown_method_lists_the_known_ones(run, scan_file, tmp_path):
    status, _, err = run("harmonize", scan_file, tmp_path / "out.nii", "--to", "siemens-3t", "--method", "combat")
    assert status == 2 and "murd, spectrum, histogram, nyul, whitestripe" in err
