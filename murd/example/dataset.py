"""A small BIDS dataset in which the scanner hides an effect of age."""

import os
from pathlib import Path

import numpy as np

from murd._utils.files import PathLike, atomic, real_path, write_bytes, write_json
from murd._utils.progress import track
from murd._utils.version import __version__
from murd.errors import MurdError
from murd.example.brains import Anatomy, BrainSimulator
from murd.imaging.write import write_image
from murd.learning.structural.simulator import Scanner
from murd.study.bids import DESCRIPTION
from murd.tables.write import write_values

# The clinic's scanner has less contrast, more blur and another scale.
_SCANNERS = {
    "campus": Scanner(grey_gain=1.2, fluid_gain=1.1, white_level=900, noise=30, blur=(0.1, 0.1, 0.1)),
    "clinic": Scanner(grey_gain=0.8, fluid_gain=0.9, white_level=320, noise=8, blur=(0.4, 0.4, 0.4)),
}
# The clinic's people are older, as is usual, but the ages overlap. Otherwise no method could tell age from site.
_AGES = {"campus": (21, 33, 48, 66), "clinic": (35, 52, 68, 80)}
_BORDERS_AT_BIRTH = (0.61, 0.905)  # of fluid and of white matter, as `Anatomy` takes them
_ATROPHY_A_YEAR = 0.0006  # of the border of fluid: a little under 1 % of the brain in ten years, as in real ageing
_BORDER_SDS = (0.003, 0.007)  # between people of one age
_PATIENT = ("clinic", 60, 22.0)  # the site, age and lesion radius in mm of one more person, who gives a warning
_README = f"""Simulated T1w brains for the tutorial of MURD, made by `murd example` of murd {__version__}.

No scan here is of a real person. Each is the ICBM 152 nonlinear symmetric 2009a template (Fonov et al.), bent at
random, thinned according to a made-up age, and shown by one of two simulated scanners. The last has a lesion.
The template is copyright (C) 1993-2004 Louis Collins, McConnell Brain Imaging Centre, Montreal Neurological
Institute, McGill University. Its terms are in the NOTICE file of murd.
"""


def write_example(folder: PathLike) -> int:
    """Write the dataset, whole or not at all, and return its number of scans."""
    if os.path.lexists(real_path(folder)):
        raise MurdError(f"{folder} exists already. Give the name of a new folder.")
    people = [(site, age, 0.0) for site, ages in _AGES.items() for age in ages] + [_PATIENT]
    simulator = BrainSimulator()
    rng = np.random.default_rng(0)
    rows = []
    with atomic(folder) as scratch:
        for number, (site, age, lesion_mm) in enumerate(track(people, "Simulating"), 1):
            subject = f"sub-{number:02}"
            fluid, white = rng.normal(_BORDERS_AT_BIRTH, _BORDER_SDS)
            image = simulator.scan(Anatomy(fluid + _ATROPHY_A_YEAR * age, white, lesion_mm), _SCANNERS[site], rng)
            write_image(image, scratch / subject / "anat" / f"{subject}_T1w.nii.gz")
            rows.append((subject, site, age))
        _describe(scratch, rows)
    return len(rows)


def _describe(root: Path, participants: list[tuple[str, str, int]]) -> None:
    write_values(root / "participants.tsv", ("participant_id", "site", "age"), participants)
    write_json(
        root / "participants.json",
        {"site": {"Description": "The simulated scanner"}, "age": {"Description": "Simulated age", "Units": "year"}},
    )
    write_json(root / DESCRIPTION, {"Name": "A simulated study for the MURD tutorial", "BIDSVersion": "1.10.0"})
    write_bytes(root / "README", _README.encode())
