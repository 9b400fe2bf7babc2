"""The files of a study's folder, and how murd's own are told from a user's."""

import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from murd._utils.files import read_json
from murd.errors import MurdError
from murd.imaging.formats import image_stem, is_marked, read_nifti_header

PRIVATE = ".murd"  # holds the record and the locks. BIDS tools skip hidden folders
QC_PAGE = "qc.html"
DONE_TABLE = "harmonized.csv"
FAILED_TABLE = "failures.csv"
THUMBNAILS = "qc"
STYLES = "styles"
NIFTI = (".nii", ".nii.gz")

Sidecar = dict[str, Any]


@dataclass(frozen=True)
class Outputs:
    """The files that one scan gives."""

    image: Path
    sidecar: Path
    thumbnail: Path
    # Such as {"bval": path}. Each is checked like the image, and gets a column in the table of outputs.
    others: dict[str, Path] = field(default_factory=dict)

    def files(self) -> list[Path]:
        return [self.image, self.sidecar, self.thumbnail, *self.others.values()]


def own_sidecar(path: Path) -> Sidecar | None:
    """The file's content, if a study wrote it."""
    with suppress(MurdError):
        if isinstance((sidecar := read_json(path)).get("FormatVersion"), int):
            return sidecar
    return None


def is_output(image: Path) -> bool:
    """Whether murd wrote the image. Its header says so, or for murd 0.1 its sidecar."""
    if is_marked(read_nifti_header(image)):
        return True
    return "murd" in image.name and own_sidecar(image.with_name(f"{image_stem(image)}.json")) is not None


def files_in(folder: Path, endings: str | tuple[str, ...]) -> Iterator[str]:
    """Such files anywhere in the folder, by their relative names. A study that lies within it is its own affair."""
    start = len(os.path.join(folder, ""))
    for place, folders, names in os.walk(folder):
        is_other_study = (PRIVATE in folders or DONE_TABLE in names) and place != str(folder)
        folders[:] = [] if is_other_study else [name for name in folders if not name.startswith(".")]
        for name in () if is_other_study else names:
            if name.lower().endswith(endings):
                yield os.path.join(place, name)[start:].replace(os.sep, "/")
