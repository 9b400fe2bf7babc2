"""Pieces of the HTML that a notebook shows for an object. All text is escaped, and no extra is needed."""

from collections.abc import Iterable, Mapping, Sequence
from html import escape

_LEFT = 'style="text-align: left"'  # Jupyter aligns cells to the right, as suits numbers


def title(text: str) -> str:
    return f"<p><strong>{_text(text)}</strong></p>"


def sentences(texts: Iterable[str]) -> str:
    items = "".join(f"<li>{_text(text)}</li>" for text in texts)
    return f"<ul>{items}</ul>" if items else ""


def table(rows: Iterable[Sequence[object]], header: Sequence[str] = ()) -> str:
    head = f"<thead>{_row(header, 'th')}</thead>" if header else ""
    body = "".join(_row(row, "td") for row in rows)
    return f"<table>{head}<tbody>{body}</tbody></table>" if body else ""


def facts(by_name: Mapping[str, object]) -> str:
    """Those that are not empty."""
    return table((name, fact) for name, fact in by_name.items() if fact)


def _row(cells: Sequence[object], tag: str) -> str:
    return "<tr>" + "".join(f"<{tag} {_LEFT}>{_text(cell)}</{tag}>" for cell in cells) + "</tr>"


def _text(value: object) -> str:
    # Between two dollar signs, Jupyter would set mathematics, unless each stands in an element of its own.
    return escape(str(value)).replace("$", "<span>$</span>")
