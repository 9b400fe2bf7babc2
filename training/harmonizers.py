"""Train a harmonizer on the scans of $MURD_DATA/scans.csv, and put it in zoo/.

python training/harmonizers.py t1w runs/t1w
python training/harmonizers.py t1w runs/t1w-plain --ablate

The same command resumes a run. The recipes of earlier versions are in the history of this file.
"""

import argparse
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from publish import DATA_TABLE, SCANNERS, publish, site_table
from simulated_contrasts import SIMULATORS, write_simulated

import murd
from murd.harmonizer import pipeline_of
from murd.inference.engine import export_graphs
from murd.store.folder import StoredModel
from murd.tables.scans import read_table, write_table

LICENCE = "CC-BY-SA-3.0"
RECIPES: dict[str, dict] = {
    "t1w": {
        "version": 3,
        "architecture": "spectral",
        "sites": ("philips-1.5t", "philips-3t", "siemens-3t"),
        "steps": 4500,
        "data": "IXI (Guy's Hospital), OpenNeuro ds002748 and OpenfMRI ds000011",
        "summary": "T1w, three scanners",
    },
    "t2w": {
        "version": 3,
        "architecture": "spectral",
        "sites": ("ms-clinic", "siemens-3t"),
        "steps": 4000,
        "data": "the Ljubljana MS database and OpenfMRI ds000011, and simulated from the T1w scans of t1w",
        "summary": "T2w, two scanners; little data, and thin slices only simulated",
    },
    "flair": {
        "version": 1,
        "architecture": "spectral",
        "sites": ("ms-clinic", "siemens-3t"),
        "steps": 4000,
        "data": "the two Ljubljana MS databases, and simulated from the T1w scans of t1w",
        "summary": "FLAIR, two scanners, with thick and thin slices; little data",
    },
}
SIMULATED = "simulated"  # a site for training only; its name sorts last, so its heads can be cut off
_NO_SITES_OWN = "ms3d-19"  # joins that site, since this patient's severe disease would be half of siemens-3t's style
_SIMULATED_EVERY = 3  # of the T1w training scans


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=RECIPES)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--ablate", action="store_true", help="train without discriminators; publish nothing")
    arguments = parser.parse_args()
    name = arguments.name
    folder = arguments.folder.resolve()
    recipe = RECIPES[name]
    table = site_table(folder, name, recipe["sites"])
    if name in SIMULATORS:
        add_simulated_scans(table, name)
    train = partial(murd.train, table, folder=folder, steps=recipe["steps"])
    if arguments.ablate:
        train(config={"architecture": recipe["architecture"], "weights": {"adversarial": 0}}, name=f"{name}-ablated")
        return
    stored = pipeline_of(train(config=recipe["architecture"], name=name)).stored
    if name in SIMULATORS:
        drop_last_site(stored)
    stored.manifest |= {"version": recipe["version"], "licence": LICENCE}
    if recipe["version"] > 1:
        earlier = pipeline_of(f"{name}@{recipe['version'] - 1}")
        stored.manifest["predecessor"] = {"model": earlier.label, "style_space": earlier.manifest["style_space"]}
    stored.manifest["training"]["data"] += f", from {recipe['data']}"
    for site in stored.manifest["sites"]:
        site["scanner"] = SCANNERS[site["name"]]
    publish(stored, recipe["summary"])


def add_simulated_scans(table: Path, contrast: str) -> None:
    t1w = read_table(DATA_TABLE.resolve()).select("train", "t1w", "train").rows
    sources = [row for row in t1w if row.site in RECIPES["t1w"]["sites"]][::_SIMULATED_EVERY]
    rows = [replace(row, site=SIMULATED) if row.subject == _NO_SITES_OWN else row for row in read_table(table).rows]
    for number, row in enumerate(sources):
        path = table.parent / SIMULATED / f"{number}.nii.gz"
        if not path.exists():
            write_simulated(row, contrast, path, np.random.default_rng(number))
        rows.append(replace(rows[0], path=path, mask=None, site=SIMULATED, subject=f"{SIMULATED}-{number}"))
    write_table(table, rows)


def drop_last_site(stored: StoredModel) -> None:
    """Nobody wants their scans to look simulated."""
    dropped = stored.manifest["sites"].pop()
    assert dropped["name"] == SIMULATED
    head = f"/head{len(stored.manifest['sites'])}/"
    for weights in (stored.weights, stored.training_weights):
        for name in list(weights):
            if head in name:
                del weights[name]
            elif "sites/" in name:  # a row per site
                weights[name] = weights[name][:-1]
    stored.graphs = export_graphs(stored)


if __name__ == "__main__":
    main()
