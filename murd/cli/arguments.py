"""Checking a command line before any work starts.

Fire would read `1.5`, `007` and `a,b` as Python values, and report a mistyped flag only after running the command.
"""

import difflib
import inspect
import math
import re
import typing
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from murd.cli.short_flags import short_flags
from murd.errors import MurdError


def literal_arguments(command: Callable[..., Any], name: str, words: Sequence[str]) -> list[str]:
    """`words` as `--parameter=literal`, which Fire cannot misread."""
    parameters = inspect.signature(command).parameters
    kinds = parameter_kinds(command)
    given: dict[str, str] = {}
    loose = []
    queue = list(words)
    while queue:
        word = queue.pop(0)
        if not _is_flag(word):
            loose.append(word)
            continue
        flag, equals, value = word.partition("=")
        key = _parameter_of(flag, parameters, name)
        if key in given:
            raise MurdError(f"{flag} is given twice. Keep one.")
        if kinds[key] is bool and not equals:
            value = "true"
        elif not equals and queue and not _is_flag(queue[0]):
            value = queue.pop(0)
        if not value:
            raise MurdError(f"{flag} needs a value. See: {name} --help")
        given[key] = value
    places = [key for key, p in parameters.items() if p.kind is p.POSITIONAL_OR_KEYWORD and key not in given]
    if len(loose) > len(places):
        raise MurdError(f"{name} has no place for {loose[len(places)]!r}. Quote paths with spaces. See: {name} --help")
    given |= zip(places, loose, strict=False)
    for key, parameter in parameters.items():
        if key not in given and parameter.default is parameter.empty:
            missing = key.upper() if key in places else flag_of(key)
            raise MurdError(f"{name} needs {missing}. See: {name} --help")
    return [f"--{key}={_convert(key, text, kinds[key])!r}" for key, text in given.items()]


def parameter_kinds(command: Callable[..., Any]) -> dict[str, type]:
    """The type of each parameter's value, when one is given."""
    return {key: (typing.get_args(hint) or (hint,))[0] for key, hint in typing.get_type_hints(command).items()}


def close_match(word: str, choices: Sequence[str]) -> str:
    matches = difflib.get_close_matches(word, choices, 1)
    return f"Did you mean {matches[0]}?" if matches else f"Choose from: {', '.join(choices) or 'none'}."


def _is_flag(word: str) -> bool:
    return re.match(r"--|-[A-Za-z]", word) is not None


def flag_of(key: str) -> str:
    return "--" + key.replace("_", "-")


def _parameter_of(flag: str, parameters: Mapping[str, inspect.Parameter], name: str) -> str:
    key = flag.lstrip("-").replace("-", "_")
    options = [option for option, p in parameters.items() if p.kind is p.KEYWORD_ONLY]
    key = short_flags(name).get(key, key)
    if key not in parameters:
        raise MurdError(f"{name} has no flag {flag}. {close_match(flag, [flag_of(option) for option in options])}")
    return key


def _convert(key: str, text: str, kind: type) -> object:
    try:
        value = {"true": True, "false": False}[text.lower()] if kind is bool else kind(text)
        if kind is float and not math.isfinite(value):
            raise ValueError
        return value
    except (KeyError, ValueError):
        wanted = {int: "a whole number", float: "a number", bool: "true or false"}[kind]
        raise MurdError(f"{flag_of(key)} needs {wanted}; received {text!r}.") from None
