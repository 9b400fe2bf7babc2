"""What real tables hold beside their measures, and that nothing of it is lost or harmonized. All data is simulated."""

import csv
import datetime
import io
import json
import subprocess
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import murd
from murd.errors import collect_warnings

MEASURES = ["m0", "m1", "m2", "m3"]
N = np.arange(60)


@pytest.fixture
def frame():
    rng = np.random.default_rng(1)
    known = pd.DataFrame({"site": list("abc") * 20, "age": rng.uniform(20, 80, 60).round(1)})
    values = 3 - 0.01 * known[["age"]].to_numpy() + 0.1 * (N % 3)[:, None] + rng.normal(0, 0.1, (60, 4))
    return known.join(pd.DataFrame(values.round(3), columns=MEASURES))


@pytest.fixture
def harmonize(tmp_path):
    def through_files(frame, **options):
        frame.to_csv(tmp_path / "in.csv", index=False)
        murd.combat(tmp_path / "in.csv", tmp_path / "out.csv", **{"keep": "age"} | options)
        return pd.read_csv(tmp_path / "out.csv")

    return through_files


NOTES = st.text(st.sampled_from([*"ab1 ,;\t|\"'\n\r=-.é日\\"]), max_size=8)


@settings(max_examples=100, derandomize=True, deadline=None, database=None)
@given(
    notes=st.lists(st.tuples(NOTES, NOTES), min_size=6, max_size=9),
    order=st.permutations(range(6)),
    delimiter=st.sampled_from(",;\t|"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL, csv.QUOTE_NONNUMERIC]),
)
def test_every_row_and_untouched_cell_comes_out_as_it_went_in(
    tmp_path_factory, notes, order, delimiter, encoding, quoting
):
    rows = [[f"{n:03}", "ab"[n % 2], *pair, 2.5 + n**2 / 64, 1.25 + n % 5] for n, pair in enumerate(notes)]
    table = [[row[i] for i in order] for row in [["id", "site", "note", "=remark", "x", "y"], *rows]]
    folder = tmp_path_factory.mktemp("property")
    with open(folder / "in.csv", "w", newline="", encoding=encoding) as file:
        csv.writer(file, delimiter=delimiter, quoting=quoting).writerows(table)
    try:
        murd.combat(folder / "in.csv", folder / "out.csv", features="x,y")
    except murd.MurdError as error:
        # Only notes of several lines, with a row's worth of delimiters, cannot be told from a stray quote.
        assert "closes rows later" in str(error)
        assert any(sum(n.count(delimiter) for n in pair if set(n) & set("\r\n")) >= 5 for pair in notes)
        return
    with open(folder / "out.csv", newline="", encoding=encoding) as file:
        written = list(csv.reader(file, delimiter=delimiter))
    untouched = [place for place, column in enumerate(order) if column < 4]
    assert [[row[i] for i in untouched] for row in written] == [[row[i] for i in untouched] for row in table]
    assert written[0] == table[0] and float(written[1][order.index(4)]) != 2.5


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(
    notes=st.lists(st.text('a" ', max_size=4), min_size=8, max_size=8),
    place=st.integers(0, 3),
    delimiter=st.sampled_from(",;\t"),
)
def test_unescaped_quotes_give_every_row_or_an_error_with_a_line(tmp_path_factory, notes, place, delimiter):
    rows = [["site", "id", "x"], *(["ab"[n % 2], f"s{n}", f"{2.5 + n**2 / 64}"] for n in range(8))]
    lines = [
        delimiter.join([*row[:place], note, *row[place:]]) for row, note in zip(rows, ["note", *notes], strict=True)
    ]
    folder = tmp_path_factory.mktemp("property")
    (folder / "in.csv").write_text("\n".join(lines))
    try:
        murd.combat(folder / "in.csv", folder / "out.csv")
    except murd.MurdError as error:
        assert ", line " in str(error) and sum('"' in note for note in notes) >= 2
        return
    written = csv.DictReader(io.StringIO((folder / "out.csv").read_text()), delimiter=delimiter)
    assert [row["id"] for row in written] == [f"s{n}" for n in range(8)]


DAYS = pd.Timestamp("2018-01-01") + pd.to_timedelta(np.random.default_rng(2).integers(0, 1500, 60), "D")


