"""The statistics of two groups, and the profiles along their regions."""

import json
from pathlib import Path

import fibres
import nibabel as nib
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import murd
from murd.dwi.acquisition.scans import Masked
from murd.dwi.scoring.subjects import Subjects
from murd.dwi.scoring.tracts import Tract, regions_of
from murd.imaging.read import read_scan
from murd.tables.scans import ScanRecord

AGES = (20, 40, 60, 80, 25, 45, 55, 75)


def subjects(ages, sexes):
    rows = [ScanRecord(0, Path(), "", covariates={"age": str(a), "sex": s}) for a, s in zip(ages, sexes, strict=True)]
    return Subjects.of(rows[:4], rows[4:], Path("dwi.csv"))


def test_a_code_for_a_missing_value_is_no_age_and_no_sex():
    with pytest.warns(murd.MurdWarning, match="dwi.csv: these cells of age .* '999'"):
        found = subjects([*AGES[:7], 999], "FMFMFMF?")
    np.testing.assert_array_equal(found.ages, [*AGES[:7], np.nan])
    assert found.two_sexes == ["F", "M"]


def by_key(metrics):
    return {metric.key: value for metric, value in metrics.items()}


def test_effects_and_tests_are_those_worked_out_by_hand():
    group = subjects([20, 21, 22, 23, 60, 61, 62, 63], "FFmmFFMM")
    means = np.array([0.0, 2, 3, 5, 10, 12, 16, 18])
    found = by_key(group.biology("FA", means) | group.site_effects("FA", means) | group.balance())
    assert (found["fa.sex_d_source"], found["fa.sex_d_target"]) == pytest.approx((3 / 2**0.5, 6 / 2**0.5))
    assert found["fa.site_d"] == pytest.approx(-11.5 / np.sqrt((13 + 40) / 6))
    # Of the 70 ways to choose four of eight, two part the sites completely.
    assert (found["fa.site_p"], found["age.site_p"], found["sex.site_p"]) == pytest.approx((2 / 70, 2 / 70, 1))
    assert by_key(subjects([""] * 8, "FFFFMMMM").balance()) == pytest.approx({"sex.site_p": 2 / 70})
    assert subjects([""] * 8, "FFFFFFFF").biology("FA", means) == {}


def test_a_constant_location_has_no_correlation():
    r, p = subjects([*AGES[:7], ""], "F" * 8).age_correlations(np.column_stack([AGES, np.ones(8)]))
    assert r[0] == pytest.approx(1) and p[0] < 1e-6 and np.isnan([r[1], p[1]]).all()


def bar(length, degrees=0, gap=slice(0)):
    """A bar of 2 mm voxels whose value rises from 0 at the back to 1 at the front, in a head that is turned so far."""
    mask = np.ones((8, length, 8), bool)
    labels = np.zeros(mask.shape, int)
    labels[:2, :, :2] = 1
    labels[:, gap] = 0
    labels[7, 0, 7] = 2
    ramp = np.indices(mask.shape, np.float32)[1] / (length - 1)
    turn = Rotation.from_euler("z", degrees, degrees=True).as_matrix()
    scan = Masked(read_scan(nib.Nifti1Image(ramp, nib.affines.from_matvec(2 * turn))), mask)
    return regions_of(scan, labels[mask], ramp[mask][:, None], turn.T)


def test_locations_are_the_same_in_heads_of_other_sizes_and_angles():
    scans = [bar(21), bar(41, degrees=40), bar(21, degrees=-30, gap=slice(5, 9))]
    tract = Tract.of([regions[1] for regions in scans])
    assert tract.way == "posterior to anterior" and tract.millimetres == pytest.approx(np.arange(0, 41, 2), abs=1e-3)
    np.testing.assert_allclose(tract.profiles[..., 0], [np.linspace(0, 1, 21)] * 3, atol=0.03)
    assert Tract.of([bar(300)[1]]).profiles.shape == (1, 100, 1)
    assert Tract.of([regions[2] for regions in scans]).profiles.tolist() == [[[0]]] * 3  # a single voxel


@pytest.mark.slow
def test_an_effect_of_age_is_found_where_it_was_planted(tmp_path):
    """Anisotropy falls with age at the back of the head only. The source lowers it everywhere."""
    gradients = fibres.table(12)
    labels = np.zeros(fibres.SHAPE, np.uint8)
    labels[8:12, 4:20, 7:11] = 5
    is_back = np.arange(fibres.SHAPE[1])[:, None, None] < 12
    lines = ["path,site,age,sex,regions"]
    for number, age in enumerate(AGES):
        site, scanner = ("a", 0.7) if number < 4 else ("b", 1)
        own = 1 + 0.02 * (-1, 1, 1, -1)[number % 4]  # unrelated to age
        back, front = (fibres.signal(*gradients, anisotropy=scanner * a) for a in (1.1 - age / 400, own))
        # Each head lies elsewhere in the scanner.
        affine = fibres.AFFINE + np.pad([[0], [8 * number], [0]], [(0, 1), (3, 0)])
        fibres.write(tmp_path / f"{number}.nii", np.where(is_back, back, front), *gradients, affine)
        labels[10, 12, 13] = 9 * (number == 0)
        nib.Nifti1Image(labels, affine).to_filename(tmp_path / f"labels{number}.nii")
        lines.append(f"{number}.nii,{site},{age},{'FM'[number % 2]},labels{number}.nii")
    table = tmp_path / "dwi.csv"
    table.write_text("\n".join(lines))
    fits = [murd.dwi.fit(table, method=name, target="b", workers=1) for name in ("global-scaling", "sh-interp")]
    report = murd.dwi.evaluate(fits, table, folder=tmp_path / "out", permutations=5, workers=1)

    before, scaled, untouched = (one for one in report.profiles if one["map"] == "FA")
    assert (scaled["region"], scaled["model"], scaled["way"]) == (5, "global-scaling", "posterior to anterior")
    assert scaled["mm"][-1] == pytest.approx(60, abs=1)
    assert max(scaled["r"][:8]) < -0.9 and np.abs(scaled["r"][8:]).max() < 0.3
    np.testing.assert_allclose(untouched["r"], before["r"], atol=0.02)
    share = report.metrics["fa.age_share.region_5"]
    assert share["before"] == 0 and share["after"] == 50
    assert any("age is left out" in note and note.endswith(": 9.") for note in report.notes)
    assert (tmp_path / "out/maps/difference_FA_after_2.nii.gz").exists()

    site = report.metrics["fa.site_p"]
    assert site["before"] == site["models"]["sh-interp"]["after"] == pytest.approx(2 / 70) and site["after"] > 0.3
    assert {"fa.sex_d_source", "fa.sex_d_target", "md.sex_d_target.region_5"} <= set(report.metrics)
    means = {}
    for one in report.histograms:
        assert sum(one["percent"]) == pytest.approx(100)
        means[one["site"], one["model"]] = np.average(np.add(one["edges"][:-1], 0.01), weights=one["percent"])
    assert means["source", None] / means["target", None] == pytest.approx(0.72, abs=0.03)
    assert means["source", "global-scaling"] == pytest.approx(means["target", None], rel=0.02)
    saved = json.loads((tmp_path / "out/metrics.json").read_text(), parse_constant=pytest.fail)
    assert saved["profiles"][0]["r"] == before["r"] and len(saved["metrics"]) == len(saved["groups"])
    assert (tmp_path / "out/report.html").read_text().count("data:image/png") == 3
