import json
from dataclasses import replace

import fibres
import numpy as np
import pytest
from dipy.reconst.dki import DiffusionKurtosisModel
from scipy import ndimage

import murd
from murd.dwi.acquisition.reading import read_diffusion
from murd.dwi.scoring.measures import mean_kurtosis, sharpness, truncated_error
from murd.dwi.shore import return_to_origin


def test_the_error_drops_its_largest_tenth():
    assert truncated_error(np.array([1.1] * 9 + [0.9] * 9 + [50, 60]), np.ones(20)) == pytest.approx(10)


def test_kurtosis_is_dipys_and_rtop_that_of_a_gaussian(tmp_path):
    gradients = fibres.table(30, (1000, 2500))
    pools = [fibres.signal(*gradients, diffusivity=one, noise=0) for one in (0.5, 1.4)]
    scan = read_diffusion(fibres.write(tmp_path / "two.nii", (pools[0] + pools[1]) / 2, *gradients))
    model = DiffusionKurtosisModel(scan.gradients.for_dipy(np.arange(1, 61)), fit_method="OLS")
    np.testing.assert_allclose(mean_kurtosis(scan)[:30], model.fit(scan.scan.data[scan.mask][:30]).mk(), rtol=0.02)
    free = read_diffusion(
        fibres.write(tmp_path / "one.nii", fibres.signal(*gradients, anisotropy=0, noise=0), *gradients)
    )
    expected = (4 * np.pi * 0.8e-3 / (4 * np.pi**2)) ** -1.5  # at DIPY's diffusion time
    np.testing.assert_allclose(return_to_origin(free.attenuation, free.gradients), expected, rtol=0.03)


def test_sharpness_sees_smoothing_and_not_scaling(cohort):
    maps = read_diffusion(cohort.parent / "a0.nii").maps
    rough = np.random.default_rng(0).random(maps.mask.shape)
    plain, scaled, smooth = (
        sharpness(replace(maps, values={"FA": v[maps.mask]}))
        for v in (rough, rough / 2, ndimage.gaussian_filter(rough, 2) - 0.5)
    )
    assert scaled == pytest.approx(plain) and smooth < 0.9 * plain


@pytest.mark.slow
def test_pairs_groups_and_folds(run, tmp_path):
    table = fibres.cohort(tmp_path, people=6)
    fibres.write(
        tmp_path / "again.nii", fibres.signal(*fibres.table(22, turn=1), anisotropy=1.001), *fibres.table(22, turn=1)
    )
    table.write_text(
        table.read_text().replace(",a,", ",<a>,").replace("sex\n", "sex,session\n") + "\nagain.nii,b,p0,extra,20,F,2"
    )
    murd.dwi.fit(table, method="mica", target="b", folder=tmp_path / "fit", workers=1)
    options = ["--model", tmp_path / "fit", "--split", "train,test", "--workers", "1"]
    assert run("dwi", "evaluate", table, tmp_path / "out", *options, "--folds", "2", "--permutations", "60")[0] == 0
    report = json.loads((tmp_path / "out/metrics.json").read_text())
    fa = report["pairs"]["FA error, %"]
    assert (
        report["subjects"] == 6 and fa["rescan"] < fa["after"] < 0.5 * fa["before"] and fa["p"] == pytest.approx(2 / 64)
    )
    assert report["pairs"]["MD error, %"]["before"] == pytest.approx(12, abs=0.3)
    assert "R2 (b = 1000) error, % in WM" in report["pairs"] and any("need two shells" in n for n in report["notes"])
    assert not any("flatters" in note for note in report["notes"])
    differing = report["groups"]["MD: white matter that differs by site, %"]
    assert differing["before"] > 90 > differing["after"]
    age = report["groups"]["FA: correlation with age"]
    assert age["after"] < age["before"] < 0 and "FA: Cohen's d, M − F" in report["groups"]
    assert "&lt;a&gt; to b" in (tmp_path / "out/report.html").read_text()
    assert (
        "5 of the source scans were fitted on"
        in run("dwi", "evaluate", table, tmp_path / "out", *options, "--permutations", "0")[1]
    )
