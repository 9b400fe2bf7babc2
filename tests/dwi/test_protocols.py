"""Sites whose b-values, shells, directions or voxels differ."""

import json
import os
from pathlib import Path

import fibres
import nibabel as nib
import numpy as np
import pytest
from dipy.data import get_fnames

import murd
from murd.dwi.acquisition.reading import read_diffusion
from murd.dwi.acquisition.shells import match_shells

TRUE_MD = 0.8e-3


def two_sites(folder, source, target):
    """One person on two scanners that differ only in their gradient tables."""
    for site, gradients in (("a", source), ("b", target)):
        fibres.write(folder / f"{site}.nii", fibres.signal(*gradients, noise=0), *gradients)
    (folder / "dwi.csv").write_text("path,site\na.nii,a\nb.nii,b\n")
    return folder / "dwi.csv"


def fit(table, method="mica", **options):
    return murd.dwi.fit(table, method=method, target="b", workers=1, **options)


def with_few_at_500(low=500):
    return np.repeat([0.0, low, 1000], [1, 6, 15]), np.vstack([np.zeros(3), fibres.icosahedron(), fibres.spiral(15)])


@pytest.mark.parametrize(("b", "method"), [(930, "mica"), (700, "sh-interp"), (1200, "linear-rish")])
def test_another_b_is_mapped_and_the_table_says_so(tmp_path, b, method):
    fitted = fit(two_sites(tmp_path, fibres.table(32, (b,)), fibres.table(32)), method)
    fitted.apply(tmp_path / "a.nii").save(tmp_path / "out.nii")
    assert set(np.loadtxt(tmp_path / "out.bval")) == {0, 1000}
    fa, md, _ = fibres.fit_tensors(tmp_path / "out.nii")
    np.testing.assert_allclose(md, TRUE_MD, rtol=0.005)
    assert fa.mean() == pytest.approx(fibres.fit_tensors(tmp_path / "b.nii")[0].mean(), rel=0.015)


def test_b_is_mapped_outside_the_mask_too(tmp_path):
    fitted = fit(two_sites(tmp_path, fibres.table(20, (700,)), fibres.table()))
    half = fibres.anatomy()[0] & (np.indices(fibres.SHAPE)[0] < 10)
    result = fitted.apply(tmp_path / "a.nii", mask=nib.Nifti1Image(half.astype(np.uint8), fibres.AFFINE))
    np.testing.assert_allclose(result.image.get_fdata(), nib.load(tmp_path / "b.nii").get_fdata(), atol=1)


def test_shore_reaches_1200_from_700_and_refuses_3000(tmp_path):
    fitted = fit(two_sites(tmp_path, fibres.table(30, (700,)), fibres.table(20, (1200,), 1)), "shore-interp")
    fitted.apply(tmp_path / "a.nii", directions="target").save(tmp_path / "out.nii")
    np.testing.assert_allclose(fibres.fit_tensors(tmp_path / "out.nii")[1], TRUE_MD, rtol=0.01)
    np.savetxt(tmp_path / "far.b", np.column_stack(fibres.table(20, (3000,))[::-1]))
    with pytest.raises(murd.MurdError, match="b = 3000, too far"):
        fitted.apply(tmp_path / "a.nii", directions=tmp_path / "far.b")


def test_a_fit_of_the_first_release_labels_its_output_with_the_b_that_it_reaches(tmp_path):
    # That release compared the two attenuations as they were, as this table's false b makes today's do.
    table = two_sites(tmp_path, fibres.table(20, (930,)), fibres.table())
    true_bval = (tmp_path / "a.bval").read_text()
    (tmp_path / "a.bval").write_text(true_bval.replace("930", "1000"))
    fit(table, folder=tmp_path / "fit")
    (tmp_path / "a.bval").write_text(true_bval)
    manifest = json.loads((tmp_path / "fit/model/model.json").read_text())
    protocol = manifest["sources"][0]["protocol"]
    manifest["sources"][0]["protocol"] = {name: protocol[name] for name in list(protocol)[:6]}
    (tmp_path / "fit/model/model.json").write_text(json.dumps(manifest))
    murd.dwi.load(tmp_path / "fit").apply(tmp_path / "a.nii").save(tmp_path / "out.nii")
    np.testing.assert_allclose(fibres.fit_tensors(tmp_path / "out.nii")[1], TRUE_MD, rtol=0.005)


