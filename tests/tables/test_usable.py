"""One cell without a value must not spoil a covariate."""

import pytest

from murd.errors import collect_warnings
from murd.scoring.biology import effect_variables
from murd.tables.scans import read_table
from murd.tables.usable import with_usable_covariates


def usable(folder, name, cells):
    (folder / "scans.csv").write_text("\n".join([f"path,site,{name}", *(f"x.nii,a,{cell}" for cell in cells)]))
    with collect_warnings() as notes:
        rows = with_usable_covariates(read_table(folder / "scans.csv"))
    return effect_variables(name, [row.covariates[name] for row in rows if name in row.covariates]), notes


@pytest.mark.parametrize(
    ("cell", "is_named"), [(".", False), ("-999", False), ("999", True), ("about 40", True), ("#DIV/0!", True)]
)
def test_the_other_ages_are_used(tmp_path, cell, is_named):
    effects, notes = usable(tmp_path, "age", [21, 35, cell, 48, 52, 67, 70])
    assert effects["age (r)"].tolist() == [21, 35, 48, 52, 67, 70]
    assert [f"{cell!r} on line 4" in note for note in notes] == [True] * is_named


def test_a_question_mark_is_no_group(tmp_path):
    effects, notes = usable(tmp_path, "sex", "FF??MM")
    assert list(effects) == ["sex: M − F (d)"] and not notes
