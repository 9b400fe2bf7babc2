import json
import shutil

import fibres
import nibabel as nib
import numpy as np
import pytest

import murd
from murd.classical.combat.model import Combat
from murd.dwi.preparation.template import Template
from murd.dwi.scoring.measures import angle


def fit(table, method, **options):
    return murd.dwi.fit(table, **{"method": method, "source": "a", "target": "b", "workers": 1} | options)


@pytest.mark.parametrize(
    ("method", "least"),
    [
        pytest.param("linear-rish", 0.7, marks=pytest.mark.slow),
        ("mica", 0.5),
        ("global-scaling", 0.7),
        pytest.param("adaptive-rish", 0.7, marks=pytest.mark.slow),
        pytest.param("moments", 0.7, marks=pytest.mark.slow),
        pytest.param("voxel-scaling", 0.7, marks=pytest.mark.slow),
        pytest.param("combat", 0.5, marks=pytest.mark.slow),
    ],
)
def test_a_saved_fit_carries_a_new_person_to_the_target(cohort, run, tmp_path, method, least):
    scan, out = cohort.parent / "a2.nii", tmp_path / "out.nii"
    assert run("dwi", "fit", cohort, tmp_path / "fit", "--method", method, "--target", "b", "--workers", "1")[0] == 0
    assert run("dwi", "apply", tmp_path / "fit", scan, out)[0] == 0
    assert fibres.share_removed(cohort.parent, out) > least
    assert np.array_equal(nib.load(out).affine, fibres.AFFINE) and nib.load(out).get_fdata().min() >= 0
    if out.with_suffix(".bval").exists():
        assert angle(fibres.fit_tensors(out)[2], fibres.fit_tensors(scan)[2]) < 1


@pytest.mark.slow
def test_a_site_fitted_to_itself_stays_and_few_scans_are_warned_of(cohort, tmp_path):
    with pytest.warns(murd.MurdWarning, match="2 scan.*about 16"):
        fitted = fit(cohort, "linear-rish", target="a")
    fitted.apply(cohort.parent / "a2.nii").save(tmp_path / "out.nii")
    assert (
        np.abs(fibres.fit_tensors(tmp_path / "out.nii")[0] - fibres.fit_tensors(cohort.parent / "a2.nii")[0]).max()
        < 0.005
    )


def test_scale_maps_stay_tame_where_the_brain_ends():
    inside = fibres.anatomy()[0]
    below = np.where(inside, 1.0, 1e-9)[..., None]
    ratio = Template({}, inside, fibres.AFFINE).ratio(np.full_like(below, 1.2), below, inside * 1.0)
    np.testing.assert_allclose(ratio, 1.2, rtol=1e-3)


@pytest.mark.parametrize("method", ["sh-interp", "shore-interp"])
def test_interpolation_predicts_other_directions_on_a_finer_grid(tmp_path, method):
    fitted = fit(fibres.cohort(tmp_path, 2, (1000, 2000)), method)
    bvals, directions = fibres.table(30, (1000, 2000), 2)
    truth = fibres.signal(bvals, directions, 1, 0.8 * 0.99, 1.12, noise=0)
    wanted = fibres.write(tmp_path / "wanted.nii", truth, bvals, directions).with_suffix(".bvec")
    same = fitted.apply(tmp_path / "a1.nii", directions=wanted).image.get_fdata()
    assert np.abs(same - truth)[truth > 0].mean() < 8
    fine = fitted.apply(tmp_path / "a1.nii", directions="target", grid=2)
    assert fine.image.shape == (40, 48, 36, 45) and len(fine.gradients.bvals) == 45
    np.testing.assert_allclose(fine.image.affine @ [0.5, 0.5, 0.5, 1], [0, 0, 0, 1], atol=1e-4)


