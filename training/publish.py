"""What the recipes share: where the scans are, and how a model enters zoo/."""

import os
from collections.abc import Collection
from pathlib import Path

from murd._utils.checksums import sha256
from murd.store.folder import MANIFEST, StoredModel, write_model
from murd.store.registry import Listing, enter
from murd.tables.scans import read_table, write_table

DATA_TABLE = Path(os.environ["MURD_DATA"], "scans.csv")
FLAIR_TABLE = DATA_TABLE.with_name("flair.csv")
ZOO = Path(__file__).resolve().parents[1] / "zoo"
SCANNERS = {
    "philips-1.5t": "Philips 1.5 T",
    "philips-3t": "Philips 3 T, as commonly described",
    "siemens-3t": "Siemens 3 T, as commonly described",
    "siemens-1.5t": "Siemens 1.5 T, as commonly described",
    "ms-clinic": "Philips 1.5 T, as commonly described",
}


def site_table(folder: Path, contrast: str, sites: Collection[str], name: str = "scans.csv") -> Path:
    """Write the rows of some sites, with their splits, as a table of their own."""
    table = read_table((FLAIR_TABLE if contrast == "flair" else DATA_TABLE).resolve())
    rows = [row for row in table.where("contrast", contrast).rows if row.site in sites]
    return write_table(folder / name, rows)


def publish(model: StoredModel, summary: str, bundled: bool = True) -> None:
    """Write zoo/NAME/VERSION and list it. Raise the version first if that one has been released."""
    name, version, licence = (model.manifest[key] for key in ("name", "version", "licence"))
    location = f"{name}/{version}"
    write_model(model, ZOO / location, replace=True)
    checksum = sha256((ZOO / location / MANIFEST).read_bytes())
    enter(ZOO, Listing(name, version, location, checksum, model.manifest["kind"], licence, summary, bundled))
