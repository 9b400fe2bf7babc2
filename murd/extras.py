"""Packages that only the `all` extra installs."""

from importlib import import_module
from types import ModuleType

from murd.errors import MurdError
from murd.quiet import silence


def import_extra(name: str) -> ModuleType:
    try:
        with silence():
            return import_module(name)
    except ImportError as error:
        raise MurdError(f'This needs the package {name}. In the murd folder, run: pip install ".[all]"') from error
