"""The guides' code runs as written, on phantoms, with training cut to two steps."""

import os
import re
from pathlib import Path

import pandas as pd
import pytest
from workplace import AUGMENT, DOCS, GUIDES, TUTORIAL, furnish, with_short_training

from evaluation.guides import run_guide
from murd.dwi.catalogue import METHODS


@pytest.fixture
def workplace(model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    furnish(model)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:FID from", "ignore:These sites have only one or two scans")
@pytest.mark.parametrize("page", sorted(set(GUIDES) - {TUTORIAL, AUGMENT}), ids=lambda page: page.stem)
def test_the_code_of_a_guide_runs(page, workplace, monkeypatch):
    before = set(Path().iterdir())
    run_guide(with_short_training(page.read_text()), monkeypatch.setenv)
    assert set(Path().iterdir()) > before


@pytest.mark.slow
def test_the_readme_shows_the_three_uses(workplace):
    (code,) = re.findall("```python\n.*?```", (DOCS.parent / "README.md").read_text(), re.S)
    assert run_guide(with_short_training(code))["tuned"].sites[-1] == "my-scanner"
    assert Path("out.nii.gz").exists() and Path("my-model.zip").exists()


def test_every_link_leads_somewhere():
    for page in [*DOCS.parent.glob("*.md"), *DOCS.glob("*.md"), *(DOCS.parent / "model_cards").glob("*.md")]:
        for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_every_diffusion_method_has_a_paper_to_cite():
    text = (DOCS / "citing.md").read_text()
    assert not [name for name in METHODS if f"`{name}`" not in text]


def test_the_lists_of_public_scans_are_current():
    if "MURD_DATA" not in os.environ:
        pytest.skip("MURD_DATA does not name a folder of real scans")
    for name in ("scans.csv", "flair.csv", "dwi.csv", "sources.csv"):
        listed, real = (pd.read_csv(Path(folder, name)) for folder in (DOCS / "data", os.environ["MURD_DATA"]))
        # Facts about the participants are part of the data, which stays out of the repository.
        pd.testing.assert_frame_equal(listed, real.drop(columns=["age", "sex", "group"], errors="ignore"))
