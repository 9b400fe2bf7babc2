"""NRRD files, with their voxels in the same file or in one or more that the header names."""

import math
import os
import re
from collections.abc import Iterator
from itertools import takewhile
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from murd.errors import MurdError
from murd.imaging.compression import count_bytes, truncated, unpacked

_SIGNS = {"right": 1, "left": -1, "anterior": 1, "posterior": -1, "superior": 1, "inferior": -1}
_SIGNS_BY_INITIALS = {"ras": (1, 1, 1), "las": (-1, 1, 1), "lps": (-1, -1, 1)}
_MILLIMETRES = {"m": 1000.0, "cm": 10.0, "um": 0.001, "micron": 0.001, "microns": 0.001}
# By a part of the type's name, which has many spellings. The other types have four bytes.
_BYTES_A_VOXEL = {"char": 1, "int8": 1, "short": 2, "int16": 2, "long": 8, "int64": 8, "double": 8}
_LARGEST_PREFIX = 2**20  # bytes before the voxels, where a header points into a file of another format
_LIST = re.compile(rb"data ?file: *LIST( +\d+)?\s*")  # the names follow, one a line, to the end of the header
_PATTERN = re.compile(r"(.*%\d*[di].*?) +(-?\d+) +(-?\d+) +(-?[1-9]\d*)(?: +\d+)?")  # with its first, last and step
_LISTED = "listed files"  # a field of our own, for those names


def is_nrrd(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return file.read(4) == b"NRRD"
    except OSError:
        return False


def read_header(path: Path) -> dict[str, Any]:
    import nrrd

    with path.open("rb") as file:
        header = nrrd.read_header(takewhile(lambda line: not _LIST.fullmatch(line), file))
        # pynrrd knows no list. It has stopped at one, or at the empty line before the voxels, or at the end.
        file.seek(0)
        lines = takewhile(bytes.strip, file)
        if any(map(_LIST.fullmatch, lines)):
            header[_LISTED] = [os.fsdecode(line.strip()) for line in lines]
    return header


def data_files(path: Path) -> list[Path]:
    """The files that a detached header names, as far as they exist."""
    try:
        return list(takewhile(Path.is_file, _named_files(path, read_header(path))))
    except Exception:  # opening the image reports it
        return []


def read_nrrd(path: Path, header: dict[str, Any]) -> nib.Nifti1Image:
    space = header.get("space", "").lower()
    signs = _SIGNS_BY_INITIALS.get(space) or [_SIGNS.get(word) for word in space.split("-")]
    if "space directions" not in header or len(signs) != 3 or None in signs:
        raise MurdError(f"{path} names no anatomical space and directions, so its orientation is unknown. Add them.")
    directions = np.array(header["space directions"], float)
    spatial = np.isfinite(directions).all(1)
    data = np.moveaxis(_voxels(path, header), np.flatnonzero(spatial), range(spatial.sum()))
    scale = np.array(signs) * [_MILLIMETRES.get(unit, 1.0) for unit in header.get("space units", ["mm"] * 3)]
    affine = nib.affines.from_matvec(directions[spatial].T, header.get("space origin", np.zeros(3)))
    image = nib.Nifti1Image(data, np.diag([*scale, 1]) @ affine, dtype=data.dtype)
    image.header.set_xyzt_units("mm")
    return image


def _field(header: dict[str, Any], name: str) -> Any:
    """NRRD allows a field's name with or without its space."""
    return header.get(name, header.get(name.replace(" ", "")))


def _named_files(path: Path, header: dict[str, Any]) -> Iterator[Path]:
    """The data file of a detached header, or those of its list or pattern, in order."""
    name = _field(header, "data file")
    if pattern := _PATTERN.fullmatch(name or ""):
        first, last, step = map(int, pattern.groups()[1:])
        return (path.parent / (pattern[1] % number) for number in range(first, last + (1 if step > 0 else -1), step))
    return (path.parent / one for one in ([name] if name else header.get(_LISTED, [])))


def _voxels(path: Path, header: dict[str, Any]) -> np.ndarray:
    import nrrd

    files = []
    for file in _named_files(path, header):
        if not file.is_file():
            raise MurdError(f"{path} is only a header, and its data file {file} is missing.")
        files.append(file)
    sizes = header["sizes"].tolist()
    count = math.prod(sizes)
    if not files:
        _check_length(path, header, count)
        return nrrd.read(str(path))[0]
    if count % (len(files) * (sizes[0] if len(files) > 1 else 1)):
        raise MurdError(f"{path} names {len(files)} data files, which cannot hold equal shares. Complete its list.")
    share = count // len(files)
    # Each file is read as an image of one dimension, with the header's encoding and skips.
    fields = {name: value for name, value in header.items() if name != "datafile"}
    fields |= {"dimension": 1, "sizes": np.array([share])}
    parts = []
    for file in files:
        _check_length(path, header, share, detached=file)
        parts.append(nrrd.read_data(fields | {"data file": str(file.absolute())}))
    return (np.concatenate(parts) if len(parts) > 1 else parts[0]).reshape(sizes, order="F")


def _check_length(path: Path, header: dict[str, Any], voxels: int, detached: Path | None = None) -> None:
    """pynrrd unpacks all there is before it compares that with the header."""
    if header["encoding"] not in ("gzip", "gz", "bzip2", "bz2"):
        return
    voxel_bytes = next((size for part, size in _BYTES_A_VOXEL.items() if part in header["type"]), 4)
    claimed = voxels * voxel_bytes
    with (detached or path).open("rb") as file:
        while not detached and file.readline().strip():  # an empty line ends the header
            pass
        for _ in range(_field(header, "line skip") or 0):
            if not file.readline():
                break
        found = count_bytes(unpacked(file), claimed + _LARGEST_PREFIX)
    if found < claimed:
        raise truncated(path, claimed)
    if found == claimed + _LARGEST_PREFIX:
        raise MurdError(f"{path} is damaged: it holds more than the {claimed:,} bytes that its header claims.")
