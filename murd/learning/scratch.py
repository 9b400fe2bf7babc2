"""A run's temporary files. A run that is killed cannot delete them, so the next one does."""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock

_PREFIX = "murd-training-"
_LOCK = "lock"  # which the system releases, however the run ends
_SCANS = "scans"  # made once the lock is held, so that a run which is just starting is not taken for a killed one


@contextmanager
def scratch_space() -> Iterator[tuple[Path, Path]]:
    """A folder for the length of the block, and a free name for one that may outlast an error in it."""
    _clear_killed_runs()
    with tempfile.TemporaryDirectory(prefix=_PREFIX) as name, FileLock(Path(name, _LOCK)):
        scans = Path(name, _SCANS)
        scans.mkdir()
        yield scans, _lasting(Path(name))


def _clear_killed_runs() -> None:
    for folder in Path(tempfile.gettempdir()).glob(f"{_PREFIX}*"):
        with suppress(OSError):  # its run is alive, or is another user's
            if (folder / _SCANS).is_dir():
                with FileLock(folder / _LOCK, timeout=0):
                    shutil.rmtree(_lasting(folder), ignore_errors=True)
                shutil.rmtree(folder)


def _lasting(folder: Path) -> Path:
    return folder.with_name(f"{folder.name}-run")
