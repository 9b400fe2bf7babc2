"""Reading a docstring in Google's style. The commands' help and the reference pages are made from these."""

import inspect
import re
import textwrap
from dataclasses import dataclass

_HEADING = re.compile(r"^(Args|Attributes|Returns|Raises|Example):\n", re.MULTILINE)
_ENTRY = re.compile(r"^([\w*][\w*., ]*):\s", re.MULTILINE)  # a line that goes on with an entry is indented


@dataclass(frozen=True)
class Docstring:
    """A docstring's parts. All but the example are unwrapped, so that they can be wrapped to any width."""

    summary: str
    details: list[str]  # paragraphs
    args: dict[str, str]
    attributes: dict[str, str]
    returns: str
    raises: dict[str, str]
    example: str

    @classmethod
    def parse(cls, text: str | None) -> "Docstring":
        opening, *parts = _HEADING.split(inspect.cleandoc(text or ""))
        sections = {name: textwrap.dedent(body).strip() for name, body in zip(parts[::2], parts[1::2], strict=True)}
        summary, *details = map(_unwrapped, opening.strip().split("\n\n"))
        return cls(
            summary=summary,
            details=details,
            args=_entries(sections.get("Args", "")),
            attributes=_entries(sections.get("Attributes", "")),
            returns=_unwrapped(sections.get("Returns", "")),
            raises=_entries(sections.get("Raises", "")),
            example=sections.get("Example", ""),
        )


def _entries(section: str) -> dict[str, str]:
    """The text of each `name: text`. Names may share one, as in `a, b: text`."""
    _, *parts = _ENTRY.split(section)
    pairs = zip(parts[::2], parts[1::2], strict=True)
    return {name.strip(" *"): _unwrapped(text) for names, text in pairs for name in names.split(",")}


def _unwrapped(text: str) -> str:
    return " ".join(text.split())
