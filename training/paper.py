"""Train `t1w-paper`, the paper's own network at a small width, on the scans of $MURD_DATA/scans.csv.

python training/paper.py runs/t1w-paper

It is put in zoo/, but not in the wheel. The same command resumes a run.
"""

import argparse
from pathlib import Path

from harmonizers import LICENCE, RECIPES
from publish import SCANNERS, publish, site_table

import murd
from murd.harmonizer import pipeline_of

STEPS = 14000


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder.resolve()
    table = site_table(folder, "t1w", RECIPES["t1w"]["sites"])
    stored = pipeline_of(murd.train(table, folder=folder, config="paper-small", steps=STEPS, name="t1w-paper")).stored
    stored.manifest["licence"] = LICENCE
    stored.manifest["training"]["data"] += f", from {RECIPES['t1w']['data']}"
    for site in stored.manifest["sites"]:
        site["scanner"] = SCANNERS[site["name"]]
    publish(stored, "T1w, three scanners; the paper's own network, all learned", bundled=False)


if __name__ == "__main__":
    main()
