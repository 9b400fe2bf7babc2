import csv
import zipfile

import openpyxl
import pytest

from murd import MurdError, MurdWarning
from murd.tables.formats import limits
from murd.tables.formats.cells import read_sheet
from murd.tables.scans import read_table
from murd.tables.write import write_csv


def read(tmp_path, text):
    (tmp_path / "t.csv").write_bytes(text.encode())
    return read_sheet(tmp_path / "t.csv", ["site"])


def with_notes(notes, delimiter):
    rows = [["id", "note", "site"], *([f"s{n}", notes.get(n, "ok"), "ab"[n % 2]] for n in range(100))]
    return "".join(delimiter.join(row) + "\n" for row in rows)


@pytest.mark.parametrize("delimiter", ",\t;")
@pytest.mark.parametrize(
    "notes",
    [{10: '"moved'}, {99: '"moved'}, {10: '"moved', 50: '"again'}, {10: '"moved" a lot'}, {10: '5" tall'}, {3: '"'}],
)
def test_a_stray_quote_is_text_and_costs_no_row(tmp_path, notes, delimiter):
    sheet = read(tmp_path, with_notes(notes, delimiter))
    assert sheet.column("note") == [notes.get(n, "ok") for n in range(100)]
    assert sheet.column("site") == ["a", "b"] * 50 and sheet.lines == list(range(2, 102))


@pytest.mark.parametrize(
    ("notes", "message"),
    [
        ({10: '"moved', 50: 'by 5"'}, "opens a quote that closes rows later"),
        ({10: '"', 11: '"'}, "opens a quote that closes rows later"),
        ({10: '"moved, twice'}, "opens a quote that is never closed"),
        ({10: "a\0b"}, "holds a NUL byte"),
    ],
)
def test_quotes_that_could_hide_rows_are_refused_with_their_line(tmp_path, notes, message):
    with pytest.raises(MurdError, match=f"line 12, {message}"):
        read(tmp_path, with_notes(notes, ","))


def test_quotes_that_join_cells_are_refused(tmp_path):
    with pytest.raises(MurdError, match="line 2, has a pair of quotes that joins"):
        read(tmp_path, 'note,height,site\n"moved,5",a\n')


def test_a_note_may_run_over_lines(tmp_path):
    sheet = read(tmp_path, 'site,note\na,"moved, twice\nthen, at last, ""slept"""\nb, "x, y" \n')
    assert sheet.rows == [(2, ["a", 'moved, twice\nthen, at last, "slept"']), (4, ["b", "x, y"])]


@pytest.mark.parametrize(
    "text",
    [
        '"site"\t"x"\n"1"\t"a b"\t2.5\n"2"\t"c"\t3\n',
        "site\tx\n1\ta b\t2.5\n2\tc\t3\n",
        '"site" "x"\n"1" "a b" 2.5\n"2" "c" 3\n',
        '"","site","x"\n"1","a b",2.5\n"2","c",3\n',
        'Mean thickness of each site\n\nsite    x\n"a b"   2.5 \n  c       3\n',
        "x,site,x\n2.5,a b,2.5\n3,c,3\n",
        "site\tx\na b\t2.5\t\nc\t3\t\n",
        '"site","x"\n"a b","2.5",\n"c","3",\n',
        "Study 1,\nsite,x\na b\0\0,2.5\nc,3\0\n\0\0",
        "Scanner 1,Region 1\nsite,x\na b,2.5\nc,3\n",
        'By site\nsite x\n"a b" 2.5\nc 3\n',
    ],
)
def test_tables_of_r_and_freesurfer_are_read(tmp_path, text):
    sheet = read(tmp_path, text)
    assert (sheet.column("site"), sheet.column("x")) == (["a b", "c"], ["2.5", "3"])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("id,site,x\n1,a,2,5\n2,b,3,5\n", "line 2, has more cells"),
        ("site x y\na 1 2\nb 3\n", "line 3, has 2 cells between its spaces"),
        ("s1,a,2.5\nsubject,site,x\nt1,b,3\n", "line 1, looks like a row of the table"),
        ("a.nii,one\npath,site\nz.nii,two\n", "line 1, looks like a row of the table"),
        ("x,site,x\n1,a,1\n2,b,3\n", "two columns named 'x', which differ on line 3"),
        ("Thickness by site\nid,centre\n1,a\n", "no header row with the column site"),
    ],
)
def test_what_only_resembles_them_is_refused(tmp_path, text, message):
    with pytest.raises(MurdError, match=message):
        read(tmp_path, text)


