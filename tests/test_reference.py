"""The reference pages are current, the public docstrings are complete, and their examples run on phantoms.

An example runs in a folder with the `EXAMPLE_FILES` of tools/reference.py, and with `murd`, `nib` and `np` imported.
`...` in its output matches anything, and a budget in minutes is cut to two steps. To run some of them:

    pytest tests/test_reference.py -m slow -k murd.dwi
"""

import doctest
import inspect
import re
import shlex
import shutil
from importlib import import_module

import nibabel as nib
import numpy as np
import pytest
from workplace import GUIDES, furnish, with_short_training

import murd
from evaluation.guides import run_shell
from murd.cli.arguments import literal_arguments
from murd.cli.docstrings import Docstring
from murd.cli.help import GROUPS, all_commands
from murd.cli.main import COMMANDS
from tools import reference
from tools.public import MODULES, Entry, public_entries

OWNERS = [entry for entries in public_entries().values() for entry in entries if callable(entry.thing)]
ENTRIES = [(owner, entry) for owner in OWNERS for entry in (owner, *owner.methods)]
EVERY_COMMAND = dict(all_commands(COMMANDS))
DOCSTRINGS = {f"{entry.thing.__module__}.{entry.thing.__qualname__}": entry.docstring for _, entry in ENTRIES}
DOCSTRINGS |= {name: Docstring.parse(import_module(name).__doc__) for name in MODULES}
HELPS = {name: Docstring.parse(command.__doc__) for name, command in EVERY_COMMAND.items()}
HELPS |= {name: Docstring.parse(text) for name, text in GROUPS.items()}


def gaps(owner, entry):
    """What a docstring lacks. A method may be shown in the example of its class, or of what returns that class."""
    docstring = entry.docstring
    if not docstring.summary.endswith((".", "?")):
        yield "it needs an opening sentence"
    if any(">>>" in paragraph for paragraph in docstring.details):
        yield "its example must stand under Example:"
    names = {parameter.name for parameter in entry.parameters}
    yield from (f"Args lacks {name}" for name in sorted(names - set(docstring.args)))
    yield from (f"Args has {name}, which is no argument" for name in sorted(set(docstring.args) - names))
    yield from (f"Attributes lacks {name}" for name, meaning in entry.attributes.items() if not meaning)
    if not inspect.isroutine(entry.thing):
        return
    if inspect.signature(entry.thing).return_annotation is not None and not docstring.returns:
        yield "Returns is missing"
    if re.search(r"^ +raise ", inspect.getsource(entry.thing), re.M) and not docstring.raises:
        yield "Raises is missing"
    others = [other.docstring.example for _, other in ENTRIES if other is owner or other.name == owner.origin]
    if ">>>" not in docstring.example and f".{entry.thing.__name__}(" not in "".join(others):
        yield "Example is missing"


def test_the_pages_are_current():
    stale = [path.name for path, text in reference.pages().items() if path.read_text(encoding="utf-8") != text]
    assert not stale, f"The code has changed. In the top folder, run: {reference.COMMAND}"


def test_every_link_within_a_page_leads_to_one_heading():
    for text in reference.pages().values():
        headings = re.findall(r"^#+ (.*)", re.sub(r"```.*?```", "", text, flags=re.S), re.M)
        anchors = [re.sub(r"[`.]", "", heading).lower().replace(" ", "-") for heading in headings]
        links = re.findall(r"\]\(#(.*?)\)", text)
        assert links and [link for link in links if anchors.count(link) != 1] == []


def test_results_and_what_they_hold_are_public():
    names = {entry.name for _, entry in ENTRIES}
    assert {"murd.Harmonizer.harmonize", "StudyResult", "Estimate", "VarianceSplit.interval"} <= names


@pytest.mark.parametrize(("owner", "entry"), [pytest.param(o, e, id=e.name) for o, e in ENTRIES])
def test_a_public_docstring_is_complete(owner, entry):
    assert list(gaps(owner, entry)) == []


