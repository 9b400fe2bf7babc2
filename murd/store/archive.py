"""A model's files as one .zip file."""

import io
import zipfile
from collections.abc import Mapping
from pathlib import Path, PurePosixPath

from murd.errors import MurdError, first_line

MAX_BYTES = 4 * 2**30
_SIGNATURE = b"PK\x03\x04"


def is_named_zip(name: str) -> bool:
    return name.lower().endswith(".zip")


def is_zip(file: Path) -> bool:
    """By its first bytes, so that one with a damaged end counts too."""
    with file.open("rb") as stream:
        return stream.read(len(_SIGNATURE)) == _SIGNATURE


def zip_files(files: Mapping[str, bytes]) -> bytes:
    """The same files always give the same bytes."""
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        for name in sorted(files):
            archive.writestr(zipfile.ZipInfo(name), files[name], zipfile.ZIP_DEFLATED)
    return stream.getvalue()


def unzip_files(file: Path, beside: str, origin: str) -> dict[str, bytes]:
    """The archive's one file of the name `beside`, and the others in its folder."""
    try:
        with zipfile.ZipFile(file) as archive:
            members = {PurePosixPath(m.filename.replace("\\", "/")): m for m in archive.infolist() if not m.is_dir()}
            for path in members:
                if path.is_absolute() or ".." in path.parts or ":" in str(path):
                    raise MurdError(
                        f"{origin} holds the path {str(path)!r}, which leaves its folder. It was not opened."
                    )
            if sum(member.file_size for member in members.values()) > MAX_BYTES:
                raise MurdError(f"{origin} unpacks to more than {MAX_BYTES >> 30} GiB, which no model does.")
            homes = [path.parent for path in members if path.name == beside]
            if len(homes) != 1:
                raise MurdError(f"{origin} must hold one {beside}; it has {len(homes)}.")
            return {path.name: archive.read(member) for path, member in members.items() if path.parent == homes[0]}
    except MurdError:
        raise
    except Exception as error:  # a damaged directory leads to wild seeks, unknown compressors and undecodable names
        message = f"{origin} is not a readable .zip file ({first_line(error)}). Copy or download it again."
        raise MurdError(message) from error
