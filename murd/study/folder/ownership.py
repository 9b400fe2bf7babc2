"""A run may replace only what murd made from the same scans. Everything here refuses before any work."""

import functools
import os
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from murd._utils.files import same_file
from murd.errors import MurdError
from murd.imaging.listing import some_of
from murd.study.folder.checksums import content_hash, parts_of
from murd.study.folder.names import (
    DONE_TABLE,
    FAILED_TABLE,
    PRIVATE,
    STYLES,
    THUMBNAILS,
    Outputs,
    is_output,
    own_sidecar,
)
from murd.study.folder.raw_layout import is_mirrored
from murd.study.folder.record import Record

_START = 2**16  # bytes of a table or page, which hold its header


@dataclass(frozen=True)
class Claim:
    """The files that a run means to write for one scan."""

    name: str
    contrast: str
    scan: Path
    inputs: list[Path]  # the scan among them
    outputs: Outputs


def check_writable(folder: Path) -> None:
    """Without writing anything, so that a later mistake leaves no trace."""
    for wanted in (folder, *(folder / name for name in (PRIVATE, STYLES, THUMBNAILS))):
        nearest = next(place for place in (wanted, *wanted.parents) if os.path.lexists(place))
        if not os.path.isdir(nearest):
            raise MurdError(f"Cannot write to {folder}: {nearest} is not a folder. Choose another folder.")
        if not os.access(nearest, os.W_OK | os.X_OK):
            raise MurdError(f"Cannot write to {folder}: {nearest} is read-only. Choose another folder.")


def check_inputs_stay(planned: Iterable[Path], inputs: Iterable[Path]) -> None:
    """A link in an output's place is replaced, and so only the links among its folders count."""
    real_folder = functools.cache(os.path.realpath)

    def place_of(file: Path) -> str:
        folder, name = os.path.split(file)
        return os.path.join(real_folder(folder), name)

    files = [file for path in inputs if os.path.isfile(path) for file in parts_of(path)]
    taken = {*map(place_of, files), *(os.path.realpath(file) for file in files if os.path.islink(file))}
    for path in planned:
        if place_of(path) in taken:
            raise MurdError(f"The output {path} would overwrite an input. Choose another folder.")


def check_own_files(folder: Path, record: Record, claims: Sequence[Claim], page: str) -> None:
    """Refuse to replace a file that murd did not write."""
    foreign = [folder / name for name in (DONE_TABLE, FAILED_TABLE, page) if not _is_own_summary(folder / name)]
    for claim in claims:
        outputs = claim.outputs
        if claim.name in record.inputs or not (there := list(filter(os.path.lexists, outputs.files()))):
            continue
        if not own_sidecar(outputs.sidecar) and not is_output(outputs.image):
            foreign += [path for path in there if not is_mirrored(folder, record, path)]
    if foreign:
        raise MurdError(
            f"murd did not write {some_of(foreign)}, and will not replace it. Move it, or choose another folder."
        )


def _is_own_summary(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            start = file.read(_START)
    except OSError:
        return not os.path.lexists(path)
    header = start.partition(b"\n")[0].strip()
    if path.name == DONE_TABLE:
        is_own = start.strip() == b"path,site" or all(word in header for word in (b"path", b"input", b"doubts"))
    else:
        is_own = header == b"input,cause" if path.name == FAILED_TABLE else b"<title>MURD " in start
    return is_own or not start


def check_same_scans(record: Record, claims: Sequence[Claim], *, is_shared: bool) -> None:
    """Refuse to replace the output of one scan by that of another with the same name.

    With `is_shared`, another run is at work, and an output that it has claimed counts as written.
    """
    then = {claim.name: record.inputs[claim.name].path for claim in claims if claim.name in record.inputs}
    elsewhere = [claim for claim in claims if then.get(claim.name, str(claim.scan)) != str(claim.scan)]
    taken = [claim for claim in elsewhere if is_shared or os.path.exists(claim.outputs.image)]
    others = [claim for claim in taken if not _is_same_scan(claim, then[claim.name])]
    has_moved = len(others) < len(taken)  # some scans turned up unchanged in the new place
    if has_moved and not any(part.plan for part in record.parts.values()):
        return  # a folder without a record cannot tell that it was copied along with its inputs
    for claim in others:
        earlier = Path(then[claim.name])
        if os.path.exists(earlier) or not (has_moved or earlier.parent == claim.scan.parent):
            raise MurdError(
                f"{claim.outputs.image} is the output of {earlier}, and that of {claim.scan} would replace it. List "
                "both scans in one table, or choose another folder. If the first is not wanted, delete its output."
            )


def _is_same_scan(claim: Claim, earlier: str) -> bool:
    if same_file(earlier, claim.scan):
        return True
    with suppress(MurdError):
        sidecar = own_sidecar(claim.outputs.sidecar)
        return (sidecar.get("InputSHA256") if sidecar else content_hash(Path(earlier))) == content_hash(claim.scan)
    return False