def test_each_kind_of_gap_is_noticed():
    def careless(a, b) -> int:
        """No full stop

        >>> careless(1, 2)

        Args:
            a: It goes on
                b: on a second line.
            c: It is gone.
        """
        raise NotImplementedError

    entry = Entry("careless", careless)
    assert entry.docstring.args["a"] == "It goes on b: on a second line."
    assert len(list(gaps(entry, entry))) == 7


@pytest.mark.parametrize("name", EVERY_COMMAND)
def test_a_commands_help_explains_every_argument(run, name):
    command = EVERY_COMMAND[name]
    meanings = HELPS[name].args
    assert set(meanings) == set(inspect.signature(command).parameters)
    status, out, _ = run(*name.split()[1:], "--help")
    assert status == 0
    for key, meaning in meanings.items():
        assert meaning and meaning in " ".join(out.split())
        assert re.search(rf"^    (-\w, )?(--{key.replace('_', '-')}|{key.upper()})\b", out, re.M)


@pytest.mark.parametrize("name", EVERY_COMMAND)
def test_a_commands_example_gives_it_valid_arguments(name):
    lines = [line for line in HELPS[name].example.splitlines() if f"{line} ".startswith(f"{name} ")]
    assert lines, "Example is missing"
    for line in lines:
        literal_arguments(EVERY_COMMAND[name], name, shlex.split(line.removeprefix(name)))


def test_the_first_help_opens_with_a_sentence_and_an_example_and_lists_every_command(run):
    sentence, example, commands, _ = run("--help")[1].split("\n\n")
    assert sentence.startswith("MURD makes") and example.startswith("EXAMPLE\n    murd harmonize ")
    assert all(f"\n    {name.removeprefix('murd ')}  " in commands for name in EVERY_COMMAND)


@pytest.fixture(scope="module")
def diffusion_fit(cohort, tmp_path_factory):
    folder = tmp_path_factory.mktemp("fit")
    murd.dwi.fit(cohort, method="linear-rish", target="b", folder=folder, workers=1)
    return folder


@pytest.fixture(scope="module")
def furnished(model, tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder := tmp_path_factory.mktemp("examples"))
        furnish(model)
    return folder


@pytest.fixture
def example(request, furnished, tmp_path, monkeypatch):
    """An example's code, with a fresh copy of the files as the current folder."""
    monkeypatch.chdir(shutil.copytree(furnished, tmp_path / "work"))
    monkeypatch.setattr("murd._utils.workers.worker_count", lambda: 1)  # a second costs more than it saves
    if "dwi-fit" in request.param:
        shutil.copytree(request.getfixturevalue("diffusion_fit"), "dwi-fit")
    return with_short_training(request.param)


def with_each_example(docstrings):
    examples = [pytest.param(found.example, id=name) for name, found in docstrings.items() if found.example]
    return pytest.mark.parametrize("example", examples, indirect=True)


def in_a_guide(code):
    """Whether test_docs.py runs these very lines. Training and evaluating take too long to do twice."""
    blocks = [block for page in GUIDES for block in re.findall(r"```sh\n(.*?)```", page.read_text(), re.S)]
    return any(f"\n{code}\n" in f"\n{block}" for block in blocks)


few_scans = pytest.mark.filterwarnings("ignore:FID from", "ignore:These sites have only one or two scans")


@pytest.mark.slow
@few_scans
@with_each_example(DOCSTRINGS)
def test_a_python_example_runs(example):
    test = doctest.DocTestParser().get_doctest(example, {"murd": murd, "nib": nib, "np": np}, "example", None, None)
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    report = []
    failed, attempted = runner.run(test, out=report.append)
    assert attempted and not failed, "".join(report)


@pytest.mark.slow
@few_scans
@with_each_example({name.replace(" ", "."): found for name, found in HELPS.items() if not in_a_guide(found.example)})
def test_a_commands_example_runs(example, monkeypatch):
    run_shell(example, monkeypatch.setenv)