def test_a_table_past_the_limits_is_refused(tmp_path, monkeypatch):
    with pytest.raises(MurdError, match="1,000,001 columns, and the limit is 1,000,000"):
        read(tmp_path, "site" + ",x" * 1_000_000)
    monkeypatch.setattr(limits, "MOST_CELLS", 299)
    with pytest.raises(MurdError, match="more than 299 cells"):
        read(tmp_path, with_notes({}, ","))
    monkeypatch.setattr(limits, "MOST_BYTES", 100)
    with pytest.raises(MurdError, match="GiB, and the limit is"):
        read(tmp_path, with_notes({}, ","))


def workbook(tmp_path, rows, change=lambda sheet: None):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    change(book.active)
    book.save(tmp_path / "t.xlsx")
    return tmp_path / "t.xlsx"


def test_formatting_far_from_the_table_is_not_read(tmp_path):
    def format_the_last_cell(sheet):
        sheet["XFD1048576"].number_format = "0.00"

    path = workbook(tmp_path, [["site", "x"], ["a", 1.5]], format_the_last_cell)
    assert read_sheet(path, ["site"]).rows == [(2, ["a", "1.5"])]


def test_a_formula_is_read_by_its_saved_value_and_refused_without_one(tmp_path):
    path = workbook(tmp_path, [["site", "x"], ["a", "=1+1"], ["b", "=1+1"]])
    with pytest.raises(MurdError, match="formula in cell B2 was saved without its value"):
        read_sheet(path, ["site"])

    def calculated(ending):
        with zipfile.ZipFile(path) as source, zipfile.ZipFile(tmp_path / "saved.xlsx", "w") as target:
            for name in source.namelist():
                content = source.read(name).replace(b"<v></v>", b"<v />").replace(b"<v/>", b"<v />")
                target.writestr(name, content.replace(b"><f>1+1</f><v />", ending))
        return read_sheet(tmp_path / "saved.xlsx", ["site"]).column("x")

    assert calculated(b"><f>1+1</f><v>2</v>") == ["2", "2"]
    assert calculated(b' t="str"><f>""</f><v></v>') == ["", ""]
    with pytest.warns(MurdWarning, match="every formula was saved with the value 0"):
        calculated(b"><f>1+1</f><v>0</v>")


def test_written_numbers_stay_numbers_and_text_stays_text(tmp_path):
    row = {"path": "=a.nii", "site": "-x", "z": "-1.25", "de": "-1,5e-3", "f": -0.5, "=1+1": "-1+2", "n": 'a\r"b'}
    write_csv(tmp_path / "t.csv", [row, {"path": "b.nii", "site": "@y"}], ["site"])
    with open(tmp_path / "t.csv", newline="") as file:
        assert list(csv.reader(file)) == [
            ["site", "path", "z", "de", "f", "'=1+1", "n"],
            ["'-x", "'=a.nii", "-1.25", "-1,5e-3", "-0.5", "'-1+2", 'a\r"b'],
            ["'@y", "b.nii", "", "", "", "", ""],
        ]
    first = read_table(tmp_path / "t.csv").rows[0]
    assert (first.path.name, first.site, first.covariates["=1+1"]) == ("=a.nii", "-x", "-1+2")
