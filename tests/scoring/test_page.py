from types import SimpleNamespace

import pytest

from murd.scoring.page import Metric
from murd.scoring.results import Estimate


@pytest.mark.parametrize(
    ("values", "best"),
    [((0.9, 0.7, 0.8), ["histogram"]), ((0.9, 0.701, 0.699), ["histogram", "murd"]), ((1.0, 1.0, 0.999), [])],
)
def test_the_best_methods_are_marked_unless_all_print_alike(values, best):
    methods = zip(("raw", "histogram", "murd"), values, strict=True)
    report = SimpleNamespace(figures={name: {"auc": Estimate(value, 4, 4, None)} for name, value in methods})
    assert Metric("auc", "AUC", 2, "lower").best(report) == best
