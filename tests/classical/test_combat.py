import json

import numpy as np
import pandas as pd
import pytest
from neuroCombat import neuroCombat

import murd
from murd.tables.numbers import decimal_mark, read_number

FEATURES = [f"f{n}" for n in range(12)]


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    site, age, sex = np.repeat([0, 1, 2], [20, 14, 26]), rng.uniform(20, 80, 60), rng.integers(2, size=60)
    data = 3 + rng.normal(0, 0.4, (3, 12))[site] + rng.normal(0, 0.1, (60, 12)) * rng.uniform(0.5, 2, (3, 12))[site]
    known = {
        "subject": [f"{n:03}" for n in range(60)],
        "site": np.array(["007", "1.5", "c"])[site],
        "age": age.round(1),
    }
    known |= {"sex": np.array(["F", "M"])[sex], "group": ["control", "patient"] * 30, "code": sex + 1, "note": "=a,b"}
    return pd.DataFrame(known).join(pd.DataFrame(data - 0.01 * age[:, None] + 0.1 * sex[:, None], columns=FEATURES))


@pytest.fixture
def harmonize(tmp_path):
    def through_files(frame, **options):
        frame.to_csv(tmp_path / "in.csv", index=False)
        murd.combat(tmp_path / "in.csv", tmp_path / "out.csv", **{"keep": "age,sex"} | options)
        return pd.read_csv(tmp_path / "out.csv", dtype={"subject": str, "site": str})

    return through_files


def site_gap(frame, column="f0"):
    return np.ptp((frame[column] + 0.01 * frame.age - 0.1 * (frame.sex == "M")).groupby(frame.site).mean())


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("reference", [None, "1.5"])
def test_it_agrees_with_neurocombat_and_leaves_other_columns(frame, harmonize, reference, monkeypatch):
    monkeypatch.setattr(np, "int", int, raising=False)  # which neuroCombat still uses for a reference site
    known = frame[["age"]].assign(site=frame.site.factorize()[0], sex=frame.sex == "M").astype(float)
    expected = neuroCombat(frame[FEATURES].T.to_numpy(), known, "site", ["sex"], ["age"], ref_batch=reference and 1)
    result = harmonize(frame, reference=reference)
    np.testing.assert_allclose(result[FEATURES], expected["data"].T, atol=1e-4)
    assert result.drop(columns=FEATURES).values.tolist() == frame.drop(columns=FEATURES).values.tolist()


def test_a_fit_on_controls_keeps_disease_and_applies_after_saving(frame, harmonize, run, tmp_path):
    sick = frame.copy()
    sick.loc[(frame.group == "patient") & (frame.site == "c"), FEATURES] -= 1
    healthy, result = (harmonize(one, fit_on="group=Control") for one in (frame, sick))
    pd.testing.assert_frame_equal(result[frame.group == "control"], healthy[frame.group == "control"])
    assert (healthy[FEATURES] - result[FEATURES])[sick.f0 != frame.f0].mean().mean() == pytest.approx(1, abs=0.3)

    paths = [tmp_path / name for name in ("in.csv", "again.csv", "fit.json", "one.csv", "one-out.csv")]
    assert run("combat", *paths[:2], "--keep", "age,sex", "--fit-on", "group=control", "--save", paths[2])[0] == 0
    sick.tail(1).to_csv(paths[3], index=False)
    assert run("combat", *paths[3:], "--load", paths[2])[0] == 0
    assert paths[4].read_text().splitlines()[-1] == paths[1].read_text().splitlines()[-1]
    sick.tail(1).assign(site="new").to_csv(paths[3], index=False)
    assert "never saw the site 'new'" in run("combat", *paths[3:], "--load", paths[2])[2]
    paths[2].write_text(json.dumps(json.loads(paths[2].read_text()) | {"format_version": 3}))
    assert "Upgrade" in run("combat", *paths[3:], "--load", paths[2])[2]


