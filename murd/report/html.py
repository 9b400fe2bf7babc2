"""Self-contained pages: templates escape all text, and pictures are embedded."""

import base64
import re
from pathlib import Path
from typing import Any

from matplotlib import rc_context
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, get_font
from matplotlib.text import Text

from murd._utils.extras import import_extra
from murd.report.pictures import figure_bytes, png_bytes

_NOT_IN_XML = re.compile("[\x00-\x08\x0b-\x1f\ud800-\udfff]")


def render(template: str, **values: Any) -> str:
    """`template` is a path within the package."""
    jinja2 = import_extra("jinja2")
    loader = jinja2.FileSystemLoader(Path(__file__).parents[1])
    environment = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    return environment.get_template(template).render(**values)


def embed(figure: Figure) -> str:
    """As a PNG. If Matplotlib's font lacks a letter, as of a Chinese name, as an SVG whose text the browser sets."""
    known = get_font(findfont(FontProperties())).get_charmap()
    letters = {letter for text in figure.findobj(Text) for letter in text.get_text() if not letter.isspace()}
    kind, content = (
        ("png", png_bytes(figure)) if set(map(ord, letters)) <= known.keys() else ("svg+xml", _svg_bytes(figure))
    )
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"


def _svg_bytes(figure: Figure) -> bytes:
    for dots in (dots for axes in figure.axes for dots in axes.collections):
        dots.set_rasterized(True)  # there may be thousands. Those of a legend would be misplaced
    for text in figure.findobj(Text):
        text.set_text(_NOT_IN_XML.sub(" ", text.get_text()))
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "murd"}):
        return figure_bytes(figure, format="svg", metadata={"Date": None})
