"""Splines, subject effects, logarithms, DataFrames and the report. All data is simulated."""

import json
import pickle
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.interpolate import make_smoothing_spline
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, cross_validate
from sklearn.pipeline import make_pipeline

import murd
from murd.tables.splines import spline_basis, spline_roughness

MEASURES = [f"m{n}" for n in range(8)]


def table(values, **known):
    return pd.DataFrame(known).join(pd.DataFrame(values, columns=MEASURES))


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    site = np.arange(120) % 3
    age = rng.uniform(20, 80, 120)
    noise = rng.normal(0, 0.1, (120, 8)) * np.array([1, 2, 0.5])[site, None]
    values = 4 - 0.01 * age[:, None] + rng.normal(0, 0.3, (3, 8))[site] + noise
    return table(values, site=np.array(list("abc"))[site], age=age, person=[f"p{n // 2}" for n in range(120)])


def test_a_spline_recovers_a_lifespan_curve_where_a_line_does_not():
    rng = np.random.default_rng(0)
    site = np.repeat(range(4), 150)
    age = rng.uniform(*np.array([[3, 25], [12, 50], [35, 72], [55, 90]])[site].T)
    truth = (2.5 + 1.5 * np.exp(-age / 12) - 0.0001 * age**2)[:, None] + rng.normal(0, 0.05, (600, 8))
    offsets = rng.normal(0, 0.2, (4, 8))
    lifespan = table(truth + (offsets - offsets.mean(0))[site], site=site, age=age)
    linear, smooth = (murd.combat(lifespan, **{how: "age"}).apply(lifespan)[MEASURES] for how in ("keep", "smooth"))
    assert np.std(smooth.values - truth) < 0.015 and np.std(linear.values - truth) > 0.06


def test_a_spline_is_straight_where_the_data_is_and_beyond_its_knots(frame):
    fit = murd.combat(frame, smooth="age")
    linear = murd.combat(frame, keep="age").apply(frame)
    assert np.std((fit.apply(frame)[MEASURES] - linear[MEASURES]).values) < 0.01
    with pytest.warns(murd.MurdWarning, match="3 row.*outside the fitted"):
        beyond = fit.apply(frame.iloc[[1, 1, 1]].assign(age=[85, 95, 105]))
    np.testing.assert_allclose(np.diff(beyond[MEASURES], 2, axis=0), 0, atol=1e-12)


def test_the_penalized_spline_is_scipys_smoothing_spline():
    knots = np.array([0, 0.1, 0.15, 0.4, 0.5, 0.8, 1])
    heights = np.sin(6 * knots)
    design = np.column_stack([np.ones(7), spline_basis(knots, knots)])
    solution = np.linalg.solve(design.T @ design + 0.01 * np.pad(spline_roughness(knots), (1, 0)), design.T @ heights)
    np.testing.assert_allclose(design @ solution, make_smoothing_spline(knots, heights, lam=0.01)(knots))


def visits(rng):
    """People who stay at site a, and larger people who move from a to b. Also the measures without site effects."""
    person = np.repeat(range(60), 3)
    site = ((person >= 30) & (np.arange(180) % 3 > 0)).astype(int)
    age = rng.uniform(50, 80, 60)[person] + np.arange(180) % 3
    own = rng.normal(0, 0.3, (60, 8)) + 0.4 * (np.arange(60) >= 30)[:, None]
    truth = 5 - 0.02 * age[:, None] + own[person] + rng.normal(0, 0.05, (180, 8))
    shifted = truth + site[:, None] * rng.normal(0.2, 0.1, 8)
    return table(shifted, site=np.array(["a", "b"])[site], age=age, person=[f"p{n}" for n in person]), truth