@pytest.mark.parametrize(
    ("name", "values", "reason"),
    [
        ("X", N + 1, "an ID"),
        ("k", 50000 + 1000 * (N % 3) + N, "an ID"),
        ("k", 700 + N // 2, "an ID"),
        ("k", np.random.default_rng(0).integers(10**6, 6 * 10**6, 60), "an ID"),
        ("k", DAYS.strftime("%Y%m%d%H%M").astype(int), "an ID"),
        ("k", [f"{n * n:05}" for n in N], "an ID"),
        ("k", DAYS.strftime("%Y%m%d").astype(int), "a date"),
        ("k", DAYS.strftime("%d%m%Y").astype(int), "a date"),
        ("k", 1940 + N * 7 % 41, "a date"),
        ("k", None, "the same as age"),
        ("k", [f"{n}_{n % 2}" for n in N], "text"),
        *((name, np.sqrt(N + 2), "not a measure") for name in ("PatientNumber", "AgeAtScan", "MMSE", "FieldStrength")),
    ],
)
def test_ids_dates_and_covariates_are_left_whatever_the_order_of_rows(frame, tmp_path, name, values, reason):
    frame[name] = (frame.age * 12).round() if values is None else values
    frame.sample(frac=1, random_state=0).to_csv(tmp_path / "in.csv", index=False)
    fit = murd.combat(tmp_path / "in.csv", keep="age")
    assert fit.features == MEASURES and fit.left_alone[name].startswith(reason)


def test_measures_are_not_taken_for_ids(frame):
    rng = np.random.default_rng(0)
    names = ["CC_Mid_Posterior", "Frontal_Mid_L", "L_Sub", "Caudate_R", "SLF_visit2", "Average"]
    decimals = {name: rng.normal(5, 1, 60) for name in names}
    whole = {"eTIV": 1_400_000 + 999 * N, "Left-Amygdala": rng.integers(1900, 2050, 60)}
    assert list(murd.combat(frame.assign(**decimals, **whole)).left_alone) == ["site", "age"]
    volumes = pd.DataFrame(rng.normal(size=(60, 60)) * 0.1 + 1).mul(np.geomspace(30, 2e6, 60)).round()
    assert list(murd.combat(volumes.assign(site=frame.site)).left_alone) == ["site"]
    with pytest.warns(murd.MurdWarning, match="whole numbers, unlike the other measures.*: total"):
        assert "total" in murd.combat(frame.assign(total=rng.poisson(40, 60))).features


def test_the_command_lists_every_column(frame, run, tmp_path):
    wide = frame.join(frame[MEASURES].add_prefix("lh_")).join(frame[MEASURES].add_prefix("rh_")).assign(X=N)
    wide.to_csv(tmp_path / "in.csv", index=False)
    harmonized, left = run("combat", tmp_path / "in.csv", tmp_path / "out.csv", "-k", "age")[1].split("Not harmonized")
    assert ", ".join(wide.columns[2:-1]) in harmonized
    assert left.split("\n")[1:4] == ["  the site: site", "  kept: age", "  an ID or a counter: X"]


@pytest.mark.parametrize("failed", [MEASURES, MEASURES[:1]])
def test_a_failed_measurement_stays_zero_and_moves_nobody(frame, harmonize, failed):
    zeroed = frame.copy()
    zeroed.loc[4, failed] = 0
    with pytest.warns(murd.MurdWarning, match="line 6: zeros in m0.* failed"):
        result = harmonize(zeroed)
    assert (result.loc[4, failed] == 0).all()
    expected = harmonize(frame.drop(index=4) if failed == MEASURES else zeroed.replace(0, np.nan)).dropna()
    np.testing.assert_allclose(result.drop(index=4)[MEASURES], expected[MEASURES], atol=1e-8)


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        *(("age", code, f": the age {code} .* code for a missing value") for code in ("-9999", "999", "-1", "-99")),
        *(("m1", code, f": '{code}' in the column m1 .* code for a missing value") for code in ("-9999", "999", "-1")),
        *(("site", word, ", has no site") for word in ("NA", "n/a", "?", "unknown", "")),
        ("site", "B", ": the site 'B' is spelled 'b'"),
        ("m1", "inf", ": 'inf' in the column m1 is not a number"),
        ("m1", "1_0", ": '1_0' in the column m1 is not a number"),
    ],
)
def test_a_cell_that_is_no_datum_is_refused_with_its_line(frame, harmonize, column, value, message):
    frame[column] = frame[column].astype(str).where(N != 4, value)
    with pytest.raises(murd.MurdError, match=f"line 6{message}"):
        harmonize(frame)


