"""The tables of docs/combat.md.

python -m evaluation.structural.combat [agreement] [left-out] [lifespan] [speed]
"""

import contextlib
import io
import itertools
import os
import resource
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from neuroCombat import neuroCombat

import murd
from evaluation.shared import RUNS, process, publish_table

PAGE = "docs/combat.md"
GROUPS = {"Cortical thickness": "freesurfer_", "Tract FA": "dMRI_TBSS_FA", "Tract MD": "dMRI_TBSS_MD"}
# The youngest and oldest at each simulated site.
LIFESPANS = {
    "Overlap widely": [(3, 40), (8, 60), (25, 80), (45, 90)],
    "Overlap by 5 years": [(3, 20), (15, 45), (40, 70), (65, 90)],
    "Do not overlap": [(3, 18), (18, 42), (42, 68), (68, 90)],
}
SHAPES = [(10_000, 300), (100, 40_962), (100, 327_684)]
RIVAL = """
import sys, pandas, neuroCombat
frame = pandas.read_csv(sys.argv[1])
known, measures = frame.iloc[:, :4], frame.iloc[:, 4:]
data = neuroCombat.neuroCombat(measures.to_numpy().T, known[["site", "age", "sex"]], "site", ["sex"], ["age"])["data"]
pandas.concat([known, pandas.DataFrame(data.T, columns=measures.columns)], axis=1).to_csv(sys.argv[2], index=False)
"""


def on_harmony() -> pd.DataFrame:
    return pd.read_csv(Path(os.environ["MURD_DATA"], "tables", "onharmony.csv"))


def within_person(measures: pd.DataFrame, subjects: pd.Series) -> str:
    """The coefficient of variation over a person's scanners, in %, averaged over people and measures."""
    people = measures.groupby(subjects)
    return f"{100 * (people.std() / people.mean()).mean().mean():.2f}"


def intraclass_correlation(measures: pd.DataFrame, subjects: pd.Series) -> str:
    """ICC(1), averaged over measures. Unlike the variation within people, it gains nothing if all values shrink."""
    people = measures.groupby(subjects)
    within = people.var().mean()
    between = people.mean().var() - within / people.size().mean()
    return f"{(between / (between + within)).mean():.3f}"


def agreement() -> None:
    frame = on_harmony()
    rows = [["Within-person variation, %", "Before", "neuroCombat", "murd combat", "Largest difference, in SD"]]
    for title, prefix in GROUPS.items():
        before = frame.filter(like=prefix)
        ours = murd.CombatTransformer(keep="age,sex", features=f"{prefix}*").fit_transform(frame)
        with contextlib.redirect_stdout(io.StringIO()):
            result = neuroCombat(before.T.to_numpy(), frame[["site", "age", "sex"]], "site", ["sex"], ["age"])
        theirs = pd.DataFrame(result["data"].T, columns=before.columns)
        gap = ((ours - theirs).abs() / before.std()).max().max()
        rows.append([title, *(within_person(x, frame.subject) for x in (before, theirs, ours)), f"{gap:.0e}"])
    publish_table(PAGE, "combat", rows, [])


def left_out() -> None:
    """Each person is harmonized by a fit to the other nineteen: to all their scans, or to two of each."""
    frame = on_harmony()
    rows = [["Within-person variation, % (ICC)", "Scans fitted per person", "Before", "Plain", "`--subject`"]]
    for visits, (title, prefix) in itertools.product((6, 2), GROUPS.items()):
        table = frame[["subject", "site", "age", "sex"]].join(frame.filter(like=prefix))
        rng = np.random.default_rng(0)
        plain = []
        longitudinal = []
        for name, person in table.groupby("subject"):
            others = some_visits(table[table.subject != name], visits, rng)
            plain.append(murd.CombatTransformer(keep="age,sex").fit(others).transform(person))
            longitudinal.append(murd.CombatTransformer(keep="age,sex", subject="subject").fit(others).transform(person))
        results = [table.filter(like=prefix), pd.concat(plain), pd.concat(longitudinal)]
        cells = [f"{within_person(x, table.subject)} ({intraclass_correlation(x, table.subject)})" for x in results]
        rows.append([title, str(visits), *cells])
    publish_table(PAGE, "combat-left-out", rows, [])