@pytest.mark.parametrize(
    ("own", "wanted", "matches"),
    [
        ([700, 2000], [1200, 2100], {0: 0, 1: 1}),
        ([1000], [500, 1000, 3000], {0: 1}),
        ([700], [500, 1000, 3000], {0: 1}),
        ([700, 1000], [1000], {1: 0}),
        ([1000, 2000], [3000], {}),
        ([500, 1000], [1000, 1500], {1: 0}),
    ],
)
def test_shells_are_matched_one_to_one(own, wanted, matches):
    assert match_shells(own, wanted) == matches


def test_a_shell_of_one_site_is_left_out_with_a_warning_or_by_choice(tmp_path):
    table = two_sites(tmp_path, fibres.table(20, (1000, 2000, 3000)), fibres.table(20, (1000, 2000)))
    with pytest.warns(murd.MurdWarning, match="b = 3000 are left out"):
        result = fit(table).apply(tmp_path / "a.nii")
    np.testing.assert_allclose(result.image.get_fdata(), nib.load(tmp_path / "b.nii").get_fdata(), atol=0.1)
    assert set(fit(table, shells="0,2000").apply(tmp_path / "a.nii").gradients.bvals) == {0, 2000}
    assert set(fit(table, shells=[1000, 2000]).apply(tmp_path / "a.nii", shells=1000).gradients.bvals) == {0, 1000}
    with pytest.raises(murd.MurdError, match="b = 3000, but the scans share only: 1000, 2000"):
        fit(table, shells=3000)


def test_sites_that_share_no_shell_are_sent_to_the_methods_on_maps(tmp_path):
    table = two_sites(tmp_path, fibres.table(20, (2000,)), fibres.table())
    with pytest.raises(murd.MurdError, match="share no shell.*method on FA and MD"):
        fit(table)
    maps = fit(table, "global-scaling").apply(tmp_path / "a.nii").image.get_fdata()
    np.testing.assert_allclose(maps[fibres.anatomy()[0], 1], TRUE_MD, rtol=1e-3)


def test_a_shell_written_as_495_gives_the_tensor_that_500_does(tmp_path):
    for site, low in (("a", 495), ("b", 500)):
        gradients = with_few_at_500(low)
        fibres.write(tmp_path / f"{site}.nii", fibres.signal(*gradients, anisotropy=0.4, noise=0.04), *gradients)
    (tmp_path / "dwi.csv").write_text("path,site\na.nii,a\nb.nii,b\n")
    factors = fit(tmp_path / "dwi.csv", "global-scaling").pipeline.methods["a"].facts["factors"]
    assert factors == pytest.approx({"FA": 1, "MD": 1}, abs=0.005)


def test_fa_on_the_abcd_protocol_comes_from_all_low_shells(real_scans, tmp_path):
    tables = Path(os.environ["MURD_DATA"], "dwi/tables")
    bvals = np.loadtxt(tables / "abcd.bval")
    scan = fibres.uniform_tensor(bvals, np.loadtxt(tables / "abcd.bvec").T, fa=0.165, snr=25)
    found = read_diffusion(scan, scan.slicer[..., 0], tables / "abcd.bval", tables / "abcd.bvec")
    assert 0.165 < found.tensors[0].mean() < 0.21


def test_too_few_directions_pass_through_interpolation_or_are_refused(tmp_path):
    image, bval, bvec = get_fnames(name="small_101D")
    (tmp_path / "dwi.csv").write_text(f"path,site,bval,bvec\n{image},a,{bval},{bvec}\n{image},b,{bval},{bvec}")
    fitted = fit(tmp_path / "dwi.csv", "sh-interp")
    fitted.apply(image, bval=bval, bvec=bvec).save(tmp_path / "out.nii")
    before = read_diffusion(image, None, bval, bvec).tensors[0].mean()
    assert read_diffusion(tmp_path / "out.nii").tensors[0].mean() == pytest.approx(before, abs=0.02)
    np.savetxt(tmp_path / "low.b", np.column_stack(fibres.table(20, (310,))[::-1]))
    with pytest.raises(murd.MurdError, match="under six directions"):
        fitted.apply(image, bval=bval, bvec=bvec, directions=tmp_path / "low.b")


