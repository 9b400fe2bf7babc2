"""What `--help` prints. It comes from the commands' signatures and docstrings, as docs/cli.md does."""

import inspect
import shutil
import textwrap
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from murd.cli.arguments import flag_of, parameter_kinds
from murd.cli.docstrings import Docstring
from murd.cli.short_flags import short_flags

Command = Callable[..., None]
_WIDEST = 100  # columns; longer lines are hard to read
_NARROWEST = 60  # columns; the list of commands needs room beside their names
_INDENT = " " * 4

# A group of commands has no function to carry a docstring.
GROUPS = {
    "murd": """MURD makes brain MRI from different scanners comparable.

        Example:
            murd harmonize scan.nii.gz out.nii.gz --to siemens-3t
        """,
    "murd dwi": """Harmonize diffusion MRI: fit a method to scans from two or more sites, then apply and score it.

        Example:
            murd dwi fit dwi.csv fit --method linear-rish --target b
            murd dwi apply fit a2.nii out.nii.gz
        """,
    "murd zoo": """List, download, check and publish models. A zoo is a folder of models with a registry.json.

        Example:
            murd zoo list
        """,
}


@dataclass(frozen=True)
class Argument:
    """One parameter of a command, as users see it."""

    usage: str  # such as SCAN, or -t, --to=TO
    meaning: str
    default: str  # empty if there is none to show
    required: bool
    positional: bool


def all_commands(group: Mapping[str, Any], name: str = "murd") -> Iterator[tuple[str, Command]]:
    """Every command in a group and in its subgroups, with its full name."""
    for word, member in group.items():
        if isinstance(member, Mapping):
            yield from all_commands(member, f"{name} {word}")
        else:
            yield f"{name} {word}", member


def arguments_of(command: Command, name: str) -> list[Argument]:
    meanings = Docstring.parse(command.__doc__).args
    kinds = parameter_kinds(command)
    letters = {key: letter for letter, key in short_flags(name).items()}
    arguments = []
    for key, parameter in inspect.signature(command).parameters.items():
        required = parameter.default is parameter.empty
        positional = parameter.kind is not parameter.KEYWORD_ONLY
        is_switch = kinds[key] is bool
        usage = flag_of(key) if is_switch else f"{flag_of(key)}={key.upper()}"
        if key in letters:
            usage = f"-{letters[key]}, {usage}"
        elif positional:
            usage = key.upper()
        default = "" if required or is_switch or parameter.default is None else str(parameter.default)
        arguments.append(Argument(usage, meanings.get(key, ""), default, required, positional))
    return arguments


def usage_of(command: Command, name: str) -> str:
    """The command with all that it needs. What may be left out is in square brackets."""
    arguments = arguments_of(command, name)
    words = [name]
    for argument in arguments:
        if argument.positional:
            place = argument.usage.rpartition("=")[2]
            words.append(place if argument.required else f"[{place}]")
        elif argument.required:
            words.append(argument.usage.split()[-1])
    if any(not argument.positional and not argument.required for argument in arguments):
        words.append("[FLAGS]")
    return " ".join(words)


def group_help(group: Mapping[str, Any], name: str) -> str:
    commands = {full.removeprefix(f"{name} "): command for full, command in all_commands(group, name)}
    column = max(map(len, commands)) + 2
    rows = [
        _wrapped(Docstring.parse(command.__doc__).summary, _INDENT + word.ljust(column))
        for word, command in commands.items()
    ]
    return _page(
        Docstring.parse(GROUPS[name]),
        _section("COMMANDS", rows),
        f"For a command's flags, run: {name} COMMAND --help",
    )


def command_help(command: Command, name: str) -> str:
    arguments = arguments_of(command, name)
    return _page(
        Docstring.parse(command.__doc__),
        _section("USAGE", [_INDENT + usage_of(command, name)]),
        _section("ARGUMENTS", [_entry(argument) for argument in arguments if argument.positional]),
        _section("FLAGS", [_entry(argument) for argument in arguments if not argument.positional]),
    )


def _page(docstring: Docstring, *sections: str) -> str:
    opening = [_wrapped(paragraph) for paragraph in (docstring.summary, *docstring.details)]
    example = _section("EXAMPLE", [_INDENT + line for line in docstring.example.splitlines()])
    return "\n\n".join(filter(None, [*opening, example, *sections])) + "\n"


def _section(title: str, rows: list[str]) -> str:
    return "\n".join([title, *rows]) if rows else ""


def _entry(argument: Argument) -> str:
    note = f" (default: {argument.default})" if argument.default else ""
    if argument.required and not argument.positional:
        note = " (required)"
    return f"{_INDENT}{argument.usage}{note}\n{_wrapped(argument.meaning, 2 * _INDENT)}"


def _wrapped(text: str, lead: str = "") -> str:
    """A paragraph that starts after `lead`. Flags and paths stay in one piece."""
    width = max(min(shutil.get_terminal_size().columns, _WIDEST), _NARROWEST)
    indent = " " * len(lead)
    return textwrap.fill(
        text, width, initial_indent=lead, subsequent_indent=indent, break_on_hyphens=False, break_long_words=False
    )
