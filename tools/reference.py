"""Write docs/api.md and docs/cli.md from the code. In the top folder, run: python -m tools.reference"""

import inspect
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from importlib import import_module
from pathlib import Path

from murd.cli.docstrings import Docstring
from murd.cli.help import Command, all_commands, arguments_of, usage_of
from murd.cli.main import COMMANDS
from tools.public import Entry, public_entries

DOCS = Path(__file__).resolve().parents[1] / "docs"
COMMAND = "python -m tools.reference"
_NOTICE = f"<!-- Generated from the docstrings. Edit those, and run: {COMMAND} -->"
_NO_FORMATTING = "<!-- fmt: off -->"  # or ruff would rewrite the page's code, and so make it stale
_LONGEST_SIGNATURE = 88  # characters; a longer line of code scrolls sideways on the site

_API_OPENING = """\
This page lists all that is public in Python. [The command line](cli.md) has a page of its own.

A path may be text or a `pathlib.Path`. Arguments after a `*` must be given by name. A mistake in the input raises
[`murd.MurdError`](#murdmurderror), and a doubtful result comes with a [`murd.MurdWarning`](#murdmurdwarning).

The tests run every example, after `import murd`, `import nibabel as nib` and `import numpy as np`, in a folder with
these small simulated files:"""
_CLI_OPENING = """\
`murd COMMAND --help` prints the same text as this page, and `murd --version` prints the version. A flag takes its value
after a space or after `=`. The examples use [the same files](api.md) as those for Python."""
# tests/workplace.py makes them.
EXAMPLE_FILES = {
    "`scan.nii.gz`, `other.nii.gz`": "Two T1w brains from different scanners",
    "`site-a/`, `site-b/`": "Two T1w brains from each of those scanners",
    "`scans.csv`": "A [table](tables.md) of those four scans, with the columns `path` and `site`",
    "`measures.csv`": "Twelve rows with `site`, `age`, `sex` and `group`, and the measures `lh_a` and `lh_b`",
    "`lab-model/`": "A saved model, whose name is `lab`",
    "`dwi.csv`": "A table of three people's diffusion scans at the sites `a` and `b`, such as `a2.nii` and `b2.nii`",
    "`dwi-fit/`": "A `linear-rish` fit from `a` to `b`",
}
_EXIT_STATUSES = {
    "0": "The command did its work. Any warnings are on standard error.",
    "1": "Some scans of a study failed, and the others were written. `failures.csv` gives the causes.",
    "2": "An argument or an input is wrong. One line on standard error says why.",
    "130": "The command was interrupted. Run it again to go on.",
}


def pages() -> dict[Path, str]:
    blocks = {"api.md": _api_page(), "cli.md": _cli_page()}
    return {DOCS / name: "\n\n".join(filter(None, page)) + "\n" for name, page in blocks.items()}


def _api_page() -> Iterator[str]:
    yield from ("# Python reference", _NOTICE, _NO_FORMATTING, _API_OPENING)
    yield _table(["File", "Content"], EXAMPLE_FILES.items())
    for module, entries in public_entries().items():
        docstring = Docstring.parse(import_module(module).__doc__)
        yield f"## `{module}`"
        yield from _opening(docstring)
        yield _code(docstring.example, "pycon")
        yield _table(["Name", "Purpose"], [(_link(_title(entry)), _purpose(entry)) for entry in entries])
        for entry in entries:
            yield from _entry(entry, "###")


def _title(entry: Entry) -> str:
    return f"`{entry.name}` from `{entry.origin}`" if entry.origin else f"`{entry.name}`"


def _purpose(entry: Entry) -> str:
    if isinstance(entry.thing, Mapping):
        return "A dictionary of functions, by the names that users give them."
    return _prose(entry.docstring.summary)


def _entry(entry: Entry, level: str) -> Iterator[str]:
    docstring = entry.docstring
    yield f"{level} {_title(entry)}"
    if isinstance(entry.thing, Mapping):
        yield _purpose(entry)
        yield _table(["Name", "Function"], [(f"`{key}`", f"`{value.__name__}`") for key, value in entry.thing.items()])
        return
    if inspect.isroutine(entry.thing) or entry.parameters:
        yield _code(_signature(entry), "python")
    yield from _opening(docstring)
    yield _meanings("Argument", docstring.args)
    yield _meanings("Attribute", entry.attributes)
    if docstring.returns:
        yield f"**Returns:** {_prose(docstring.returns)}"
    for error, when in docstring.raises.items():
        yield f"**Raises `{error}`:** {_prose(when)}"
    yield _code(docstring.example, "pycon")
    for method in entry.methods:
        yield from _entry(method, f"{level}#")


