"""The rest of a BIDS dataset beside its harmonized scans, so that fMRIPrep and its like take the folder as input.

Every folder is a real one and every small file a copy, so that what tools and people write there stays there.
"""

import filecmp
import os
import shutil
from collections.abc import Container, Iterator
from contextlib import suppress
from pathlib import Path

from murd._utils.files import scratch_beside
from murd.errors import MurdError, first_line, warn
from murd.imaging.listing import some_of
from murd.study.bids import DESCRIPTION
from murd.study.folder.names import PRIVATE
from murd.study.folder.record import Record

LAYOUTS = ("derivative", "raw")
# What was computed from the scans as they were, or came before them. A pipeline must not find and reuse it.
_NOT_MIRRORED = ("derivatives", "sourcedata", DESCRIPTION)
_TEXT = ("", ".json", ".tsv", ".bval", ".bvec", ".txt", ".md", ".rst", ".cff", ".csv", ".py", ".sh", ".m", ".r")


def is_mirrored(folder: Path, record: Record, path: Path) -> bool:
    """Whether the file is a link or copy that murd made, and that nobody has edited."""
    return record.mirrored.get(path.relative_to(folder).as_posix()) == _stamp(path)


def check_no_way_back(folder: Path, places: set[Path]) -> None:
    """Refuse folders that a link leads out of `folder`, perhaps to the originals."""
    inside = Path(os.path.realpath(folder))
    for place in places:
        if not Path(os.path.realpath(place)).is_relative_to(inside):
            raise MurdError(f"{place} leads out of {folder} through a link. Remove the link, or choose another folder.")


def files_to_mirror(root: Path, folder: Path, subjects: Container[str] | None) -> Iterator[Path]:
    """The dataset's files, without those of any subject but `subjects`. `folder` may lie within it."""
    entered = {os.path.realpath(folder), os.path.realpath(root)}
    for place, folders, names in os.walk(root, followlinks=True):
        skipped = _NOT_MIRRORED if place == str(root) else ()
        folders[:] = [
            name
            for name in folders
            if not name.startswith(".")
            and name not in skipped
            and not os.path.exists(os.path.join(place, name, PRIVATE))  # another study's outputs
            and (subjects is None or not name.startswith("sub-") or name in subjects)
            and os.path.realpath(os.path.join(place, name)) not in entered
        ]
        entered.add(os.path.realpath(place))
        yield from (Path(place, name) for name in names if not name.startswith(".") and name not in skipped)


def mirror(folder: Path, record: Record, sources: dict[str, Path]) -> None:
    """Link or copy each file to its name in `folder`, unless it is there as it is now."""
    check_no_way_back(folder, {(folder / name).parent for name in sources})
    edited, missing = [], []
    for name, source in sources.items():
        path = folder / name
        if not os.path.isfile(source):
            missing.append(source)
            continue
        if _stamp(path, follow=True) != _stamp(source, follow=True) or name not in record.mirrored:
            if os.path.lexists(path) and not is_mirrored(folder, record, path) and not _is_alike(path, source):
                edited.append(path)
                continue
            _link_or_copy(source, path)
        record.mirrored[name] = _stamp(path)
    if edited:
        warn(f"These files differ from the dataset's, and are left as they are: {some_of(edited)}.")
    if missing:
        warn(f"These files have no content here, and are missing from {folder}: {some_of(missing)}.")


def _stamp(path: Path, *, follow: bool = False) -> str:
    try:
        found = os.stat(path, follow_symlinks=follow)
    except OSError:
        return ""
    return f"{found.st_size} {found.st_mtime_ns}"


def _is_alike(path: Path, source: Path) -> bool:
    return os.path.isfile(path) and filecmp.cmp(path, source)


def _link_or_copy(source: Path, path: Path) -> None:
    # `atomic` would pass permissions on to the new file, and through a link to the original.
    scratch = scratch_beside(path)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        if path.suffix.lower() in _TEXT or not _link(source, scratch):
            shutil.copyfile(source, scratch)
            found = source.stat()
            os.utime(scratch, ns=(found.st_atime_ns, found.st_mtime_ns))
        scratch.replace(path)
    except OSError as error:
        raise MurdError(f"Cannot copy {source} to {path}: {first_line(error)}.") from error
    finally:
        with suppress(OSError):
            scratch.unlink()


def _link(source: Path, path: Path) -> bool:
    """A hard link comes first, because it also works inside a container that does not see the original."""
    for make in (os.link, os.symlink):
        with suppress(OSError, NotImplementedError):
            make(os.path.realpath(source), path)
            return True
    return False
