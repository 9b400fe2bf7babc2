"""The site of each scan of a BIDS dataset: from its tables, or else from the scanner that its sidecars name."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from murd.errors import MurdError
from murd.study.bids import check_fetched
from murd.tables.formats.cells import MISSING, column_name, read_sheet

UNKNOWN_SITE = "unknown"
# In order of precedence, without the separators that people put in them.
_SITE_COLUMNS = (
    *("site", "siteid", "sitename", "sitecode", "scansite", "studysite", "imagingsite", "acquisitionsite"),
    *("center", "centre", "centerid", "centreid", "centername", "centrename"),
    *("scanner", "scannerid", "scannername", "institution", "institutionid", "institutionname"),
)
_SCANNER_KEYS = ("InstitutionName", "Manufacturer", "ManufacturersModelName")
_GAUSS_A_TESLA = 10_000
_STRONGEST_TESLA = 30  # a larger number is in gauss, as old GE scanners report it

Cells = dict[str, str]  # by lower-case column name


class DatasetTables:
    """The participants, sessions and scans tables of a dataset. Each is read once."""

    def __init__(self, root: Path, site_column: str | None = None) -> None:
        self._root = root
        self._site_column = site_column
        self._tables: dict[Path, dict[tuple[str, str], Cells]] = {}
        # Of the tables that were read so far:
        self.columns: set[str] = set()
        self.problems: list[str] = []  # why a site may be missing or wrong

    def rows_about(self, image: Path) -> list[Cells]:
        """An image's row in the scans, sessions and participants tables: the most specific first."""
        subject, *session = image.relative_to(self._root).parts[:-2]
        visit = image.parents[1]
        scans = self._read(visit / "_".join([subject, *session, "scans.tsv"]), "filename")
        sessions = self._read(self._root / subject / f"{subject}_sessions.tsv", "session_id")
        participants = self._read(self._root / "participants.tsv", "participant_id")
        person = _label(subject)
        occasion = _label("".join(session))
        return [
            scans.get((image.relative_to(visit).as_posix(), ""), {}),
            sessions.get((occasion, ""), {}),
            participants.get((person, occasion)) or participants.get((person, ""), {}),
        ]

    def _read(self, table: Path, key: str) -> dict[tuple[str, str], Cells]:
        if table not in self._tables:
            self._tables[table] = self._parse(table, key) if os.path.lexists(table) else {}
        return self._tables[table]

    def _parse(self, table: Path, key: str) -> dict[tuple[str, str], Cells]:
        """The rows by their key and session. Against the standard, some participants.tsv have a row a session."""
        try:
            check_fetched(table)
        except MurdError as error:
            self.problems.append(str(error))
            return {}
        sheet = read_sheet(table, [key])
        self.columns.update(sheet.names)
        counts = Counter(map(_label, sheet.column(key)))
        rows: dict[tuple[str, str], Cells] = {}
        for line, cells in sheet.records():
            name = _label(cells.pop(key))
            if not name:
                self.problems.append(f"{table}, line {line}, has no {key}. Fill it in or delete the row.")
                continue
            session = _label(cells.get("session_id", "")) if counts[name] > 1 else ""
            known = {column: text for column, text in cells.items() if text.lower() not in MISSING}
            earlier = rows.setdefault((name, session), known)
            if site_in_tables([earlier], self._site_column) != site_in_tables([known], self._site_column):
                self.problems.append(f"{table}, line {line}, gives {name} a second site. Use sessions tables for that.")
        return rows


def _label(name: str) -> str:
    return re.sub("^(sub|ses)-", "", name)


def site_in_tables(rows: Sequence[Cells], column: str | None = None) -> str | None:
    """The site that the first of `rows` to have one gives: in `column`, or else in a column with a usual name."""
    for cells in rows:
        if column is not None:
            site = cells.get(column_name(column))
        else:
            plain = {re.sub(r"[\W_]", "", name): text for name, text in cells.items()}
            site = next((plain[name] for name in _SITE_COLUMNS if name in plain), None)
        if site:
            return site
    return None


def name_scanners(metadata: Mapping[Path, Mapping[str, Any]]) -> dict[Path, str]:
    """Each scan's scanner, from its sidecars. Field strength and serial number are added where they tell two apart."""
    names = {
        path: " ".join(filter(None, (_text(sidecar.get(key)) for key in _SCANNER_KEYS)))
        for path, sidecar in metadata.items()
    }
    for detail in (_field_strength, _serial_number):
        seen = defaultdict(set)
        for path, name in names.items():
            seen[name].add(detail(metadata[path]))
        for path, name in names.items():
            identifies_alone = not name and detail is _serial_number
            if len(seen[name] - {""}) > 1 or identifies_alone:
                names[path] = f"{name} {detail(metadata[path])}".strip()
    return {path: name or UNKNOWN_SITE for path, name in names.items()}


def _text(value: object) -> str:
    text = "" if value is None else str(value).strip()
    return "" if text.lower() in MISSING else text


def _field_strength(sidecar: Mapping[str, Any]) -> str:
    """The nominal one: a 3 T scanner may report 2.89362."""
    number = re.match(r"\d+\.?\d*", _text(sidecar.get("MagneticFieldStrength")))
    if not number:
        return ""
    tesla = float(number[0])
    if tesla > _STRONGEST_TESLA:
        tesla /= _GAUSS_A_TESLA
    return f"{round(2 * tesla) / 2 if tesla >= 1 else round(tesla, 2):g} T"


def _serial_number(sidecar: Mapping[str, Any]) -> str:
    number = _text(sidecar.get("DeviceSerialNumber"))
    return f"no. {number}" if number else ""
