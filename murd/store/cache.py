"""Downloaded and unpacked models. A folder appears there only once all its files are verified."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from murd._utils.checksums import sha256
from murd._utils.files import real_path
from murd.errors import MurdError, first_line, warn
from murd.store.archive import is_named_zip, is_zip, unzip_files
from murd.store.download import NotServed, beside, check_checksum, fetch, hiding_secrets, import_pooch, is_url
from murd.store.folder import MANIFEST, read_manifest, verify_files


def cache_folder() -> Path:
    if chosen := os.environ.get("MURD_CACHE"):
        return real_path(chosen)
    return Path(import_pooch().os_cache("murd"))


def cached_model(place: str, checksum: str | None) -> Path:
    """Where the model from `place` is kept, whether or not it is there yet."""
    return cache_folder() / "models" / sha256((checksum or place).encode())[:24]


@contextmanager
def staging() -> Iterator[Path]:
    try:
        (cache_folder() / "models").mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".partial-", dir=cache_folder()) as scratch:
            yield Path(scratch)
    except OSError as error:
        raise MurdError(f"Cannot write to the cache {cache_folder()}: {first_line(error)}. Set MURD_CACHE.") from error


def install(place: str, checksum: str | None, *, refresh: bool = False) -> Path:
    """The local folder of the .zip or model folder at `place`. `checksum` is that of the .zip, or of model.json.

    Without a checksum, what lies at `place` may change; `refresh` then fetches it again.
    """
    final = cached_model(place, checksum)
    is_cached = _is_intact(final)
    if is_cached and (checksum or not refresh):
        return final
    try:
        with hiding_secrets(place), staging() as scratch:
            _move_in(_fetch_model(place, checksum, scratch), final, replace=is_cached)
    except MurdError as error:
        if not is_cached:
            raise
        warn(f"{error} Using the model that was downloaded before.")
    return final


def _fetch_model(place: str, checksum: str | None, scratch: Path) -> Path:
    folder = scratch / "model"
    folder.mkdir()
    try:
        if _fetch_zip(place, checksum, scratch / "model.zip"):
            for name, content in unzip_files(scratch / "model.zip", MANIFEST, place).items():
                (folder / name).write_bytes(content)
        else:
            manifest = f"{place.removesuffix(MANIFEST).rstrip('/')}/{MANIFEST}"
            fetch(manifest, folder / MANIFEST, checksum)
            for name, expected in read_manifest(folder)["files"].items():
                fetch(beside(manifest, name), folder / name, expected)
        verify_files(folder)
    except MurdError as error:  # the user knows `place`, not the scratch folder
        raise MurdError(str(error).replace(str(folder), place)) from error
    return folder


def _fetch_zip(place: str, checksum: str | None, target: Path) -> bool:
    """False if `place` is a folder. Many hosts serve a file under a mere number, so only the content can tell."""
    if is_named_zip(place.partition("?")[0]) or os.path.isfile(place):
        fetch(place, target, checksum)
        return True
    if not is_url(place) or place.endswith(("/", MANIFEST)):
        return False
    try:
        fetch(place, target, None)
    except NotServed:
        return False
    if not is_zip(target):  # such as a folder's index page
        return False
    check_checksum(target, checksum, place)
    return True


def _move_in(folder: Path, final: Path, *, replace: bool) -> None:
    if replace and (final / MANIFEST).read_bytes() == (folder / MANIFEST).read_bytes():
        return  # unchanged, and other processes may be reading it
    try:
        if final.is_dir() and (replace or not _is_intact(final)):
            final.rename(folder.with_name("replaced"))
        folder.rename(final)
    except OSError:
        if replace or not _is_intact(final):  # otherwise another process got there first
            raise


def _is_intact(folder: Path) -> bool:
    try:
        verify_files(folder)
    except (MurdError, OSError):  # the second, if another user's file is private
        return False
    return True