@pytest.mark.parametrize("sites", [("Site A", "site_a", "x"), ("1", "1.0", "2"), ("GE-3", "ge3", "x")])
def test_sites_that_differ_only_in_spelling_are_refused(frame, sites):
    with pytest.raises(murd.MurdError, match="is spelled"):
        murd.combat(frame.assign(site=sites * 20))


@pytest.mark.parametrize("sites", [("1.5", "15", "1.50"), ("1-11", "11-1", "111"), ("A+", "A-", "A")])
def test_sites_and_numbers_that_only_resemble_mistakes_are_accepted(frame, sites):
    frame = frame.assign(site=sites * 20, age=frame.age.where(N != 0, 99), contrast=N // 20 - 1)
    assert murd.combat(frame, keep="age,contrast").combat.sites == sorted(sites)


def test_a_saved_fit_reads_one_row_as_it_read_the_table(frame, tmp_path):
    frame.loc[0, "age"] = 51.825
    murd.combat(frame, keep="age").save(tmp_path / "fit.json")
    fit = murd.CombatFit.load(tmp_path / "fit.json")
    pd.testing.assert_frame_equal(fit.apply(frame.head(1)), fit.apply(frame).head(1))
    with pytest.raises(murd.MurdError, match="row 0: the age 999"):
        fit.apply(frame.head(1).assign(age=999))


@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize("factor", [1000, 10, 0.1, 0.001])
def test_a_saved_fit_refuses_measures_in_another_unit(frame, log, factor):
    fit = murd.combat(frame, keep="age", log=log)
    for rows, columns in ((N >= 0, MEASURES), (N % 3 == 1, ["m2"]), (N == 7, MEASURES)):
        changed = frame.copy()
        changed.loc[rows, columns] *= factor
        with pytest.raises(murd.MurdError, match=f"row {rows.argmax()}: .* {columns[0]} lies far outside .* units"):
            fit.apply(changed)


def test_a_saved_fit_refuses_months_and_only_doubts_disease(frame):
    frame["lesions"] = np.random.default_rng(0).lognormal(6, 0.7, 60)
    fit = murd.combat(frame, keep="age", mean_only=True)
    with pytest.raises(murd.MurdError, match="row 0: the age .* far outside the fitted"):
        fit.apply(frame.assign(age=frame.age * 12))
    with pytest.warns(murd.MurdWarning, match="values of lesions lie over 6 standard deviations"):
        fit.apply(frame.assign(lesions=frame.lesions * 20))
    with pytest.raises(murd.MurdError, match="column lesions lies far outside"):
        fit.apply(frame.assign(lesions=frame.lesions / 1000))
    with collect_warnings() as notes:
        fit.apply(frame.assign(m0=frame.m0 - 0.3, lesions=frame.lesions.where(N != 3, 9000)))
    assert not notes


def test_patients_may_lie_far_from_the_controls_of_their_own_table(frame, harmonize):
    frame = frame.assign(group=np.where(N < 45, "control", "patient"), score=np.where(N < 45, 28 + N % 7 / 4, 12))
    with pytest.warns(murd.MurdWarning, match="score lies outside the fitted"):
        harmonize(frame, keep="score", fit_on="group=control")


def test_sites_may_spell_sex_and_a_high_age_as_bids_does(frame, harmonize):
    plain = frame.assign(sex=np.where(N % 2, "M", "F"), age=frame.age.where(N != 4, 89))
    spelled = plain.assign(
        sex=plain.sex.where(plain.site != "a", plain.sex.map({"M": "male", "F": "Female"})),
        age=plain.age.astype(str).where(N != 4, "89+"),
    )
    result = harmonize(spelled, keep="age,sex")
    pd.testing.assert_frame_equal(result[MEASURES], harmonize(plain, keep="age,sex")[MEASURES])
    assert result.age[4] == "89+" and result.sex[0] == "Female"


def test_columns_that_differ_only_in_case_are_two_columns(frame, harmonize, tmp_path):
    cased = frame.rename(columns={"m0": "Ins_lG", "m1": "Ins_lg"})
    expected = harmonize(frame).to_numpy()
    assert (harmonize(cased).to_numpy() == expected).all()
    assert (harmonize(cased, features="ins_*,m*").to_numpy() == expected).all()
    assert harmonize(cased, features="m*").iloc[:, :4].equals(cased.iloc[:, :4])
    murd.combat(cased, keep="age").save(tmp_path / "fit.json")
    swapped = murd.CombatFit.load(tmp_path / "fit.json").apply(cased.iloc[:, ::-1])
    np.testing.assert_allclose(swapped[cased.columns[2:]], expected[:, 2:].astype(float))
    with pytest.raises(murd.MurdError, match="'Ins_lG' and 'Ins_lg', whose names differ only in case"):
        harmonize(cased, keep="ins_lg")


def test_a_copy_of_a_kept_measure_is_called_that(frame):
    head = np.random.default_rng(0).normal(1.5e6, 1.5e5, 60)
    brain = 0.8 * head + np.random.default_rng(1).normal(0, 3000, 60)
    frame = frame.assign(eTIV=head, IntraCranialVol=head.round(), icv_ml=head / 1000, BrainVol=brain)
    fit = murd.combat(frame, keep="eTIV")
    assert fit.left_alone["IntraCranialVol"] == fit.left_alone["icv_ml"] == "the same as etiv"
    assert "brainvol" in fit.features
    with collect_warnings() as notes:
        murd.combat(frame, keep="eTIV", features="m*,icv_ml")
    assert len(notes) == 1 and "follow exactly from the kept covariates" in notes[0]


def test_a_failed_scan_can_be_given_alone(frame):
    fit = murd.combat(frame.assign(person=N // 2), smooth="age", subject="person")
    failed = frame.head(1).assign(person=1, **dict.fromkeys(MEASURES, 0.0))
    with pytest.warns(murd.MurdWarning, match="failed"):
        pd.testing.assert_frame_equal(fit.apply(failed), failed)
    with pytest.raises(murd.MurdError, match="has no rows"):
        fit.apply(failed.head(0))


def test_a_released_fit_still_reads_three_decimals_as_it_did(frame, tmp_path):
    frame["age"] += 0.001
    fit = murd.combat(frame, keep="age")
    fit.save(tmp_path / "fit.json")
    content = json.loads((tmp_path / "fit.json").read_text())
    content["effects"] = (np.array(content["effects"]) / 1000).tolist()  # it took 51.801 for 51801
    del content["ranges"], content["never_zero"]
    (tmp_path / "fit.json").write_text(json.dumps(content))
    frame.to_csv(tmp_path / "in.csv", index=False, float_format="%.3f")
    released = murd.CombatFit.load(tmp_path / "fit.json").apply(tmp_path / "in.csv")
    np.testing.assert_allclose(released[MEASURES], fit.apply(frame)[MEASURES])


def test_a_column_that_stands_twice_counts_once(frame, harmonize):
    result = harmonize(pd.concat([frame, frame[["m0", "site"]]], axis=1))
    pd.testing.assert_frame_equal(result.iloc[:, :6], harmonize(frame))
    assert result["m0.1"].equals(result.m0)


@pytest.mark.parametrize(("name", "delimiter"), [("r.tsv", "\t"), ("r.txt", " ")])
def test_a_table_from_r_comes_back_in_its_form(frame, harmonize, tmp_path, name, delimiter):
    options = {"sep": delimiter, "index_label": False, "quoting": csv.QUOTE_NONNUMERIC}
    frame.rename(index=str).assign(note="a b", empty="").to_csv(tmp_path / name, **options)
    murd.combat(tmp_path / name, tmp_path / f"out-{name}", keep="age")
    result = pd.read_csv(tmp_path / f"out-{name}", sep=delimiter, keep_default_na=False)
    pd.testing.assert_frame_equal(result, harmonize(frame).assign(note="a b", empty=""))


def test_doubtful_readings_are_announced(frame, tmp_path):
    frame.drop(columns="age").to_csv(tmp_path / "in.csv", sep=";", index=False, float_format="%.3f")
    with pytest.warns(murd.MurdWarning, match=r"2\.(\d+) is read as 2\1"):
        murd.combat(tmp_path / "in.csv")
    (tmp_path / "in.csv").write_text(frame.to_csv(index=False) + "a,2.5,2.5,2.5,2.5\n")
    with pytest.warns(murd.MurdWarning, match="line 62, has fewer cells"):
        murd.combat(tmp_path / "in.csv")


def cells_of(path):
    return list(openpyxl.load_workbook(path).active.iter_rows(min_row=2))


def test_a_workbook_gets_a_type_per_column(frame, tmp_path):
    frame = frame.assign(site=["1.1", "1.10", "2"] * 20, id=[f"{n + 95:03}" for n in N], note="=1+1", dose=-1.5)
    frame.to_csv(tmp_path / "in.csv", sep=";", decimal=",", index=False, float_format="%.4f")
    murd.combat(tmp_path / "in.csv", tmp_path / "out.xlsx", keep="age", reference="1.1")
    rows = cells_of(tmp_path / "out.xlsx")
    assert {"".join(cell.data_type for cell in row) for row in rows} == {"snnnnnssn"}
    assert [cell.value for cell in rows[0]] == frame.iloc[0].tolist()


def test_a_workbook_keeps_its_types_and_its_text_never_runs(frame, tmp_path):
    book = openpyxl.Workbook()
    book.active.append([*frame.columns, "id", "date", "ok", "zip", "note"])
    for number, row in enumerate(frame.values.tolist()):
        book.active.append([*row, number, datetime.datetime(2020, 1, 2), True, "123", "=1+1"])
        book.active.cell(number + 2, 7).number_format = "000"
        book.active.cell(number + 2, 11).data_type = "s"
    book.save(tmp_path / "in.xlsx")
    fit = murd.combat(tmp_path / "in.xlsx", tmp_path / "out.xlsx", keep="age")
    before, after = (
        [[(cell.value, cell.data_type, cell.number_format) for cell in row[6:]] for row in cells_of(tmp_path / name)]
        for name in ("in.xlsx", "out.xlsx")
    )
    assert before == after
    fit.apply(tmp_path / "in.xlsx", tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text().splitlines()[8].endswith(",007,2020-01-02,True,123,'=1+1")


def test_what_a_workbook_cannot_hold_is_refused(frame, tmp_path):
    frame.assign(note="a\x07").to_csv(tmp_path / "in.csv", index=False)
    with pytest.raises(murd.MurdError, match=r"row 2 of the column 'note'.*control character '\\x07'"):
        murd.combat(tmp_path / "in.csv", tmp_path / "out.xlsx")
    assert not (tmp_path / "out.xlsx").exists()


def test_a_vertex_wise_table_is_harmonized(tmp_path):
    values = np.random.default_rng(0).normal(2.5, 0.1, (8, 20484)) + N[:8, None] % 2
    values[:, :100] = 0  # the medial wall
    table = pd.DataFrame(values.round(4)).add_prefix("lh_v").assign(site=list("ab") * 4)
    lines = [",".join(map(str, row)) for row in [table.columns, *table.values.tolist()]]
    (tmp_path / "in.csv").write_text("\n".join(lines))
    murd.combat(tmp_path / "in.csv", tmp_path / "out.csv")
    result = np.loadtxt(tmp_path / "out.csv", delimiter=",", skiprows=1, usecols=range(20484))
    assert not result[:, :100].any() and result[:, 100:].mean(1) == pytest.approx(3, abs=0.01)
    with pytest.raises(murd.MurdError, match="20,485 columns: a worksheet ends"):
        murd.combat(tmp_path / "in.csv", tmp_path / "out.xlsx")


def test_a_tilde_is_the_home_folder_and_no_way_to_overwrite(frame, run, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    frame.to_csv("m.csv", index=False)
    fit = murd.combat("~/m.csv", "~/out.csv")
    fit.save("~/fit.json")
    for overwrite in (
        lambda: murd.combat("~/m.csv", "m.csv"),
        lambda: murd.combat("m.csv", report="~/m.csv"),
        lambda: murd.CombatFit.load("~/fit.json").apply("m.csv", "~/m.csv"),
        lambda: fit.save("~/m.csv"),
    ):
        with pytest.raises(murd.MurdError, match="would overwrite"):
            overwrite()
    assert "would overwrite" in run("combat", "m.csv", "fit.json", "--load=~/fit.json")[2]
    assert "would overwrite" in run("combat", "m.csv", "x.csv", "--save=~/x.csv")[2]
    assert sorted(path.name for path in tmp_path.iterdir()) == ["fit.json", "m.csv", "out.csv"]


def test_the_command_needs_no_extra(frame, tmp_path):
    frame.to_csv(tmp_path / "in.csv", index=False)
    blocked = ["pandas", "sklearn", "openpyxl", "jinja2", "matplotlib", "tensorflow"]
    words = ["combat", "in.csv", "out.csv", "--smooth", "age", "--log", "--report", "shares.csv"]
    words = [str(tmp_path / word) if word.endswith(".csv") else word for word in words]
    script = (
        f"import sys; sys.modules.update(dict.fromkeys({blocked})); import murd.cli.main as m; exit(m.main({words}))"
    )
    subprocess.run([sys.executable, "-c", script], check=True, capture_output=True)
    assert len(pd.read_csv(tmp_path / "out.csv")) == 60
