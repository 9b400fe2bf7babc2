"""What is public in Python: the `__all__` of four modules, the methods of their classes, and what those return."""

import dataclasses
import inspect
import typing
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from importlib import import_module
from typing import Any

from murd.cli.docstrings import Docstring

MODULES = ("murd", "murd.metrics", "murd.classical", "murd.dwi")
# These lack an underscore only because other modules of the package use them.
_INTERNAL = {
    "murd.CombatFit.apply_to",
    "murd.CombatFit.harmonize",
    "murd.Style.in_space",
    "murd.dwi.Result.of",
}


@dataclass
class Entry:
    """A function, class, method or constant that the reference describes."""

    name: str
    thing: Any
    origin: str = ""  # for a class that users only receive: what gives it to them
    methods: list["Entry"] = field(default_factory=list)

    @cached_property
    def docstring(self) -> Docstring:
        return Docstring.parse(self.thing.__doc__ if callable(self.thing) else None)

    @property
    def parameters(self) -> list[inspect.Parameter]:
        """What a caller gives. Users construct only those classes whose docstrings have arguments."""
        if not (inspect.isroutine(self.thing) or self.docstring.args):
            return []
        return [p for p in inspect.signature(self.thing).parameters.values() if p.name != "self"]

    @property
    def attributes(self) -> dict[str, str]:
        """A class's fields and properties, each with its meaning, which is empty if the docstrings give none."""
        if not inspect.isclass(self.thing):
            return {}
        fields = [one.name for one in dataclasses.fields(self.thing)] if dataclasses.is_dataclass(self.thing) else []
        found = {name: "" for name in fields if name not in self.docstring.args}
        if self.methods or not self.origin:
            for name, member in vars(self.thing).items():
                if isinstance(member, property | cached_property):
                    own = Docstring.parse(member.__doc__)
                    found[name] = " ".join([own.summary, *own.details])
        found |= self.docstring.attributes
        return {name: meaning for name, meaning in found.items() if _is_public(self.name, name)}


def public_entries() -> dict[str, list[Entry]]:
    """By module: its functions, its classes and constants, and then the classes that those lead to."""
    by_module = {name: _exported(name) for name in MODULES}
    seen = [entry.thing for entries in by_module.values() for entry in entries]
    for entries in by_module.values():
        for entry in entries:  # it grows, so that the results of results are found too
            for result in _results(entry):
                if result.thing not in seen:
                    seen.append(result.thing)
                    entries.append(result)
    return by_module


def _exported(module_name: str) -> list[Entry]:
    module = import_module(module_name)
    entries = [_with_methods(Entry(f"{module_name}.{name}", getattr(module, name))) for name in module.__all__]
    return sorted(entries, key=lambda entry: (not inspect.isfunction(entry.thing), entry.name))


def _with_methods(entry: Entry) -> Entry:
    for name in vars(entry.thing) if inspect.isclass(entry.thing) else ():
        member = getattr(entry.thing, name)
        if inspect.isroutine(member) and not isinstance(member, cached_property) and _is_public(entry.name, name):
            entry.methods.append(Entry(f"{entry.name}.{name}", member))
    return entry


def _is_public(owner: str, name: str) -> bool:
    return (name == "__call__" or not name.startswith("_")) and f"{owner}.{name}" not in _INTERNAL


def _results(entry: Entry) -> Iterator[Entry]:
    """The classes that an entry returns; and, as plain data without methods, those that its fields hold."""
    for function in (entry, *entry.methods):
        if inspect.isroutine(function.thing):
            for kind in _own_classes(inspect.signature(function.thing).return_annotation):
                yield _with_methods(Entry(kind.__name__, kind, origin=function.name))
    for base in getattr(entry.thing, "__orig_bases__", ()):  # a list of records
        for kind in _own_classes(base):
            yield Entry(kind.__name__, kind, origin=entry.name)
    if dataclasses.is_dataclass(entry.thing):
        for one in dataclasses.fields(entry.thing):
            for kind in _own_classes(one.type) if one.name in entry.attributes else ():
                yield Entry(kind.__name__, kind, origin=f"{entry.name}.{one.name}")


def _own_classes(annotation: Any) -> Iterator[type]:
    if inspect.isclass(annotation) and annotation.__module__.startswith("murd."):
        yield annotation
    for part in typing.get_args(annotation):
        yield from _own_classes(part)
