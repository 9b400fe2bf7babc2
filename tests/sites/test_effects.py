"""Site corrections, on simulated numbers and simulated brains."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import phantoms
import pytest

from murd import MurdError, MurdWarning
from murd._utils.workers import Pool
from murd.classical.combat.shifts import Baseline, Sample
from murd.harmonizer import pipeline_of
from murd.inference.curve import PERCENTILES, Curve
from murd.sites import effects
from murd.sites.effects import FitOptions, SiteCorrection, add_sites, fit_sites, rows_to_fit
from murd.tables.scans import ScanRecord

SHAPE = (40, 44, 36)


def sample(sites, covariate=None, subjects=None):
    covariates = np.empty((len(sites), 0)) if covariate is None else np.array(covariate, float)[:, None]
    return Sample(sites, subjects or [str(n) for n in range(len(sites))], covariates)


def test_a_covariate_that_differs_between_sites_is_not_taken_for_the_scanner():
    rng = np.random.default_rng(0)
    ages = np.concatenate([rng.uniform(20, 50, 40), rng.uniform(40, 80, 10), rng.uniform(60, 90, 10)])
    sites = ["a"] * 40 + ["b"] * 10 + ["c"] * 10
    data = 0.1 * ages[:, None] + np.repeat([0, 2, -1], [40, 10, 10])[:, None] + rng.normal(0, 0.1, (60, 5))
    baseline, levels = Baseline.fit(data[:50], sample(sites[:50], ages[:50]))
    later = baseline.levels(data[50:], sample(sites[50:], ages[50:]))
    np.testing.assert_allclose(levels["b"] - levels["a"], 2, atol=0.15)
    np.testing.assert_allclose(later["c"] - levels["a"], -1, atol=0.2)
    np.testing.assert_allclose(baseline.middle - levels["a"], 1, atol=0.1, err_msg="the larger site counts no more")


def test_a_small_site_is_shrunk_and_a_large_one_hardly():
    data = np.random.default_rng(0).normal(size=(200, 30))
    baseline, _ = Baseline.fit(data, sample(["a"] * 200))
    gaps = {}
    for count in (1, 3, 100):
        site = np.tile(baseline.middle + 0.8 * baseline.spread, (count, 1))
        gaps[count] = np.mean((baseline.levels(site, sample(["b"] * count))["b"] - baseline.middle) / baseline.spread)
    # With a prior variance of 0.8², the posterior mean is 0.8 × 0.64 n / (0.64 n + 1). One person explains it all.
    assert gaps == pytest.approx({1: 0, 3: 0.526, 100: 0.788}, abs=1e-3)


def test_a_persons_many_visits_count_once_and_travellers_show_the_scanner():
    rng = np.random.default_rng(0)
    people = rng.normal(size=(16, 8))
    people[0] += 4
    who = [0] * 20 + list(range(1, 16))
    data = people[who] + rng.normal(0, 0.02, (35, 8))
    baseline, _ = Baseline.fit(data, sample(["a"] * 35, subjects=list(map(str, who))))
    np.testing.assert_allclose(baseline.middle, people.mean(0), atol=0.05)

    data = np.concatenate([people[:4], people[:4] + 0.3]) + rng.normal(0, 0.01, (8, 8))
    _, levels = Baseline.fit(data, sample(list("aaaabbbb"), subjects=list("01230123")))
    np.testing.assert_allclose(levels["b"] - levels["a"], 0.3, atol=0.03)


def test_a_curve_meets_its_goals_where_it_can_and_is_never_steep():
    quantiles = np.linspace(0.2, 1.05, len(PERCENTILES))
    gentle = Curve.between(quantiles, quantiles**1.15)
    np.testing.assert_allclose(gentle.apply(quantiles[None])[0], quantiles**1.15, atol=1e-4)
    np.testing.assert_allclose(gentle.apply(quantiles[None], 0.5)[0], (quantiles + quantiles**1.15) / 2, atol=1e-4)
    rng = np.random.default_rng(0)
    ramp = np.linspace(0, 3, 301)
    for _ in range(20):
        curve = Curve.between(quantiles + rng.normal(0, 0.1, len(quantiles)), rng.uniform(0, 2, len(quantiles)))
        toned = curve.apply(ramp[None])[0]
        assert curve.is_bounded() and toned[0] == 0 and 0.7 < np.min(np.diff(toned) / 0.01) < 1.41
        assert np.max(np.diff(toned) / 0.01) < 1.41


def records(*cells):
    return [
        ScanRecord(n + 2, Path(f"{n}.nii"), site, covariates={"age": age, "group": group})
        for n, (site, age, group) in enumerate(cell.split(",") for cell in cells)
    ]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"keep": ("weight",)}, "gives no 'weight'.*age, group"),
        ({"keep": ("group",)}, "group is confounded with site"),
        ({"keep": ("age",)}, "line 3 has no age"),
        ({"fit_on": "control"}, "column=value"),
        ({"fit_on": "group=healthy"}, "no row with group=healthy. It has: control, patient"),
        ({"fit_on": "group=control"}, "no scan with group=control at b"),
    ],
)
def test_mistakes_in_the_design_are_found_without_reading_a_scan(options, message):
    rows = records("a,30,control", "a,,control", "a,41,control", "b,35,patient", "b,52,patient")
    with pytest.raises(MurdError, match=message):
        rows_to_fit(rows, FitOptions(**options), table="scans.csv")


def test_a_few_scans_without_a_covariate_are_left_out_and_the_fitted_group_may_be_kept():
    rows = records("a,,control", "a,,patient", *(f"{'ab'[n % 2]},{20 + n},control" for n in range(20)))
    with pytest.warns(MurdWarning, match=r"left out of its fit: 0.nii \(no age\)\.$"):
        chosen = rows_to_fit(rows, FitOptions(keep=("age", "group"), fit_on="group=Control"), table="scans.csv")
    assert chosen == rows[2:]


SCATTER = {"t1w@2": 15, "t1w@3": 20}  # version 3 also matches spectra, which three small phantoms give only roughly


@pytest.fixture(scope="module", params=SCATTER)
def pipeline(request):
    return pipeline_of(request.param)


@pytest.fixture(scope="module")
def rows(tmp_path_factory):
    """Three people, on each of three simulated scanners."""
    folder = tmp_path_factory.mktemp("scanners")
    scanners = {"a": {}, "b": {"levels": (0.3, 0.76, 1), "blur": 0.75}, "c": {"levels": (0.15, 0.63, 1)}}
    found = []
    for site, look in scanners.items():
        for seed in range(3):
            found.append(ScanRecord(len(found) + 2, folder / f"{site}{seed}.nii", site))
            phantoms.brain(seed, labels=phantoms.tissue_labels(seed, SHAPE), **look).to_filename(found[-1].path)
    return found


@pytest.fixture(scope="module")
def fit(pipeline, rows):
    return fit_sites(pipeline, rows[:6], Pool(1), FitOptions(), table="scans.csv")


def deciles(pipeline, fit, row):
    corrected = pipeline.preprocess(row.path)
    return np.percentile(fit.redraw(pipeline, corrected, row.site)[corrected.mask], range(20, 100, 10))


def test_sites_meet_in_their_middle_and_a_new_one_joins_without_moving_them(pipeline, rows, fit):
    wider = add_sites(pipeline, fit, rows, Pool(1), table="scans.csv")
    assert wider.target == fit.target and {site: wider.sites[site] for site in "ab"} == fit.sites
    a, b, c = (deciles(pipeline, wider, row) for row in rows[::3])
    assert np.abs([a - b, a - c]).max() < SCATTER[pipeline.label], "their grey matter differed by 50 and more"
    assert 690 < a[1] < 790, "grey matter lies between the two sites'"
    plain = replace(fit, sites={site: replace(found, curve=None) for site, found in fit.sites.items()})
    assert np.abs(deciles(pipeline, plain, rows[0]) - deciles(pipeline, plain, rows[3])).mean() > np.abs(a - b).mean()


def test_the_site_of_the_targets_own_scanner_keeps_its_tone_and_the_others_come_to_it(rows):
    pipeline = pipeline_of("t1w")
    target = pipeline.style(reference=[row.path for row in rows[:3]])
    sites = fit_sites(pipeline, rows[:6], Pool(1), FitOptions(target=target), table="scans.csv").sites
    own, other = (np.abs(np.subtract(sites[site].curve.levels, sites[site].curve.knots)).max() for site in "ab")
    assert own < 0.001 and other > 0.005


def test_scans_that_are_not_translated_for_the_fit_are_predicted(pipeline, rows, fit, monkeypatch):
    monkeypatch.setattr(effects, "_MOST_TRANSLATED", 1)
    quick = fit_sites(pipeline, rows[:6], Pool(1), FitOptions(), table="scans.csv")
    predicted, measured = (deciles(pipeline, one, rows[1]) for one in (quick, fit))
    np.testing.assert_allclose(predicted, measured, atol=SCATTER[pipeline.label])


def test_a_curve_that_ruins_the_edges_is_left_out(pipeline, rows, fit):
    style = fit.sites["a"].style
    stairs = Curve((0, 0.5, 0.51, 0.7, 0.71, 1), (0, 0.01, 0.5, 0.5, 0.1, 0.1))
    corrected = pipeline.preprocess(rows[0].path)
    with pytest.warns(MurdWarning, match="did not keep the scan's edges.*left out"):
        result = replace(fit, sites={"a": SiteCorrection(style, stairs)}).redraw(pipeline, corrected, "a")
    np.testing.assert_array_equal(result, pipeline.translate(corrected, fit.target, source=style))


def test_a_broken_scan_and_one_of_another_contrast_do_not_shape_their_site(pipeline, rows, fit, tmp_path):
    phantoms.t2_brain(labels=phantoms.tissue_labels(0, SHAPE)).to_filename(tmp_path / "t2.nii")
    (tmp_path / "cut.nii").write_bytes(rows[0].path.read_bytes()[:9000])
    bad = [ScanRecord(9, tmp_path / name, "a") for name in ("t2.nii", "cut.nii")]
    with pytest.warns(MurdWarning, match="(t2|cut).nii is left out of the style of a") as caught:
        again = fit_sites(pipeline, [*bad, *rows[:6]], Pool(1), FitOptions(curves=False), table="scans.csv")
    assert len(caught) == 2 and again.sites["a"].style == fit.sites["a"].style
