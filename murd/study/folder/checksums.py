"""Checksums of scans, and the stamps by which an untouched file is known without being read."""

import hashlib
import os
from pathlib import Path

from murd.errors import MurdError, first_line
from murd.imaging.formats import files_of
from murd.study.folder.names import NIFTI

_DIGITS = 16  # of each file's checksum: plenty to tell a study's scans apart, and short enough to keep 100,000


def content_hash(path: Path) -> str:
    """The SHA-256 of a scan's file, or of its files one after another."""
    digest = hashlib.sha256()
    try:
        for file in files_of(path):
            with file.open("rb") as stream:
                while block := stream.read(2**20):
                    digest.update(block)
    except OSError as error:
        raise MurdError(f"Cannot read {error.filename or path}: {first_line(error)}.") from error
    return digest.hexdigest()


def scan_checksum(scan: Path, mask: Path | None) -> str:
    return joined(content_hash(scan), content_hash(mask) if mask else None)


def joined(scan_hash: str | None, mask_hash: str | None) -> str:
    """A scan's checksum, from the two that its sidecar has."""
    return "".join(digest[:_DIGITS] for digest in (scan_hash, mask_hash) if digest)


def parts_of(path: Path) -> list[Path]:
    """As `files_of`, which would open every NIfTI file."""
    return [path] if path.name.endswith(NIFTI) else files_of(path)


def scan_stamp(scan: Path, mask: Path | None) -> str:
    """Changes whenever a file does: a copy can keep the time of its original's last edit, but not of its own making."""
    try:
        found = [os.stat(file) for path in (scan, mask) if path for file in parts_of(path)]
    except OSError:
        return ""
    facts = [(one.st_size, one.st_mtime_ns, one.st_ctime_ns, one.st_ino) for one in found]
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:_DIGITS]
