"""A model folder as one .zip file."""

import io
import shutil
import zipfile
import zlib
from pathlib import Path, PurePosixPath

from murd.errors import MurdError, first_line
from murd.store.folder import CARD, MANIFEST, read_manifest, verify_files

MAX_BYTES = 4 * 2**30


def zip_model(folder: Path) -> bytes:
    """The same folder always gives the same bytes."""
    verify_files(folder)
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        for name in sorted({MANIFEST, CARD, *read_manifest(folder)["files"]}):
            if (folder / name).is_file():
                archive.writestr(zipfile.ZipInfo(name), (folder / name).read_bytes(), zipfile.ZIP_DEFLATED)
    return stream.getvalue()


def unzip_model(file: Path, folder: Path, origin: str) -> None:
    """Put the files that lie beside the archive's model.json in `folder`."""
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
            homes = [path.parent for path in members if path.name == MANIFEST]
            if len(homes) != 1:
                raise MurdError(f"{origin} must hold one {MANIFEST}; it has {len(homes)}.")
            for path, member in members.items():
                if path.parent == homes[0]:
                    with archive.open(member) as source, open(folder / path.name, "wb") as target:
                        shutil.copyfileobj(source, target)
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise MurdError(f"{origin} is not a readable .zip file ({first_line(error)}).") from error
