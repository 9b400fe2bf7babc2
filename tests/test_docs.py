"""The guides' code runs as written, on phantoms, with training cut to two steps."""

import re
from pathlib import Path

import pytest
from workplace import DOCS, GUIDES, furnish, run_shell, with_short_training


@pytest.fixture
def workplace(model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    furnish(model)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:FID from", "ignore:These sites have only one or two scans")
@pytest.mark.parametrize("page", GUIDES, ids=lambda page: page.stem)
def test_the_code_of_a_guide_runs(page, workplace, monkeypatch):
    before, names = set(Path().iterdir()), {}
    for language, code in re.findall(r"```(\w+)\n(.*?)```", page.read_text(), re.S):
        code = with_short_training(code)
        if language == "python":
            exec(code, names)
        else:
            run_shell(code, monkeypatch)
    assert set(Path().iterdir()) > before


def test_every_link_leads_somewhere():
    for page in [*DOCS.parent.glob("*.md"), *DOCS.glob("*.md"), *(DOCS.parent / "model_cards").glob("*.md")]:
        for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
