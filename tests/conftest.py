import os
from pathlib import Path

import fibres
import phantoms
import pytest
from hypothesis import settings

import murd
from murd.cli.main import main
from murd.inference.inspection.scan import Examination
from murd.tables.scans import read_table

settings.register_profile("quick", max_examples=20, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")


def pytest_collection_modifyitems(items):
    # The slowest files lie directly in tests/. Started first, they keep parallel runs from ending on one core.
    items.sort(key=lambda item: len(item.path.parts))


@pytest.fixture(autouse=True)
def no_zoo_of_the_developer(tmp_path, monkeypatch):
    monkeypatch.delenv("MURD_REGISTRY", raising=False)
    monkeypatch.setenv("MURD_CACHE", str(tmp_path / "murd-cache"))


@pytest.fixture(scope="session")
def model():
    return murd.load()


@pytest.fixture(scope="session", params=[1, 2, 3], ids="pipeline-{}".format)
def any_model(request):
    return murd.load(f"t1w@{request.param}")


@pytest.fixture
def inspections(monkeypatch):
    """The names of the scans that get inspected."""
    names = []
    corrected = Examination.corrected

    def noting(*arguments):
        names.append((found := corrected(*arguments)).scan.name)
        return found

    monkeypatch.setattr(Examination, "corrected", noting)
    return names


@pytest.fixture(scope="session")
def real_scans():
    if "MURD_DATA" not in os.environ:
        pytest.skip("MURD_DATA does not name a folder of real scans")
    return read_table(Path(os.environ["MURD_DATA"], "scans.csv")).rows


@pytest.fixture
def scan_file(tmp_path):
    phantoms.brain().to_filename(tmp_path / "scan.nii.gz")
    return tmp_path / "scan.nii.gz"


@pytest.fixture(scope="session")
def two_sites(tmp_path_factory):
    """A table of three simulated people on each of two scanners, whose names look like numbers."""
    folder = tmp_path_factory.mktemp("sites")
    lines = ["path,site,subject"]
    for seed in range(6):
        site, make = ("007", phantoms.brain) if seed < 3 else ("1.5", phantoms.soft_brain)
        make(seed).to_filename(folder / f"{seed}.nii.gz")
        lines.append(f"{seed}.nii.gz,{site},person-{seed}")
    (folder / "scans.csv").write_text("\n".join(lines))
    return folder / "scans.csv"


@pytest.fixture(scope="session")
def cohort(tmp_path_factory):
    """A table of three simulated people's diffusion scans, on each of two scanners."""
    return fibres.cohort(tmp_path_factory.mktemp("dwi"))


@pytest.fixture
def run(capsys):
    """Run a `murd` command in this process; gives its status, output and error text."""

    def run_command(*words):
        status = main([str(word) for word in words])
        return status, *capsys.readouterr()

    return run_command