def some_visits(table: pd.DataFrame, visits: int, rng: np.random.Generator) -> pd.DataFrame:
    """So many random scans of each person, drawn until every scanner has two."""
    while True:
        drawn = table.groupby("subject").sample(visits, random_state=rng)
        if (drawn.site.value_counts() >= 2).sum() == table.site.nunique():
            return drawn


def lifespan() -> None:
    """The root-mean-square distance from the thicknesses as they were before site effects were added."""
    warnings.filterwarnings("ignore", ".*nearly confounded")  # by design
    rows = [["The sites' ages", "Before, mm", "`--keep age`", "`--smooth age`"]]
    for title, ages in LIFESPANS.items():
        errors = []
        for seed in range(10):
            rng = np.random.default_rng(seed)
            site = np.repeat(range(len(ages)), 150)
            age = rng.uniform(*np.array(ages)[site].T)
            curve = 2.5 + np.exp(-age / 12) - 0.00006 * age**2
            truth = curve[:, None] + rng.normal(0, 0.1, (len(age), 30))
            offsets = rng.normal(0, 0.15, (len(ages), 30))
            measured = truth + (offsets - offsets.mean(0))[site]
            table = pd.DataFrame(measured).assign(site=site, age=age)
            steps = [murd.CombatTransformer(keep="age"), murd.CombatTransformer(smooth="age")]
            results = [measured, *(step.fit_transform(table).to_numpy() for step in steps)]
            errors.append([np.sqrt(np.mean((result - truth) ** 2)) for result in results])
        rows.append([title, *(f"{error:.3f}" for error in np.mean(errors, 0))])
    publish_table(PAGE, "combat-lifespan", rows, [])


def simulated_table(scans: int, measures: int) -> Path:
    rng = np.random.default_rng(0)
    offsets = rng.normal(0, 0.1, (5, measures))
    path = RUNS / f"combat-{scans}x{measures}.csv"
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w") as file:
        print("subject,site,age,sex", *(f"v{n}" for n in range(measures)), sep=",", file=file)
        for scan in range(scans):
            age = rng.uniform(20, 80)
            values = 3 - 0.005 * age + offsets[scan % 5] + rng.normal(0, 0.15, measures)
            cells = (",%.6f" * measures) % tuple(values.tolist())
            print(f"s{scan},site{scan % 5},{age:.1f},{'FM'[scan % 2]}{cells}", file=file)
    return path


def cost(command: list[object]) -> tuple[float, float, float]:
    """A whole process's seconds by the clock, its seconds of CPU, and its peak GiB."""
    start = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    seconds, peak = process(command)
    return seconds, sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - start, peak


def speed() -> None:
    rows = [["Scans × measures", "Program", "Wall time, s", "CPU time, s", "Peak memory, GiB", "Ratio: wall, CPU"]]
    out = RUNS / "combat.csv"
    for shape in SHAPES:
        table = simulated_table(*shape)
        costs = {"murd combat": cost([sys.executable, "-m", "murd", "combat", table, out, "--keep", "age,sex"])}
        if shape != SHAPES[-1]:  # where only MURD's memory is in question
            costs["pandas + neuroCombat"] = cost([sys.executable, "-c", RIVAL, table, out])
        ours = costs["murd combat"]
        for program, (wall, cpu, peak) in costs.items():
            ratio = "" if program == "murd combat" else f"{wall / ours[0]:.1f}, {cpu / ours[1]:.1f}"
            rows.append(["{:,} × {:,}".format(*shape), program, f"{wall:.1f}", f"{cpu:.1f}", f"{peak:.2f}", ratio])
        table.unlink()
        out.unlink()
    publish_table(PAGE, "combat-speed", rows, [])


if __name__ == "__main__":
    parts = {"agreement": agreement, "left-out": left_out, "lifespan": lifespan, "speed": speed}
    for part in sys.argv[1:] or parts:
        parts[part]()
