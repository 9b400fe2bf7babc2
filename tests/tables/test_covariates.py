"""Covariates in other units or spellings than those that a fit saw."""

import numpy as np
import pytest

from murd import MurdError, MurdWarning
from murd.errors import collect_warnings
from murd.tables.covariates import Covariates, rows_that_meet

SITES = list("aaabbb")
LINES = list(range(2, 8))


def learned(name, cells):
    return Covariates.learn({name: [str(cell) for cell in cells]}, SITES, LINES, "t.csv")


def design(fit, cells, **options):
    return fit.design(
        {name: [str(cell) for cell in cells] for name in fit.coding}, LINES[: len(cells)], "new.csv", **options
    )


@pytest.mark.parametrize(
    ("fitted", "given", "line"),
    [
        ([20, 80, 50, 25, 75, 45], [30, 360, 600], 3),  # months for years
        ([240, 960, 600, 300, 900, 540], [30, 50, 70], 2),  # years for months
        ([1.3e6, 1.7e6, 1.5e6, 1.4e6, 1.6e6, 1.5e6], [1500], 2),  # millilitres for cubic millimetres
        ([20, 80, 50, 25, 75, 45], [1985], 2),  # a year of birth
    ],
)
def test_a_covariate_in_another_unit_is_refused(fitted, given, line):
    fit = learned("x", fitted)
    with pytest.raises(MurdError, match=f"new.csv, line {line}: the x .* far outside the fitted .* unit"):
        design(fit, given)
    with pytest.warns(MurdWarning, match="x lies outside the fitted"):
        design(fit, given, refuse=False)


def test_a_covariate_nearer_by_is_warned_of_and_one_at_the_edge_is_not():
    fit = learned("age", [20, 60, 50, 25, 55, 45])
    with pytest.warns(MurdWarning, match="in 2 row.*age lies outside the fitted 20 to 60, as far as 85"):
        assert design(fit, [30, 70, 85]).ravel().tolist() == [30, 70, 85]
    with collect_warnings() as notes:
        design(fit, [18, 64])
        design(learned("lesions", [0.3, 20, 5, 1, 12, 2]), [0.01])
    assert not notes


@pytest.mark.parametrize("cells", ["M F m male FEMALE Male", "R L r right left Right"])
def test_the_spellings_of_bids_are_one_group(cells):
    fit = learned("x", cells.split())
    assert design(fit, cells.split()).ravel().tolist() == [1, 0, 1, 1, 0, 1]
    assert rows_that_meet(f"x={cells[0]}", cells.split(), "t.csv").tolist() == [1, 0, 1, 1, 0, 1]


def test_a_fit_takes_spellings_that_it_did_not_see():
    assert design(learned("sex", "MFMFMF"), ["female", "male"]).ravel().tolist() == [0, 1]
    earlier = Covariates({"sex": ["f", "female", "m", "male"]})
    assert np.array_equal(design(earlier, ["F", "female", "M", "male"]), np.eye(4)[:, 1:])


def test_a_capped_age_is_its_cap():
    ages = ["89+", "70", "90+", "89+", ">89", "75"]
    assert design(learned("age", ages), ages).ravel().tolist() == [89, 70, 90, 89, 89, 75]
    assert learned("age", ["20-29", "89+", "30-39"] * 2).coding == {"age": ["20-29", "30-39", "89+"]}