def test_fa_maps_of_three_sites_go_through_one_reference(tmp_path):
    mask, share = fibres.anatomy()
    for site, gain in (("a", 0.5), ("b", 1.0), ("c", 0.8)):
        nib.Nifti1Image(np.float32(0.7 * gain * share * mask), fibres.AFFINE).to_filename(tmp_path / f"{site}.nii")
    (tmp_path / "maps.csv").write_text("path,site\na.nii,a\nb.nii,b\nc.nii,c\n")
    fitted = fit(tmp_path / "maps.csv", "global-scaling", source=None)
    for site in "ac":
        result = fitted.apply(tmp_path / f"{site}.nii", site=site).image.get_fdata()
        np.testing.assert_allclose(result, 0.7 * share * mask, atol=1e-5)
    assert fitted.apply(tmp_path / "b.nii", site="a").image.get_fdata().max() == 1
    with pytest.raises(murd.MurdError, match="sources a, c. Say which"):
        fitted.apply(tmp_path / "a.nii")
    with pytest.raises(murd.MurdError, match="is a map, but this method works on the 4D signal"):
        fit(tmp_path / "maps.csv", "mica")


@pytest.mark.slow
def test_combat_as_a_line_is_combat_and_asks_for_kept_covariates(cohort):
    rng, sites = np.random.default_rng(0), ["a"] * 6 + ["b"] * 6
    data, age = rng.normal(size=(12, 5)) * np.repeat([1, 3], 6)[:, None], rng.normal(size=(12, 1))
    fitted = Combat.fit(data, sites, age, "b")
    gain, offset, slope = fitted.as_line("a")
    np.testing.assert_allclose(gain * data[:6] + offset + slope * age[:6], fitted.apply(data, sites, age)[:6])
    kept = fit(cohort, "combat", keep="age", split="train,test")
    assert kept.apply(cohort.parent / "a2.nii", covariates={"Age": 40}).image.shape == (*fibres.SHAPE, 2)
    with pytest.raises(murd.MurdError, match="keeps age"):
        kept.apply(cohort.parent / "a2.nii")
    with pytest.raises(murd.MurdError, match="the age 480 lies far outside the fitted 20 to 40"):
        kept.apply(cohort.parent / "a2.nii", covariates={"age": 480})


def test_mistakes_are_named_and_nothing_is_overwritten(cohort, run, tmp_path):
    fitted = fit(cohort, "mica", folder=tmp_path / "fit")
    other = fibres.write(tmp_path / "high.nii", fibres.signal(*fibres.table(20, (2000,))), *fibres.table(20, (2000,)))
    for words, message in [
        (["apply", tmp_path / "fit", other, tmp_path / "o.nii"], "shell at b = 2000, which the fit never saw"),
        (["apply", tmp_path / "fit", cohort.parent / "a0.nii", cohort.parent / "a0.nii.gz"], "overwrite the input"),
        (
            ["apply", tmp_path / "fit", cohort.parent / "a0.nii", tmp_path / "o.nii", "--directions", "target"],
            "keeps a scan's",
        ),
        (["apply", tmp_path / "none", other, tmp_path / "o.nii"], "does not exist"),
        (["fit", cohort, tmp_path / "fit", "--method", "moments", "--target", "b"], "not an empty folder"),
        (["fit", cohort, tmp_path / "x", "--method", "rish", "--target", "b"], "Unknown method"),
        (["fit", cohort, tmp_path / "x", "--method", "mica", "--target", "z"], "Unknown site 'z'"),
    ]:
        status, _, error = run("dwi", *words)
        assert status == 2 and message in error
    shutil.copy(cohort.parent / "a0.nii", tmp_path)
    assert fitted.apply(tmp_path / "a0.nii", bval=cohort.parent / "a0.bval", bvec=cohort.parent / "a0.bvec").gradients
    manifest = tmp_path / "fit/model/model.json"
    assert {file.suffix for file in manifest.parent.iterdir()} == {".json", ".safetensors"}
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"format_version": 9}))
    with pytest.raises(murd.MurdError, match="Upgrade"):
        murd.dwi.load(tmp_path / "fit")
