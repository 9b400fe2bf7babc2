"""What the recipes share: where the scans are, and how a model enters zoo/."""

import os
from pathlib import Path

from murd.files import read_json, write_json
from murd.store.folder import MANIFEST, StoredModel, sha256, write_model
from murd.store.zoo import REGISTRY

DATA_TABLE = Path(os.environ["MURD_DATA"], "scans.csv")
ZOO = Path(__file__).resolve().parents[1] / "zoo"


def publish(model: StoredModel, summary: str, bundled: bool = True) -> None:
    """Write zoo/NAME/VERSION and list it. Raise the version first if that one has been released."""
    name, version = model.manifest["name"], model.manifest["version"]
    location = f"{name}/{version}"
    write_model(model, ZOO / location, replace=True)
    entry = {key: model.manifest[key] for key in ("name", "version", "kind", "licence")}
    entry |= {"summary": summary, "bundled": bundled, "location": location}
    entry["sha256"] = sha256((ZOO / location / MANIFEST).read_bytes())
    registry = read_json(ZOO / REGISTRY)
    others = [other for other in registry["models"] if other["location"] != location]
    write_json(ZOO / REGISTRY, registry | {"models": sorted([*others, entry], key=lambda e: (e["name"], e["version"]))})
