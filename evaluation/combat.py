"""ComBat on ON-Harmony's travelling subjects, beside neuroCombat: the table of docs/combat.md.

python evaluation/combat.py
"""

import contextlib
import io
import os
from pathlib import Path

import pandas as pd
from neuroCombat import neuroCombat
from shared import RUNS, publish_table

import murd

TABLE = Path(os.environ["MURD_DATA"], "tables", "onharmony.csv")
GROUPS = {"Cortical thickness": "freesurfer_", "Tract FA": "dMRI_TBSS_FA", "Tract MD": "dMRI_TBSS_MD"}


def within_person(measures: pd.DataFrame, subjects: pd.Series) -> str:
    """The coefficient of variation over a person's scanners, in %, averaged over people and measures."""
    people = measures.groupby(subjects)
    return f"{100 * (people.std() / people.mean()).mean().mean():.2f}"


def main() -> None:
    frame = pd.read_csv(TABLE)
    rows = [["Within-person variation, %", "Before", "neuroCombat", "murd combat", "Largest difference, in SD"]]
    for title, prefix in GROUPS.items():
        before = frame.filter(like=prefix)
        murd.combat(TABLE, RUNS / "combat.csv", keep="age,sex", features=f"{prefix}*")
        ours = pd.read_csv(RUNS / "combat.csv").filter(like=prefix)
        with contextlib.redirect_stdout(io.StringIO()):
            result = neuroCombat(before.T.to_numpy(), frame[["site", "age", "sex"]], "site", ["sex"], ["age"])
        theirs = pd.DataFrame(result["data"].T, columns=before.columns)
        gap = ((ours - theirs).abs() / before.std()).max().max()
        rows.append([title, *(within_person(x, frame.subject) for x in (before, theirs, ours)), f"{gap:.0e}"])
    publish_table("docs/combat.md", "combat", rows, [])


if __name__ == "__main__":
    main()
