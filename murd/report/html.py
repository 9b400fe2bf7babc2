"""Self-contained pages: templates escape all text, and pictures are embedded."""

import base64
import io
import re
import warnings
from pathlib import Path
from typing import Any

from matplotlib import rc_context
from matplotlib.collections import Collection
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, get_font
from matplotlib.text import Text

from murd._utils.extras import import_extra
from murd.report.pictures import png_bytes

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
    for dots in figure.findobj(Collection):
        dots.set_rasterized(True)  # there may be thousands
    for text in figure.findobj(Text):
        text.set_text(_NOT_IN_XML.sub(" ", text.get_text()))
    stream = io.BytesIO()
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "murd"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        figure.savefig(stream, format="svg", metadata={"Date": None})
    return stream.getvalue()
