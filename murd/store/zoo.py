"""Finding a model by name."""

import os
from pathlib import Path
from typing import Any

from murd.errors import MurdError
from murd.files import PathLike, read_json
from murd.store.folder import MANIFEST, sha256

REGISTRY = "registry.json"


def local_zoo() -> Path:
    """The zoo inside an installed wheel, or else the one of the checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / "_zoo" if (package / "_zoo").is_dir() else package.parent / "zoo"


def entries() -> list[dict[str, Any]]:
    return read_json(local_zoo() / REGISTRY)["models"]


def locate(model: PathLike) -> Path:
    """The folder of a model, from `name`, `name@version` or a path."""
    if not isinstance(model, str | os.PathLike):
        raise MurdError(f"A model is given by its name or folder; received {type(model).__name__}.")
    # Names come first, because a study's folder of scans is often called t1w too.
    matches = [entry for entry in entries() if model in (entry["name"], f"{entry['name']}@{entry['version']}")]
    if matches:
        entry = max(matches, key=lambda match: match["version"])
        folder = local_zoo() / entry["location"]
        if not (folder / MANIFEST).is_file() or sha256((folder / MANIFEST).read_bytes()) != entry["sha256"]:
            raise MurdError(f"{folder / MANIFEST} is missing or differs from the registry. Install murd-mri again.")
        return folder
    path = Path(model).expanduser()
    if path.is_dir():
        trained = path / "model"  # where a training run leaves its result
        return trained if not (path / MANIFEST).exists() and (trained / MANIFEST).exists() else path
    names = ", ".join(f"{e['name']}@{e['version']}" for e in entries() if e["kind"] == "harmonizer")
    raise MurdError(f"Unknown model {str(model)!r}. Give a model folder, or a name with or without its version: {names}.")
