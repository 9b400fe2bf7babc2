"""Reading a network's configuration: a preset's name, or changes to a preset as a mapping or JSON file."""

import json
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import fields
from typing import Any, TypeVar

from murd._utils.files import PathLike, read_json, real_path
from murd.errors import MurdError, unknown

ConfigLike = PathLike | Mapping[str, Any]
Preset = TypeVar("Preset")
DEFAULT_PRESET = "compact"


def read_configuration(
    given: ConfigLike, presets: Mapping[str, Preset], change: Callable[[Preset, Mapping[str, Any]], Preset]
) -> Preset:
    """The preset that the setting `architecture` names, with the user's other settings in place.

    Args:
        given: A preset's name, a mapping of settings, or a JSON file of them.
        presets: Dataclasses by name.
        change: Puts settings into a preset, and checks their values. Their names are checked here.

    Raises:
        MurdError: For an unknown preset or setting, or a bad value. It names the file, if there is one.
    """
    if isinstance(given, str) and given in presets:
        return presets[given]
    if isinstance(given, Mapping):
        return _changed(given, presets, change)
    if not isinstance(given, str | os.PathLike) or not os.path.isfile(real_path(given)):
        raise unknown("configuration", given, [*presets, "the path of a JSON file"])
    settings = _read_settings(given)
    try:
        return _changed(settings, presets, change)
    except MurdError as error:
        raise MurdError(f"{given}: {error}") from error


def check_names(kind: str, given: Iterable[str], dataclass: Any) -> None:
    """Refuse a name that is no field of `dataclass`. `kind` says what the names are, such as "setting"."""
    names = [field.name for field in fields(dataclass)]
    for name in given:
        if name not in names:
            raise unknown(kind, name, names)


def _read_settings(path: PathLike) -> dict[str, Any]:
    try:
        return read_json(path)
    except MurdError as error:
        if not isinstance(error.__cause__, json.JSONDecodeError):
            raise
        # These files are typed by hand, and the parser says only where it stopped.
        raise MurdError(
            f'{error} Write it like {{"batch": 4, "width": 8}}: with double quotes, no comments, and no last comma.'
        ) from error


def _tidied(value: Any) -> Any:
    """A value as it was meant. A script writes a count that it has computed as 12.0, and people type "Axial"."""
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return value.strip().lower() if isinstance(value, str) else value


def _changed(
    settings: Mapping[str, Any], presets: Mapping[str, Preset], change: Callable[[Preset, Mapping[str, Any]], Preset]
) -> Preset:
    name = _tidied(settings.get("architecture", DEFAULT_PRESET))
    if not isinstance(name, str) or name not in presets:
        raise unknown("architecture", name, presets)
    preset: Any = presets[name]
    check_names("setting", settings, preset)
    # A float stays one, since a run is resumed only under settings that are written alike.
    floats = {field.name for field in fields(preset) if field.type is float}
    return change(preset, {key: value if key in floats else _tidied(value) for key, value in settings.items()})
