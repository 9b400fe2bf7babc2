import openpyxl
import pytest

from murd import MurdError, MurdWarning
from murd.tables.scans import read_table

PLAIN = "path,site,subject,age\né.nii,1.5,007,31\n"


def table(tmp_path, content):
    for name in ("é.nii", "b.nii"):
        (tmp_path / name).touch()
    (tmp_path / "scans.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_table(tmp_path / "scans.csv")


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.encode("utf-8-sig"),
        PLAIN.encode("cp1252"),
        PLAIN.encode("utf-16-le"),
        PLAIN.replace("é", "e\u0301"),
        "sep=;\n" + PLAIN.replace(",", ";"),
        PLAIN.replace(",", "\t").encode("utf-16"),
        PLAIN.replace(",", ";").replace("\n", "\r\n"),
        "My study\n\n Path , SITE,Subject,Age\n,,,\né.nii , 1.5,007,31\n\n",
    ],
)
def test_tables_read_alike_however_they_were_saved(tmp_path, content):
    (row,) = table(tmp_path, content).select().rows
    assert (row.path, row.site, row.subject, row.covariates) == (tmp_path / "é.nii", "1.5", "007", {"age": "31"})


def test_a_code_page_is_told_by_the_files_that_exist_or_else_announced(tmp_path):
    (tmp_path / "скан.nii").touch()
    assert table(tmp_path, "path,site\nскан.nii,Київ\n".encode("cp1251")).rows[0].site == "Київ"
    with pytest.warns(MurdWarning, match="line 2, is not UTF-8, and is read as cp1252"):
        assert table(tmp_path, "path,site\nb.nii,Zürich\n".encode("cp1252")).rows[0].site == "Zürich"


def test_a_workbook_keeps_ids_as_they_are_shown(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes only"])
    sheet = book.create_sheet()
    for cells in (["My study"], ["Path", "Site", "Subject", "Age"], ["b.nii", 1.5, 7, 31.0], [], ["é.nii", 3, "008"]):
        sheet.append(cells)
    sheet["C3"].number_format = "000"
    book.save(tmp_path / "scans.xlsx")
    rows = read_table(tmp_path / "scans.xlsx").rows
    assert [(r.line, r.site, r.subject, r.covariates) for r in rows] == [
        (3, "1.5", "007", {"age": "31"}),
        (5, "3", "008", {}),
    ]


def test_a_site_is_one_however_its_accent_is_stored(tmp_path):
    assert table(tmp_path, "path,site\nb.nii,Zürich\né.nii,Zu\u0308rich\n").values("site") == ["Zürich"]


def test_the_default_split_applies_only_to_tables_with_splits(tmp_path):
    assert len(table(tmp_path, PLAIN).select(default_split="train").rows) == 1
    split = table(tmp_path, "path,site,split\né.nii,a,Train\nb.nii,b,test\n")
    assert split.select(default_split="train").values("site") == ["a"]
    assert split.select("test,train", default_split="train").values("site") == ["a", "b"]


@pytest.mark.parametrize("cell", ["trian", "training", ""])
def test_a_row_that_just_misses_the_default_split_is_named(tmp_path, cell):
    split = table(tmp_path, f"path,site,split\né.nii,a,train\nb.nii,b,{cell}\nb.nii,c,travel\n")
    with pytest.warns(MurdWarning, match=f"not those with '{cell}' on line 3\\.$"):
        assert split.select(default_split="train").values("site") == ["a"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("file,site\nb.nii,a\n", "columns path and site"),
        ("path,site\n", "lists no scans"),
        ("path,site\nb.nii,\n", "line 2, has no site"),
        ("path,site\nb.nii,a,b\n", "line 2, has more cells"),
        ("path,site,site\nb.nii,a,b\n", "two columns named 'site'"),
        ("path,site\nb.nii,a\ngone.nii,a\n", "line 3: .*gone.nii does not exist"),
        ("path,site,contrast\nb.nii,a,t1w\né.nii,a,T2w\n", "mixes the contrasts t1w, t2w"),
        ("path,site\nx.nii,a\ny.nii,a\nb.nii,a\nz.nii,a\n", r"line 2: .*Nor do 2 more \(line 3, 5\)"),
        (b"\xd0\xcf\x11\xe0 old", "old or protected Excel"),
        (b"PK\3\4 cut", "not a readable .xlsx"),
    ],
)
def test_a_bad_table_is_named_with_its_cause(tmp_path, content, message):
    with pytest.raises(MurdError, match=f"scans.csv.*{message}"):
        table(tmp_path, content).select()


def test_headers_that_differ_in_case_stop_only_what_uses_them(tmp_path):
    (tmp_path / "t.csv").write_text("path,site,Note,note\na.nii,a,x,y\n")
    assert read_table(tmp_path / "t.csv").rows[0].covariates == {"[Note]": "x", "[note]": "y"}
    (tmp_path / "t.csv").write_text("path,site,Mask,mask\na.nii,a,x,y\n")
    with pytest.raises(MurdError, match="'Mask' and 'mask', whose names differ only in case"):
        read_table(tmp_path / "t.csv")