def _signature(entry: Entry) -> str:
    """Without the types, whose aliases mean nothing to a reader. Each argument's text says what it takes."""
    parts = []
    for parameter in entry.parameters:
        if parameter.kind is parameter.KEYWORD_ONLY and "*" not in parts:
            parts.append("*")
        parts.append(str(parameter.replace(annotation=parameter.empty)).replace("'", '"'))
    line = f"{entry.name}({', '.join(parts)})"
    if len(line) <= _LONGEST_SIGNATURE:
        return line
    rows = [""]
    for part in parts:
        if len(f"    {rows[-1]} {part},") > _LONGEST_SIGNATURE:
            rows.append("")
        rows[-1] = f"{rows[-1]} {part},".lstrip()
    return "\n    ".join([f"{entry.name}(", *rows]) + "\n)"


def _meanings(kind: str, meanings: Mapping[str, str]) -> str:
    """A table in which names with one text share a row."""
    names: dict[str, list[str]] = {}
    for name, meaning in meanings.items():
        names.setdefault(meaning, []).append(f"`{name}`")
    return _table([kind, "Meaning"], [(", ".join(group), _prose(meaning)) for meaning, group in names.items()])


def _cli_page() -> Iterator[str]:
    commands = dict(all_commands(COMMANDS))
    yield from ("# Command-line reference", _NOTICE, _CLI_OPENING)
    summaries = {name: Docstring.parse(command.__doc__).summary for name, command in commands.items()}
    yield _table(["Command", "Purpose"], [(_link(f"`{name}`"), _prose(text)) for name, text in summaries.items()])
    for name, command in commands.items():
        yield from _command(command, name)
    yield "## Exit status"
    yield _table(["Status", "Meaning"], _EXIT_STATUSES.items())


def _command(command: Command, name: str) -> Iterator[str]:
    docstring = Docstring.parse(command.__doc__)
    yield f"## `{name}`"
    yield _code(usage_of(command, name), "text")
    yield from _opening(docstring)
    rows = []
    for argument in arguments_of(command, name):
        default = "Required" if argument.required else argument.default and f"`{argument.default}`"
        rows.append((f"`{argument.usage.partition('=')[0]}`", default, _prose(argument.meaning)))
    yield _table(["Argument", "Default", "Meaning"], rows)
    yield _code(docstring.example, "sh")


def _opening(docstring: Docstring) -> Iterator[str]:
    return map(_prose, [docstring.summary, *docstring.details])


def _prose(text: str) -> str:
    """A docstring's sentences as Markdown: flags become code, pages become links, and nothing else is markup."""
    pieces = re.split(r"(`[^`]*`)", text)
    for index in range(0, len(pieces), 2):
        plain = re.sub(r"[*\[\]]|\b_|_\b", r"\\\g<0>", pieces[index]).replace("<", "&lt;").replace(">", "&gt;")
        plain = re.sub(r"(?<![\w-])--\w[\w-]*", r"`\g<0>`", plain)
        pieces[index] = re.sub(r"\bdocs/([\w-]+\.md)", r"[\g<0>](\1)", plain)
    return "".join(pieces)


def _link(heading: str) -> str:
    """GitHub and MkDocs agree on the anchor of a heading that has only single spaces between its words."""
    anchor = re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-")
    return f"[{heading}](#{anchor})"


def _code(text: str, language: str) -> str:
    return text and f"```{language}\n{text}\n```"


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = ["| " + " | ".join(cell.replace("|", r"\|") for cell in row) + " |" for row in rows]
    return "\n".join([f"| {' | '.join(header)} |", "|---" * len(header) + "|", *lines]) if lines else ""


if __name__ == "__main__":
    for path, content in pages().items():
        path.write_text(content, encoding="utf-8", newline="\n")
        print(f"Wrote {path}")
