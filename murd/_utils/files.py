"""Writing that loses nothing: outputs appear whole or not at all, and never replace an input."""

import json
import math
import os
import re
import shutil
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from murd._utils.checksums import sha256
from murd.errors import MurdError, first_line

PathLike = str | os.PathLike[str]
_PARTIAL = ".partial-"
LONGEST_NAME = 255  # bytes, on most file systems
_LONGEST_LABEL = LONGEST_NAME - len(".json")
_LEADING_VARIABLE = re.compile(r"(\$\w+|\$\{\w+\}|%\w+%)(?=[/\\]|$)")


def real_path(path: PathLike) -> Path:
    """The absolute path that a user means. Every path from a user goes through here before it is used.

    A leading `~`, `$VARIABLE` or `file://` is expanded, since no shell does that in Python or after `--flag=`.
    Links keep their names, because BIDS and DataLad rely on them. A second call changes nothing.
    """
    if not isinstance(path, str | os.PathLike) or "\0" in (text := os.fsdecode(path)):
        raise MurdError(f"{path!r} is not a path. Give the name of a file or folder.")
    if text.startswith("file:/"):
        from urllib.parse import urlsplit
        from urllib.request import url2pathname

        text = url2pathname(urlsplit(text).path)
    elif (variable := _LEADING_VARIABLE.match(text)) and not os.path.lexists(variable[0]):
        text = os.path.expandvars(variable[0]) + text[variable.end() :]
    absolute = Path(os.path.expanduser(text)).absolute()
    if ".." not in absolute.parts:
        return absolute
    # The system goes up from where a link leads, so `link/..` cannot be struck out as text.
    end = len(absolute.parts) - absolute.parts[::-1].index("..")
    return Path(os.path.realpath(Path(*absolute.parts[:end])), *absolute.parts[end:])


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yield a scratch name for a file or folder, which takes the name `path` once the block succeeds.

    What it replaces passes on its permissions and group. A link is replaced, and its target is left alone.
    """
    final = real_path(path)
    refuse_special_file(final)
    scratch = scratch_beside(final)
    try:
        final.parent.mkdir(parents=True, exist_ok=True)
        replaces = final.exists() and not final.is_symlink()
        if replaces and final.is_file():
            scratch.touch(mode=0o600)  # a private file stays private while it is written, too
        yield scratch
        if replaces:
            _copy_permissions(final, scratch)
        if scratch.is_dir() and final.is_dir():
            _swap_folder(scratch, final)
        else:
            scratch.replace(final)
    except OSError as error:
        raise MurdError(f"Cannot write {path}: {first_line(error)}.") from error
    finally:
        if os.path.isdir(scratch):
            shutil.rmtree(scratch, ignore_errors=True)
        elif os.path.exists(scratch):
            scratch.unlink()


def scratch_beside(path: Path) -> Path:
    """A free name that `remove_partial_files` knows."""
    return path.parent / f"{_PARTIAL}{uuid.uuid4().hex[:12]}"


def refuse_special_file(path: PathLike) -> None:
    """A pipe, socket or device would be replaced by a plain file, and whoever reads it would get nothing."""
    place = real_path(path)
    if os.path.exists(place) and not os.path.isfile(place) and not os.path.isdir(place):
        raise MurdError(f"Cannot write {path}: it is a pipe, socket or device. Give the name of a file.")


def _copy_permissions(old: Path, new: Path) -> None:
    # Only members of a group may give a file to it, and some file systems have neither groups nor modes.
    with suppress(OSError):
        if hasattr(os, "chown"):
            os.chown(new, -1, old.stat().st_gid)
    with suppress(OSError):
        shutil.copymode(old, new)


def _swap_folder(new: Path, final: Path) -> None:
    old = new.with_name(new.name + "-old")
    final.rename(old)
    new.rename(final)
    if old.is_symlink():
        old.unlink()
    else:
        shutil.rmtree(old)


def remove_partial_files(folder: Path, before: float) -> None:
    """Clear what a killed run left. Files newer than the time `before` may be another run's, still in progress."""
    for path in folder.rglob(f"{_PARTIAL}{'[0-9a-f]' * 12}"):
        with suppress(OSError):
            if path.stat().st_mtime < before:
                path.unlink()


def write_bytes(path: PathLike, content: bytes) -> None:
    with atomic(path) as scratch:
        scratch.write_bytes(content)


def write_json(path: PathLike, content: object) -> None:
    write_bytes(path, (json.dumps(_finite(content), indent=2, ensure_ascii=False) + "\n").encode(errors="replace"))


def _finite(content: object) -> object:
    """JSON has no NaN or infinity, so they are written as null."""
    if isinstance(content, dict):
        return {key: _finite(value) for key, value in content.items()}
    if isinstance(content, list | tuple):
        return [_finite(value) for value in content]
    return None if isinstance(content, float) and not math.isfinite(content) else content


def read_json(path: PathLike) -> dict:
    try:
        content = json.loads(real_path(path).read_bytes())
    except (OSError, ValueError, RecursionError) as error:
        raise MurdError(f"Cannot read {path} as JSON: {first_line(error)}.") from error
    if not isinstance(content, dict):
        raise MurdError(f"{path} must hold a JSON object, in curly brackets.")
    return content


def same_file(a: PathLike, b: PathLike) -> bool:
    first, second = real_path(a), real_path(b)
    if os.path.exists(first) and os.path.exists(second):
        return os.path.samefile(first, second)
    return os.path.realpath(first) == os.path.realpath(second)


def refuse_overwrite(output: PathLike, inputs: Iterable[PathLike | None]) -> None:
    for given in inputs:
        if given is not None and same_file(output, given):
            raise MurdError(f"The output {output} would overwrite the input {given}. Choose another name.")


def file_safe(text: str) -> str:
    """A user's label as part of a file name; different labels stay different."""
    safe = re.sub(r"[^\w.-]|^\.", lambda found: "".join(f"%{byte:02X}" for byte in os.fsencode(found[0])), text)
    return shortened(safe, _LONGEST_LABEL)


def shortened(name: str, most_bytes: int) -> str:
    """A name that is too long keeps its start, and gets a checksum of the whole."""
    encoded = os.fsencode(name)
    if len(encoded) <= most_bytes:
        return name
    mark = f"~{sha256(encoded)[:12]}"
    return encoded[: most_bytes - len(mark)].decode(errors="ignore") + mark