def test_a_constant_column_passes_through_and_disturbs_no_other(frame, harmonize):
    with pytest.warns(murd.MurdWarning, match="left as they are: flat"):
        result = harmonize(frame.assign(flat=2.5))
    pd.testing.assert_frame_equal(result, harmonize(frame).assign(flat=2.5))


def test_missing_values_stay_missing(frame, harmonize):
    holed = frame.copy()
    holed.loc[[3, 40], "f0"] = holed.loc[frame.site == "1.5", "f1"] = np.nan
    result = harmonize(holed)
    assert result.isna().equals(holed.isna()) and site_gap(result) < 0.15 * site_gap(frame)


def test_a_single_feature_is_harmonized(frame, harmonize):
    result = harmonize(frame, features="f0")
    assert site_gap(result) < 0.1 * site_gap(frame) and np.allclose(result.f1, frame.f1, 0, 1e-12)


def test_a_site_with_one_subject_is_shifted_but_keeps_its_person(frame, harmonize):
    lone = frame.head(1).assign(site="lone")
    lone[FEATURES] += 2
    with pytest.warns(murd.MurdWarning, match="'lone' has one row"):
        result = harmonize(pd.concat([frame, lone], ignore_index=True))[FEATURES]
    assert abs((result.iloc[-1] - result.iloc[0]).mean()) < 0.2


@pytest.mark.parametrize("out", ["out.csv", "out.xlsx"])
def test_decimal_commas_and_workbooks_give_the_same_numbers(frame, harmonize, tmp_path, out):
    frame.to_csv(tmp_path / "de.csv", sep=";", decimal=",", index=False, encoding="utf-16")
    murd.combat(tmp_path / "de.csv", tmp_path / out, keep=["Age", "sex"])
    if out == "out.csv":
        result = pd.read_csv(tmp_path / out, sep=";", decimal=",", encoding="utf-16", dtype={"subject": str})
    else:
        result = pd.read_excel(tmp_path / out, dtype={"subject": str})
    assert (result.subject[7], result.note[0]) == ("007", "=a,b")
    np.testing.assert_allclose(result[FEATURES], harmonize(frame)[FEATURES], atol=1e-8)


@pytest.mark.parametrize(
    ("cells", "delimiter", "expected"),
    [
        (["1,234", "0,5"], ",", 1.234),
        (["1,234", "0.5"], ";", 1234),
        (["1.234,5"], ",", 1234.5),
        (["1,234"], ";", 1.234),
    ],
)
def test_the_decimal_mark_is_told_from_the_whole_table(cells, delimiter, expected):
    assert read_number(cells[0], decimal_mark(cells, delimiter)) == expected


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda f: f.assign(field=f.site == "c"), {"keep": "field"}, "field is confounded with site"),
        (lambda f: f.assign(age=f.age.where(f.index != 4)), {}, "line 6 has no age"),
        (lambda f: f.assign(age=f.age.astype(str).where(f.index != 4, "60s")), {}, "line 6: the age '60s'"),
        (lambda f: f.assign(f3=f.f3.astype(str).where(f.index != 1, "<1")), {}, "line 3: '<1' in the column f3"),
        (lambda f: f.assign(site="a"), {}, "needs two or more"),
        (lambda f: f, {"keep": "height"}, "no column 'height'"),
        (lambda f: f, {"reference": "z"}, "Unknown reference site"),
        (lambda f: f, {"features": "lh_*"}, "matches 'lh_\\*'"),
        (lambda f: f, {"fit_on": "site=c"}, "needs two or more"),
    ],
)
def test_mistakes_are_named(frame, harmonize, change, options, message):
    with pytest.raises(murd.MurdError, match=message):
        harmonize(change(frame), **options)


def test_the_input_is_never_the_output(frame, run, tmp_path):
    frame.to_csv(tmp_path / "in.csv")
    assert "would overwrite" in run("combat", tmp_path / "in.csv", tmp_path / "in.csv")[2]