def test_a_scan_that_lowers_the_order_is_named(tmp_path):
    table = two_sites(tmp_path, fibres.table(32), fibres.table(32))
    fibres.write(tmp_path / "short.nii", fibres.signal(*fibres.table(20)), *fibres.table(20))
    table.write_text(table.read_text() + "short.nii,a\n")
    with pytest.warns(murd.MurdWarning, match="short.nii has fewer directions.* from 6 to 4"):
        fit(table)
    assert fit(table, order=2).pipeline.methods["a"].protocol.orders == [2]
    with pytest.raises(murd.MurdError, match="short.nii allow only 4"):
        fit(table, order=6)


@pytest.mark.parametrize("method", ["mica", "global-scaling"])
def test_any_method_resamples_and_a_fit_remembers_its_grid(tmp_path, method):
    table = two_sites(tmp_path, fibres.table(), fibres.table())
    for result in (
        fit(table, method).apply(tmp_path / "a.nii", grid=3),
        fit(table, method, grid=3).apply(tmp_path / "a.nii"),
    ):
        assert result.image.shape[:3] == (27, 32, 24) and result.image.header.get_zooms()[:3] == (3, 3, 3)
        result.save(tmp_path / "out.nii")
        md = fibres.fit_tensors(tmp_path / "out.nii")[1] if method == "mica" else result.image.dataobj[13, 16, 8:16, 1]
        np.testing.assert_allclose(md, TRUE_MD, rtol=0.02)


def test_a_map_is_resampled_without_the_background_bleeding_in(tmp_path):
    nib.Nifti1Image(np.float32(0.4 * fibres.anatomy()[0]), fibres.AFFINE).to_filename(tmp_path / "fa.nii")
    (tmp_path / "maps.csv").write_text("path,site\nfa.nii,a\nfa.nii,b\n")
    fine = fit(tmp_path / "maps.csv", "global-scaling").apply(tmp_path / "fa.nii", grid=2).image.get_fdata()
    assert fine.shape == (40, 48, 36)
    np.testing.assert_allclose(fine[fine > 0], 0.4, atol=1e-5)


def test_rd_gets_its_own_factor_and_never_that_of_md(tmp_path):
    for name, level in {"a_MD": 0.8, "b_MD": 0.72, "a_RD": 0.7, "b_RD": 0.56, "other": 1.1, "a_MK": 900}.items():
        nib.Nifti1Image(np.float32(level / 1000 * fibres.anatomy()[0]), fibres.AFFINE).to_filename(
            tmp_path / f"{name}.nii"
        )
    for kind in ("MD", "RD"):
        (tmp_path / f"{kind}.csv").write_text(f"path,site\na_{kind}.nii,a\nb_{kind}.nii,b\n")
    result = fit(tmp_path / "RD.csv", "global-scaling").apply(tmp_path / "a_RD.nii")
    assert result.image.get_fdata().max() == pytest.approx(0.56e-3)
    on_md = fit(tmp_path / "MD.csv", "global-scaling")
    for name, message in (("a_RD", "is RD, but the fit saw MD"), ("other", "as a map of AD"), ("a_MK", "map of MK")):
        with pytest.raises(murd.MurdError, match=message):
            on_md.apply(tmp_path / f"{name}.nii")


@pytest.mark.slow
def test_denoising_and_unringing_bring_a_scan_nearer_the_truth(tmp_path):
    gradients = fibres.table()
    fitted = fit(two_sites(tmp_path, gradients, gradients), "sh-interp")
    truth = fibres.signal(*gradients, noise=0)
    noisy = fibres.write(tmp_path / "noisy.nii", fibres.signal(*gradients, noise=0.04), *gradients)
    errors = [np.abs(fitted.apply(noisy, denoise=on).image.get_fdata() - truth).mean() for on in (False, True)]
    assert errors[1] < 0.7 * errors[0]
    # A bar whose edges lie on voxels, as a scanner's truncated k-space shows it.
    frequencies = np.fft.fftfreq(fibres.SHAPE[1])
    bar = np.fft.ifft(11 * np.sinc(11 * frequencies) * np.exp(-2j * np.pi * frequencies * 11.5)).real
    ringing = np.float32(
        (200 + 800 * bar)[None, :, None, None] * np.exp(-gradients[0] * TRUE_MD) * np.ones((20, 1, 18, 1))
    )
    rung = fibres.write(tmp_path / "rung.nii", ringing, *gradients)
    ripples = [fitted.apply(rung, unring=on).image.get_fdata()[10, 9:15, 9, 0].std() for on in (False, True)]
    assert ripples[1] < 0.75 * ripples[0]
