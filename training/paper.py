"""Train `t1w-paper`, the paper's own network at a small width, on the scans of $MURD_DATA/scans.csv.

python training/paper.py runs/t1w-paper --steps 20000
python -m evaluation.structural.paper_bars runs/t1w-paper
python training/paper.py runs/t1w-paper --steps 20000 --publish

The same command resumes a run, and more steps extend it. Publish once `validation_score` in its losses.csv has
stopped falling, and the model meets the bars.
"""

import argparse
from pathlib import Path

from harmonizers import LICENCE, RECIPES
from publish import SCANNERS, publish, site_table

import murd
from murd.harmonizer import pipeline_of


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--steps", type=int, required=True)
    parser.add_argument("--publish", action="store_true", help="put the result in zoo/, but not in the wheel")
    arguments = parser.parse_args()
    folder = arguments.folder.resolve()
    table = site_table(folder, "t1w", RECIPES["t1w"]["sites"])
    model = murd.train(table, folder=folder, config="paper-small", steps=arguments.steps, name="t1w-paper")
    if not arguments.publish:
        return
    stored = pipeline_of(model).stored
    stored.manifest["licence"] = LICENCE
    stored.manifest["training"]["data"] += f", from {RECIPES['t1w']['data']}"
    for site in stored.manifest["sites"]:
        site["scanner"] = SCANNERS[site["name"]]
    publish(stored, "T1w, three scanners; the paper's own network, all learned", bundled=False)


if __name__ == "__main__":
    main()
