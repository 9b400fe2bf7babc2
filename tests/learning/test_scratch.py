import subprocess
import sys
import tempfile

from murd.learning.scratch import scratch_space

KILLED = """
import os
from murd.learning.scratch import scratch_space
with scratch_space() as (scans, run):
    (scans / "prepared.npy").touch()
    run.mkdir()
    os._exit(0)
"""


def test_the_next_run_clears_what_a_killed_one_left_and_nothing_else(tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    (tmp_path / "murd-training-notes").mkdir()
    with scratch_space() as (_, failed):
        failed.mkdir()  # its error message points here
    with scratch_space() as (alive, _):
        subprocess.run([sys.executable, "-c", KILLED], check=True)
        assert list(tmp_path.rglob("prepared.npy"))
        with scratch_space():
            assert alive.is_dir()
    assert {path.name for path in tmp_path.iterdir()} == {"murd-training-notes", failed.name}
