"""Runs of one plan may share a folder, and any other run is refused.

Each run holds the lock of a file of its own, which the system releases however the run ends.
"""

import os
import socket
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock

from murd._utils.files import read_json, write_json
from murd.errors import MurdError, first_line
from murd.study.folder.names import PRIVATE

_SHARED_WITH_GROUP = 0o664  # so that a colleague who may write to the folder may also lock it


@contextmanager
def locked(folder: Path, name: str) -> Iterator[None]:
    """Wait for the folder's lock of that name, and hold it."""
    lock = _lock(folder / PRIVATE / f"{name}.lock")
    try:
        (folder / PRIVATE).mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except OSError as error:
        raise MurdError(f"Cannot write to {folder}: {first_line(error)}. Choose another folder.") from error
    try:
        yield
    finally:
        lock.release()


class Run:
    """One run's place among those that are writing to a folder. Call `join` and `others` under one lock."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._note = folder / PRIVATE / f"run-{uuid.uuid4().hex}.json"
        self._lock = _lock(self._note.with_suffix(".lock"))

    def join(self, plans: Mapping[str, str]) -> None:
        """`plans` has a checksum of each thing on which runs must agree."""
        for other in self.others():
            if any(plans.get(topic, plan) != plan for topic, plan in other["plans"].items()):
                raise MurdError(
                    f"Another run, with other options or other scans to fit on, is writing to {self._folder} "
                    f"(process {other['process']} on {other['host']}). Wait until it ends, or choose another folder."
                )
        self._lock.acquire()
        write_json(self._note, {"plans": dict(plans), "host": socket.gethostname(), "process": os.getpid()})

    def others(self) -> list[dict[str, Any]]:
        """What each other run says of itself. The files of those that were killed are cleared."""
        alive = []
        for note in set(self._note.parent.glob("run-*.json")) - {self._note}:
            try:
                with _lock(note.with_suffix(".lock")).acquire(timeout=0):
                    pass
            except (TimeoutError, PermissionError):  # another user's lock cannot be tried
                with suppress(MurdError):  # it has ended this moment
                    alive.append(read_json(note))
            else:
                _clear(note)
        return alive

    def leave(self) -> None:
        self._lock.release()
        _clear(self._note)


def _lock(path: Path) -> FileLock:
    return FileLock(path, mode=_SHARED_WITH_GROUP)


def _clear(note: Path) -> None:
    for path in (note, note.with_suffix(".lock")):
        with suppress(OSError):
            path.unlink()