def test_the_subject_effect_is_that_of_statsmodels():
    frame, _ = visits(np.random.default_rng(0))
    frame.loc[[0, 5, 100, 101], "m0"] = np.nan
    fit = murd.combat(frame, keep="age", subject="person", features="m0", reference="a").combat
    mixed = smf.mixedlm("m0 ~ site + age", frame.dropna(), groups="person").fit()
    assert fit.subject_ratio[0] == pytest.approx(mixed.cov_re.iloc[0, 0] / mixed.scale, rel=0.06)  # half a grid step
    assert fit.spread[0] == pytest.approx(mixed.scale**0.5, rel=0.03)
    assert fit.shift[1, 0] * fit.spread[0] == pytest.approx(mixed.params["site[T.b]"], abs=1e-3)
    assert fit.effects[0, 0] == pytest.approx(mixed.params["age"], abs=3e-4)


def test_a_subject_effect_tells_people_from_scanners_also_in_new_people():
    both, truth = visits(np.random.default_rng(0))
    new = (both.index // 3) % 2 == 1
    errors = [
        murd.combat(both[~new], keep="age", reference="a", subject=subject).apply(both[new])[MEASURES] - truth[new]
        for subject in (None, "person")
    ]
    plain, longitudinal = (np.sqrt(np.mean(error[both.site[new] == "b"].values ** 2)) for error in errors)
    assert longitudinal < 0.05 and plain > 0.2  # a scan's own noise is 0.05


def test_a_noisy_scanner_is_brought_to_the_quiet_ones_noise():
    rng = np.random.default_rng(0)
    person = np.repeat(range(200), 4)
    noisy = np.arange(800) % 4 == 0
    truth = 5 + rng.normal(0, 0.3, (200, 8))[person]
    values = truth + rng.normal(0, np.where(noisy, 0.3, 0.05)[:, None], (800, 8))
    frame = table(values, site=np.where(noisy, "noisy", "quiet"), person=person)
    result = murd.combat(frame, subject="person", reference="quiet").apply(frame)[MEASURES].values
    assert np.std((result - truth)[noisy]) < 0.4 * 0.3


def test_a_site_of_single_visits_does_not_seem_less_noisy():
    rng = np.random.default_rng(0)
    person = np.append(np.repeat(range(150), 4), range(150, 750))
    values = 5 + rng.normal(0, 0.3, (750, 8))[person] + rng.normal(0, 0.1, (1200, 8))
    fit = murd.combat(table(values, site=np.repeat(["a", "b"], 600), person=person), subject="person")
    np.testing.assert_allclose(fit.combat.scale.mean(1), 1, atol=0.05)


def test_logarithms_keep_zeros_out_and_nothing_negative(frame):
    skewed = frame.assign(**np.exp(4 * (frame[MEASURES] - 3)))
    skewed.loc[skewed.index % 4 == 0, "m0"] = 0
    with pytest.warns(murd.MurdWarning, match=r"30 zero\(s\) were moved and \d+ value\(s\) turned negative.*--log"):
        murd.combat(skewed, keep="age").apply(skewed)
    result = murd.combat(skewed, keep="age", log=True, reference="a").apply(skewed)[MEASURES]
    logs = skewed.assign(**np.log(skewed[MEASURES].replace(0, np.nan)))
    expected = np.exp(murd.combat(logs, keep="age", reference="a").apply(logs)[MEASURES]).fillna(0)
    np.testing.assert_allclose(result, expected, rtol=1e-9)
    assert result[frame.site == "a"].equals(skewed.loc[frame.site == "a", MEASURES])


def test_mean_only_shifts_each_site_and_leaves_its_variance(frame):
    change = murd.combat(frame, keep="age", mean_only=True).apply(frame)[MEASURES] - frame[MEASURES]
    assert change.groupby(frame.site).std().max().max() < 1e-12
    means = (frame[MEASURES] + change).add(0.01 * frame.age, axis=0).groupby(frame.site).mean()
    assert np.ptp(means, axis=0).max() < 0.03


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"smooth": "half"}, "a curve in half needs numbers"),
        ({"smooth": "height"}, "no column 'height'"),
        ({"subject": "age"}, "has 120 in 120 rows"),
        ({"subject": "person", "keep": "person"}, "cannot be the subject and also"),
        ({"log": True}, "row 7: '-0.5' in the column m0 is negative"),
    ],
)
def test_mistakes_are_named(frame, options, message):
    frame.loc[7, "m0"] = -0.5
    with pytest.raises(murd.MurdError, match=message):
        murd.combat(frame.assign(half=frame.index // 60), **options)


@pytest.mark.parametrize("flags", [["--smooth", "age"], ["--subject", "person"], ["--log"], ["--mean-only"], "all"])
def test_every_kind_of_fit_gives_the_same_after_saving(frame, run, tmp_path, flags):
    if flags == "all":
        flags = ["--smooth", "age", "--subject", "person", "--log", "--mean-only"]
    source, first, again, fit = (tmp_path / name for name in ("in.csv", "first.csv", "again.csv", "fit.json"))
    frame.to_csv(source, index=False)
    assert run("combat", source, first, "--save", fit, *flags)[0] == 0
    assert run("combat", source, again, "--load", fit)[0] == 0
    assert first.read_text() == again.read_text() and "p1" not in fit.read_text()
    # The first release would misread the others, and so must refuse them.
    assert json.loads(fit.read_text())["format_version"] == (1 if flags == ["--mean-only"] else 2)
    assert "Give --load alone" in run("combat", source, again, "--load", fit, *flags)[2]


def test_a_dataframe_gives_what_its_file_gives_and_keeps_the_rest(frame, tmp_path):
    frame = frame.assign(when=pd.Timestamp("2020-01-02"), ok=True, n=pd.array([1, None] * 60), Left=frame.m0 * 1000)
    frame = frame.astype({"site": "category", "m1": "Float64"}).assign(Left=frame.Left.astype(int))
    frame.loc[3, "m1"] = pd.NA
    frame.index = pd.Index([f"s{n // 2}" for n in range(120)], name="scan")
    given = frame.copy()
    frame.to_csv(tmp_path / "in.csv")
    from_file = murd.combat(tmp_path / "in.csv", keep="age").apply(tmp_path / "in.csv")
    result = murd.combat(frame, tmp_path / "out.csv", keep="age").apply(frame, tmp_path / "out.xlsx")
    changed = [*MEASURES, "Left"]
    pd.testing.assert_frame_equal(frame, given)
    pd.testing.assert_frame_equal(result.drop(columns=changed), frame.drop(columns=changed))
    for other in (from_file, pd.read_csv(tmp_path / "out.csv"), pd.read_excel(tmp_path / "out.xlsx")):
        assert list(other) == ["scan", *result] and other.scan.tolist() == frame.index.tolist()
        np.testing.assert_allclose(other[changed], result[changed], rtol=1e-9)


def test_a_categorical_of_numbers_is_groups_and_other_inputs_are_refused(frame):
    coded = frame.assign(dx=pd.Categorical(frame.index // 40))
    assert murd.combat(coded, keep="dx").coding == {"dx": ["0", "1", "2"]}
    with pytest.raises(murd.MurdError, match="path or a pandas DataFrame"):
        murd.combat(frame.to_numpy())


def test_the_transformer_learns_from_the_training_rows_alone(frame):
    target = np.arange(120) % 2
    frame["m0"] += 0.5 * target
    steps = make_pipeline(murd.CombatTransformer(keep=["age"]), LogisticRegression()).set_output(transform="pandas")
    result = cross_validate(steps, frame, target, cv=3, return_estimator=True, return_indices=True, error_score="raise")
    assert result["test_score"].min() > 0.85
    fitted = pickle.loads(pickle.dumps(result["estimator"][0][0]))
    train, test = (frame.iloc[result["indices"][part][0]] for part in ("train", "test"))
    expected = murd.combat(train, keep="age").apply(test)
    pd.testing.assert_frame_equal(fitted.transform(test), expected[MEASURES])
    pd.testing.assert_frame_equal(fitted.transform(test.head(1)), expected[MEASURES].head(1))
    assert fitted.get_feature_names_out().tolist() == MEASURES
    pd.testing.assert_frame_equal(clone(fitted).set_params(passthrough=True).fit(train).transform(test), expected)
    search = GridSearchCV(steps, {"combattransformer__mean_only": [False, True]}, cv=2, error_score="raise")
    assert search.fit(frame, target).best_score_ > 0.85


def test_the_transformer_gives_the_columns_that_it_names(frame):
    step = murd.CombatTransformer(keep="age", passthrough=True).fit(frame)
    result = step.transform(frame.iloc[:, ::-1].assign(other=1))
    assert result.columns.tolist() == step.get_feature_names_out().tolist()
    pd.testing.assert_frame_equal(result, step.transform(frame))
    with pytest.raises(murd.MurdError, match="lacks m0"):
        step.transform(frame.drop(columns="m0"))


@pytest.mark.filterwarnings("ignore:.*(constant within sites|zeros)")
def test_the_transformer_chooses_the_same_columns_in_every_fold(frame):
    late = np.arange(len(frame)) >= 60
    drawn = np.random.default_rng(0).integers(1, 500, len(frame))
    frame = frame.assign(rare=late * drawn / 7, absent=np.where(late, drawn / 3, np.nan), k=np.where(late, drawn, 1))
    for fold, doubt in ((frame[~late], "rare, absent are harmonized"), (frame[late], "k are left out")):
        with pytest.warns(murd.MurdWarning, match=doubt):
            step = murd.CombatTransformer(keep="age").fit(fold)
        assert step.transform(frame).columns.tolist() == [*MEASURES, "rare", "absent"]


def test_the_transformer_names_its_misuse(frame):
    with pytest.raises(NotFittedError):
        murd.CombatTransformer().get_feature_names_out()
    with pytest.raises(murd.MurdError, match="not fitted"):
        murd.CombatTransformer().transform(frame)
    with pytest.raises(murd.MurdError, match="needs a pandas DataFrame"):
        murd.CombatTransformer().fit(frame.to_numpy())
    with pytest.warns(murd.MurdWarning, match="age is the target"):
        murd.CombatTransformer(keep="age").fit(frame, frame.age)
    with pytest.warns(murd.MurdWarning, match="dx is the target"):
        murd.CombatTransformer(keep="dx").fit(frame.assign(dx=["ill", "well"] * 60), [1, 0] * 60)
    murd.CombatTransformer(keep="age").fit(frame, frame.m0)


def test_the_report_gives_the_share_that_an_anova_gives(frame, tmp_path):
    result = murd.combat(frame, keep="age", report=tmp_path / "shares.csv").apply(frame)
    shares = pd.read_csv(tmp_path / "shares.csv", index_col="measure")
    for stage, data in (("before", frame), ("after", result)):
        expected = 1 - smf.ols("m3 ~ age + site", data).fit().ssr / smf.ols("m3 ~ age", data).fit().ssr
        assert shares.loc["m3", f"site_share_{stage}"] == pytest.approx(expected, abs=1e-6)


def test_the_page_has_plots_and_keeps_names_as_text(frame, run, tmp_path):
    frame.loc[frame.site == "a", "m1"] = np.nan
    frame.replace({"a": "<b>$_{$"}).rename(columns={"m0": "<i>"}).to_csv(tmp_path / "in.csv", index=False)
    words = ["--smooth", "age", "--reference", "b", "--report", tmp_path / "report.html"]
    assert run("combat", tmp_path / "in.csv", tmp_path / "out.csv", *words)[0] == 0
    page = (tmp_path / "report.html").read_text()
    assert page.count("data:image/png") == 4 and len(re.findall(r"<td>\d+\.\d</td>", page)) == 16
    assert "&lt;i&gt;" in page and "<i>" not in page and "to match the site b" in page
    assert "must end in .html" in run("combat", tmp_path / "in.csv", tmp_path / "x.csv", "--report", "x.pdf")[2]
