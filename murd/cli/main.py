"""Dispatch, and how errors and warnings reach the terminal."""

import sys
import warnings
from collections.abc import Sequence
from typing import Any

import murd
from murd.cli import combat, commands, dwi, example, inspection, studies, zoo
from murd.cli.arguments import close_match, literal_arguments
from murd.cli.help import command_help, group_help
from murd.cli.process import tune_process
from murd.errors import MurdError, MurdWarning

COMMANDS: dict[str, Any] = {
    "demo": commands.demo,
    "example": example.example,
    "harmonize": commands.harmonize,
    "inspect": inspection.inspect,
    "interpolate": commands.interpolate,
    "train": commands.train,
    "finetune": commands.finetune,
    "evaluate": commands.evaluate,
    "study": studies.study,
    "combat": combat.combat,
    "dwi": {"fit": dwi.fit, "apply": dwi.apply, "evaluate": dwi.evaluate},
    "zoo": {"list": zoo.list_models, "show": zoo.show, "pull": zoo.pull, "pack": zoo.pack, "verify": zoo.verify},
}
_HELP_FLAGS = {"-h", "--help"}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. The exit status is 2 for a user's mistake, and 1 if some scans of a study failed."""
    if arguments is None:
        tune_process()
    words = list(sys.argv[1:] if arguments is None else arguments)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", MurdWarning)
            warnings.showwarning = lambda message, *_, **__: print(f"murd: warning: {message}", file=sys.stderr)
            _dispatch(words)
    except MurdError as error:
        print(f"murd: {error}", file=sys.stderr)
        return 2
    except MemoryError:
        print("murd: out of memory. Give it more, or use smaller inputs or fewer --workers.", file=sys.stderr)
        return 2
    except studies.ScansFailed:
        return 1
    except KeyboardInterrupt:
        print("murd: interrupted. Run the same command to go on.", file=sys.stderr)
        return 130
    return 0


def _dispatch(words: list[str]) -> None:
    if words == ["--version"]:
        print(f"murd {murd.__version__}")
        return
    component: Any = COMMANDS
    name = "murd"
    while isinstance(component, dict) and words and words[0] not in _HELP_FLAGS:
        word = words.pop(0)
        if word not in component:
            raise MurdError(f"{name} has no command {word!r}. {close_match(word, list(component))}")
        component = component[word]
        name += f" {word}"
    if isinstance(component, dict):
        sys.stdout.write(group_help(component, name))
    elif _HELP_FLAGS & set(words):
        sys.stdout.write(command_help(component, name))
    else:
        import fire

        fire.Fire(component, literal_arguments(component, name, words), name)
