"""Reading BIDS: a dataset's scans, and the files that apply to each by the inheritance principle."""

import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from murd._utils.extras import import_extra
from murd._utils.files import read_json
from murd.errors import MurdError, first_line
from murd.imaging.formats import image_stem

NameLister = Callable[[Path, str], list[str]]  # `names_ending_in`, or a cache of it
DESCRIPTION = "dataset_description.json"
IGNORE_FILE = ".bidsignore"
_SPACE = re.compile(r"_space-([^_.]+)")
_NATIVE_SPACES = ("orig", "native", "individual", "scanner")
_POINTERS = (b"/annex/objects/", b"version https://git-lfs")  # how a file starts whose content was not fetched


def datatype_of(suffix: str) -> str:
    """The folder in which BIDS keeps images with this suffix."""
    return "dwi" if suffix.lower() == "dwi" else "anat"


def is_bids(folder: Path) -> bool:
    patterns = (f"sub-*/{session}{datatype}" for session in ("", "ses-*/") for datatype in ("anat", "dwi"))
    return any(any(folder.glob(pattern)) for pattern in patterns)


def find_root(path: Path) -> Path | None:
    """The dataset in which an image lies as sub-*/[ses-*/]datatype/sub-*, if it does. `path` is absolute."""
    subject = path.parent.parent
    if subject.name.startswith("ses-"):
        subject = subject.parent
    return subject.parent if subject.name.startswith("sub-") and path.name.startswith("sub-") else None


def parse_name(stem: str) -> tuple[dict[str, str], str]:
    """The entities and the suffix of a name without its extension."""
    *pairs, suffix = stem.split("_")
    return {key: label for key, _, label in (pair.partition("-") for pair in pairs)}, suffix


def list_images(root: Path, datatype: str) -> list[Path]:
    found = [*root.glob(f"sub-*/{datatype}/sub-*"), *root.glob(f"sub-*/ses-*/{datatype}/sub-*")]
    return sorted(path for path in found if path.name.lower().endswith((".nii", ".nii.gz")))


def read_ignore_rules(root: Path) -> Callable[[Path], bool]:
    """A test of whether the dataset's .bidsignore, which has the syntax of .gitignore, names a file."""
    file = root / IGNORE_FILE
    if not file.is_file():
        return lambda path: False
    try:
        lines = file.read_text(encoding="utf-8-sig", errors="replace").splitlines()
        rules = import_extra("pathspec").GitIgnoreSpec.from_lines(lines)
    except (OSError, ValueError) as error:
        raise MurdError(f"Cannot read {file}: {first_line(error)}.") from error
    return lambda path: rules.match_file(path.relative_to(root).as_posix())


def names_ending_in(folder: Path, ending: str) -> list[str]:
    return [name for name in os.listdir(folder) if name.endswith(ending)]


def inherited_files(image: Path, extension: str, list_names: NameLister = names_ending_in) -> list[Path]:
    """The files with an extension, such as .json or .bval, that apply to an image. The last takes precedence.

    A file applies if it lies in the image's folder or above it in the dataset, has the image's suffix, and has
    no entity that the image lacks. Outside a dataset, only the image's own folder counts. `image` is absolute.
    """
    root = find_root(image) or image.parent
    entities, suffix = parse_name(image_stem(image))
    found = []
    for folder in reversed(image.parents):
        if not folder.is_relative_to(root):
            continue
        applicable = []
        for name in list_names(folder, suffix + extension):
            its_entities, its_suffix = parse_name(name.removesuffix(extension))
            if its_suffix == suffix and its_entities.items() <= entities.items():
                applicable.append((len(its_entities), folder / name))
        # BIDS allows one file a level. Where there are more, the most specific wins.
        found += [file for _, file in sorted(applicable)]
    return found


def sidecars_beside(image: Path) -> list[Path]:
    """Those in the image's own folder that apply to it."""

    def list_names(folder: Path, ending: str) -> list[str]:
        return names_ending_in(folder, ending) if folder == image.parent else []

    return inherited_files(image, ".json", list_names)


def is_registered(image: Path) -> bool:
    """Whether its name gives it a space other than its own, such as MNI's."""
    space = _SPACE.search(image.name)
    return space is not None and space[1].lower() not in _NATIVE_SPACES


def registered_copies(images: Sequence[Path]) -> list[Path]:
    """The registered images that lie beside a native scan of the same visit."""

    def visit(image: Path) -> tuple[object, ...]:
        entities, suffix = parse_name(image_stem(image))
        return image.parent, entities.get("sub"), entities.get("ses"), suffix

    registered = list(filter(is_registered, images))
    native = {visit(image) for image in images if not is_registered(image)} if registered else set()
    return [image for image in registered if visit(image) in native]


def inherited_file(image: Path, extension: str, list_names: NameLister = names_ending_in) -> Path | None:
    """The one file that counts for an image, for those that are not merged, such as .bval and .bvec."""
    files = inherited_files(image, extension, list_names)
    return files[-1] if files else None


def read_metadata(image: Path, list_names: NameLister = names_ending_in) -> dict[str, Any]:
    """An image's JSON sidecars, merged from the top of the dataset down."""
    metadata: dict[str, Any] = {}
    for file in inherited_files(image, ".json", list_names):
        check_fetched(file)
        metadata |= read_json(file)
    return metadata


def check_fetched(file: Path) -> None:
    """Refuse a file of a DataLad or Git LFS dataset that is only a pointer to its content."""
    try:
        with file.open("rb") as stream:
            fetched = not stream.read(max(map(len, _POINTERS))).startswith(_POINTERS)
    except OSError:  # the reader names any other cause
        fetched = not file.is_symlink() or file.exists()
    if not fetched:
        raise MurdError(f"The content of {file} is not here. Fetch it, with `datalad get` or `git lfs pull`.")
