"""The table of a folder's outputs, and that of its failures."""

import itertools
import os
from pathlib import Path
from typing import Any

from murd._utils.checksums import sha256
from murd._utils.files import write_bytes
from murd.errors import warn
from murd.study.folder.names import DONE_TABLE, FAILED_TABLE
from murd.study.folder.record import Entry, Record
from murd.tables.write import write_csv


def write_tables(folder: Path, record: Record) -> None:
    """Both hold every contrast of the folder."""
    entries = [(contrast, entry) for contrast, part in sorted(record.parts.items()) for entry in part.entries]
    covariates = {name for _, entry in entries for name in entry.covariates}
    is_mixed = len({contrast for contrast, _ in entries}) > 1
    done = [_row(entry, {"contrast": contrast} if is_mixed else {}, covariates) for contrast, entry in entries]
    failures = (failure for _, part in sorted(record.parts.items()) for failure in part.failures.items())
    failed = [{"input": path, "cause": cause} for path, cause in failures]
    for name, rows, columns in ((DONE_TABLE, done, ["path", "site"]), (FAILED_TABLE, failed, ["input", "cause"])):
        _keep_if_edited(folder / name, record.tables.get(name))
        write_csv(folder / name, rows, columns)
        record.tables[name] = sha256((folder / name).read_bytes())


def _row(entry: Entry, labels: dict[str, str], covariates: set[str]) -> dict[str, Any]:
    def unused(name: str) -> str:
        """A covariate keeps its name, and murd's own column gives way."""
        return unused(f"murd_{name}") if name in covariates else name

    cells = entry.outputs | {"site": entry.site, "subject": entry.subject, "session": entry.session} | labels
    for name, text in entry.covariates.items():
        # Only BIDS tables can have these. Their column `site` is the site, unless --site names another.
        if name not in cells:
            cells[name] = text
        elif text != cells[name]:
            cells[f"given_{name}"] = text
    own = {"input": entry.inputs["path"], "doubts": " ".join(entry.flags), **entry.cells}
    return cells | {unused(name): value for name, value in own.items()}


def _keep_if_edited(path: Path, written: str | None) -> None:
    if written and path.is_file() and (content := path.read_bytes()) and sha256(content) != written:
        names = (path.with_stem(f"{path.stem}-edited-{number}") for number in itertools.count(1))
        aside = next(name for name in names if not os.path.lexists(name))
        write_bytes(aside, content)
        warn(f"{path} was edited after murd wrote it. That version is kept as {aside.name}.")
