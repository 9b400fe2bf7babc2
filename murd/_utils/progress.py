"""One look for every progress bar. Bars go to standard error, and only to a terminal or notebook."""

from collections.abc import Iterator, Sequence
from importlib.util import find_spec
from typing import TypeVar

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn, TimeRemainingColumn

Item = TypeVar("Item")


def progress_bar(show: bool = True) -> Progress:
    console = Console(stderr=True)
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn()
    # In a notebook without ipywidgets, rich would print a warning at each refresh.
    can_draw = find_spec("ipywidgets") is not None if console.is_jupyter else console.is_terminal
    hidden = not show or not can_draw
    return Progress(*columns, TimeElapsedColumn(), TimeRemainingColumn(), console=console, disable=hidden)


def track(items: Sequence[Item], description: str, show: bool = True) -> Iterator[Item]:
    with progress_bar(show) as bar:
        yield from bar.track(items, description=description)
