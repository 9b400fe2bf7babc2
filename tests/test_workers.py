import os
import warnings

import pytest

from murd import MurdWarning
from murd.workers import run_all


def test_reused_workers_follow_the_callers_folder(tmp_path, monkeypatch):
    for name in ("first", "second"):
        (tmp_path / name).mkdir()
        monkeypatch.chdir(tmp_path / name)
        assert run_all(os.getcwd, [()] * 4, "", 2, False)[0] == [os.getcwd()] * 4


@pytest.mark.parametrize("workers", [1, 2])
def test_warnings_come_back_once(workers):
    assert run_all(warnings.warn, [("odd scan", MurdWarning)] * 3, "", workers, False)[1] == ["odd scan"]
