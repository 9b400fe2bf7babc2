"""Writing BIDS: the names, metadata and description of a derivative, or of a dataset in the raw layout."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import quote

from murd._utils.files import read_json, write_bytes, write_json
from murd._utils.version import __version__
from murd.errors import MurdError
from murd.imaging.formats import image_stem
from murd.study.bids import DESCRIPTION, IGNORE_FILE, is_bids, parse_name
from murd.study.folder.names import is_output

_BIDS_VERSION = "1.10.0"
_SOURCE_LINK = "raw"  # the name of the input dataset in BIDS URIs
# These point to other files by paths that hold only in the input dataset.
_LINKING_KEYS = ("Sources", "RawSources", "IntendedFor", "B0FieldIdentifier", "B0FieldSource")


def derivative_name(path: Path, root: Path) -> Path:
    """The place of a scan's output in the derivative, without the file's ending."""
    *entities, suffix = image_stem(path).split("_")
    earlier = "".join(entity.removeprefix("desc-") for entity in entities if entity.startswith("desc-"))
    entities = [entity for entity in entities if not entity.startswith("desc-")]
    return path.parent.relative_to(root) / "_".join([*entities, f"desc-{earlier}murd", suffix])


def derived_metadata(path: Path, root: Path, metadata: Mapping[str, Any], *, is_raw: bool) -> dict[str, Any]:
    """What an output's sidecar takes over from the input's, and where it came from."""
    derived = {key: value for key, value in metadata.items() if is_raw or key not in _LINKING_KEYS}
    derived["Sources"] = [f"bids:{_SOURCE_LINK}:{quote(path.relative_to(root).as_posix(), safe='/+')}"]
    if resolution := parse_name(image_stem(path))[0].get("res"):  # BIDS then requires the key
        derived.setdefault("Resolution", f"What res-{resolution} means in the source dataset")
    return derived


def is_own_dataset(folder: Path) -> bool:
    """Whether murd alone made it."""
    with suppress(MurdError):
        match read_json(folder / DESCRIPTION).get("GeneratedBy"):
            case [{"Name": "murd"}]:
                return True
    return False


def check_derivative(folder: Path) -> None:
    """Refuse a folder that is a BIDS dataset, unless murd alone made it."""
    if (folder / DESCRIPTION).exists():
        try:
            read_json(folder / DESCRIPTION)
        except MurdError as error:
            raise MurdError(f"{error} Mend it, or if murd wrote it, delete it.") from error
        if is_own_dataset(folder):
            return
    elif not is_bids(folder) or any(map(is_output, folder.glob("sub-*/**/*.nii*"))):
        return
    raise MurdError(f"{folder} is another BIDS dataset. Choose a folder of its own, such as derivatives/murd.")


def describe_dataset(folder: Path, root: Path, models: Sequence[str], extras: Sequence[str], *, is_raw: bool) -> None:
    """Write the dataset's description, and keep what users added. `extras` are its files that BIDS does not know."""
    path = folder / DESCRIPTION
    original = read_json(root / DESCRIPTION) if is_raw and (root / DESCRIPTION).exists() else {}
    original.pop("DatasetDOI", None)  # it names the scans as they were
    description = original | {"Name": f"{original.get('Name', root.name)}, harmonized by MURD"}
    description |= read_json(path) if path.exists() else {}
    links = description.get("DatasetLinks")
    used = f"Model {models[0]}" if len(models) == 1 else f"Models {', '.join(models)}"
    ours = {
        "BIDSVersion": original.get("BIDSVersion", _BIDS_VERSION),
        "DatasetType": "raw" if is_raw else "derivative",
        "GeneratedBy": [{"Name": "murd", "Version": __version__, "Description": used}],
        "DatasetLinks": (links if isinstance(links, dict) else {}) | {_SOURCE_LINK: root.as_uri()},
    }
    write_json(path, description | ours)
    lines = _ignored_in(folder)
    wanted = [*(_ignored_in(root) if is_raw else []), *map(str.encode, extras)]
    write_bytes(folder / IGNORE_FILE, b"\n".join([*lines, *(line for line in wanted if line not in lines), b""]))


def _ignored_in(dataset: Path) -> list[bytes]:
    return (dataset / IGNORE_FILE).read_bytes().splitlines() if (dataset / IGNORE_FILE).exists() else []
