"""Pictures of slices. Matplotlib is used without pyplot, so no window opens and no global state changes."""

import io
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from murd._utils.files import PathLike, write_bytes
from murd.imaging.contrasts import Contrast


class NotebookFigure(Figure):
    """A notebook draws a plain figure only once pyplot has been used."""

    def _repr_png_(self) -> bytes:
        return png_bytes(self)


def png_bytes(figure: Figure, dpi: int = 100) -> bytes:
    return figure_bytes(figure, format="png", dpi=dpi)


def figure_bytes(figure: Figure, **options: Any) -> bytes:
    """Without Matplotlib's warning for each letter of a user's name that its font lacks."""
    stream = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        figure.savefig(stream, **options)
    return stream.getvalue()


def save_grid(path: PathLike, rows: Mapping[str, Sequence[np.ndarray]], contrast: Contrast) -> None:
    """One titled strip of equally sized slices per row."""
    figure = Figure((1.3 * max(map(len, rows.values())), 1.55 * len(rows)))
    figure.subplots_adjust(0.01, 0.01, 0.99, 0.96, hspace=0.2)
    for axes, (title, slices) in zip(figure.subplots(len(rows), squeeze=False)[:, 0], rows.items(), strict=True):
        axes.imshow(np.concatenate(slices).T, cmap="gray", vmin=0, vmax=contrast.window, origin="lower")
        axes.set_title(title, fontsize=9, loc="left", pad=3, parse_math=False)
        axes.axis("off")
    write_bytes(path, png_bytes(figure))
