"""Running the code of a page in docs/ as a reader would, for the tests and for the tutorial's pictures."""

import os
import re
import shlex
from collections.abc import Callable
from typing import Any

from murd.cli.main import main

SetVariable = Callable[[str, str], None]  # what `export` does; a test gives one that is undone afterwards


def run_guide(text: str, export: SetVariable = os.environ.__setitem__) -> dict[str, Any]:
    """Run a page's `sh` and `python` blocks in order, in the current folder. Returns the names that Python defined.

    A block in another language, such as `console` for installing, is only shown.
    """
    names: dict[str, Any] = {}
    for language, code in re.findall(r"```(\w+)\n(.*?)```", text, re.S):
        if language == "python":
            exec(code, names)
        elif language == "sh":
            run_shell(code, export)
    return names


def run_shell(code: str, export: SetVariable) -> None:
    for line in code.splitlines():
        program, *words = shlex.split(line, comments=True)
        if program == "export":
            export(*words[0].split("="))
        elif program != "murd" or main(words) != 0:
            raise RuntimeError(f"This line failed: {line}")
