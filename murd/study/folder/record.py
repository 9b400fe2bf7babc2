"""The record of a study's folder: what it was made from, and what it holds."""

import json
import os
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from murd._utils.checks import check_format
from murd._utils.files import read_json, write_bytes
from murd.errors import MurdError, warn
from murd.study.folder.names import PRIVATE, QC_PAGE, Sidecar

FORMAT_VERSION = 1
RECORD = f"{PRIVATE}/record.json"
DIFFUSION = "dwi"  # the contrast of `murd dwi apply`


@dataclass(frozen=True)
class Input:
    """The scan that an output's name belongs to."""

    path: str
    contrast: str = ""
    checksum: str = ""  # of the scan and its mask
    stamp: str = ""  # their sizes and times when that was taken, so that they need not be read again


@dataclass(frozen=True, kw_only=True)
class Entry:
    """An output, as the table and the page show it. Its own files are relative to the folder."""

    name: str
    inputs: dict[str, str]  # by their column in a table of scans
    outputs: dict[str, str]  # by their column in the table of outputs
    thumbnail: str
    site: str
    subject: str
    session: str
    covariates: dict[str, str]
    flags: list[str]
    cells: dict[str, Any]  # further ones for the table


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """What it takes to treat a further structural scan as the study's were."""

    checksum: str  # of the model
    origin: str  # where the model was found
    options: Sidecar
    target: dict[str, Any] | None  # a style; the classical methods have none
    by_site: bool
    fit: str | None  # relative to the folder


@dataclass(frozen=True, kw_only=True)
class Part:
    """What the folder has of one contrast."""

    model: str
    plan: str = ""  # a checksum of the settings that all its scans share, if they are known
    page: str = QC_PAGE
    recipe: Recipe | None = None
    # From the last run that went through every scan by that plan:
    entries: list[Entry] = field(default_factory=list)
    failures: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


@dataclass
class Record:
    layout: str = "derivative"
    inputs: dict[str, Input] = field(default_factory=dict)  # by the output's name, from before it is written
    parts: dict[str, Part] = field(default_factory=dict)  # by contrast
    tables: dict[str, str] = field(default_factory=dict)  # each one's checksum, as it was written
    mirrored: dict[str, str] = field(default_factory=dict)  # the stamp of each link or copy of the raw layout

    def save(self, folder: Path) -> None:
        content = {"format_version": FORMAT_VERSION, "kind": "study", "place": str(folder), **vars(self)}
        # Without indentation, a large study's record is written ten times as fast.
        text = json.dumps(content, default=vars).encode()
        path = folder / RECORD
        if not path.is_file() or path.read_bytes() != text:
            write_bytes(path, text)

    @classmethod
    def load(cls, folder: Path) -> "Record | None":
        """None if the folder has no record that can be read."""
        path = folder / RECORD
        if not os.path.lexists(path):
            return None
        try:
            content = read_json(path)
        except MurdError:
            content = {"format_version": FORMAT_VERSION}
        check_format(path, content, FORMAT_VERSION)
        try:
            record = cls(
                layout=content["layout"],
                inputs={name: Input(**one) for name, one in content["inputs"].items()},
                parts={contrast: _part(one) for contrast, one in content["parts"].items()},
                tables=dict(content["tables"]),
                mirrored=dict(content["mirrored"]),
            )
            return record if content["place"] == str(folder) else _moved(record, content["place"], folder)
        except (AttributeError, KeyError, TypeError, ValueError):
            warn(f"{path} is damaged, so what the folder holds is read from its sidecars and its table.")
            return None


def _part(content: dict[str, Any]) -> Part:
    recipe = content["recipe"] and Recipe(**content["recipe"])
    return replace(Part(**content), recipe=recipe, entries=[Entry(**one) for one in content["entries"]])


def _moved(record: Record, old: str, new: Path) -> Record:
    """The record of a folder that was moved or copied. Inputs that came along are followed."""

    def followed(path: str) -> str:
        try:
            along = os.path.normpath(new / os.path.relpath(path, old))
        except ValueError:  # on another drive
            return path
        return along if os.path.exists(along) else path

    def entry(one: Entry) -> Entry:
        return replace(one, inputs={column: followed(path) for column, path in one.inputs.items()})

    inputs = {name: replace(one, path=followed(one.path)) for name, one in record.inputs.items()}
    parts = {name: replace(part, entries=list(map(entry, part.entries))) for name, part in record.parts.items()}
    return replace(record, inputs=inputs, parts=parts)
