"""The README's sheet: enlarged crops of five scanners, sent to each site, beside real crops of that site.

python -m evaluation.structural.crops
"""

import io

import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage

from evaluation.shared import ROOT, SITES, scans
from murd._utils.files import write_bytes
from murd.harmonizer import pipeline_of
from murd.imaging.contrasts import T1W
from murd.inference.preprocess import WHITE_MATTER, Corrected

# Only brains under open licences, so that the sheet may be published. No model was trained on any of them.
SOURCES = {
    "philips-achieva-3t-1": "Philips Achieva 3 T",
    "philips-aomic-3t-1": "Philips 3 T (AOMIC)",
    "philips-elition-3t-1": "Philips Elition 3 T",
    "siemens-trio-3t-1": "Siemens Trio 3 T",
    "uih-3t-1": "UIH uMR 770",
}
_REAL_CROPS = 2  # of each site
_SIDE_MM = 56
_PIXEL_MM = 0.25
_MIDDLE = np.array([0.7, 0.45, 0.7])  # of the brain's box: the right hemisphere, above the ventricles
_QUALITY = 92  # of the JPEG; high enough to keep the noise


def crop(volume: np.ndarray, corrected: Corrected) -> np.ndarray:
    brain = (volume * corrected.mask)[corrected.box]
    *middle, height = _MIDDLE * brain.shape
    offsets = np.arange(-_SIDE_MM / 2, _SIDE_MM / 2, _PIXEL_MM)
    places = np.meshgrid(*(at + offsets / mm for at, mm in zip(middle, corrected.scan.spacing, strict=False)))
    return ndimage.map_coordinates(brain[..., round(height)], places)[::-1]


def main() -> None:
    model = pipeline_of("t1w")
    rows = {row.subject: row for row in scans(lambda row: row.subject in SOURCES)}
    sources = [model.inspect(rows[subject].path, rows[subject].mask) for subject in SOURCES]
    lines = {"As scanned": [crop(source.data, source) for source in sources]}
    for site in SITES:
        style = model.style(site)
        results = [crop(model.translate(source, style, noise="match") / WHITE_MATTER, source) for source in sources]
        tests = [row for row in scans(lambda row: row.split == "test") if row.site == site][:_REAL_CROPS]
        real = [model.inspect(row.path, row.mask) for row in tests]
        lines[f"To {site}"] = results + [crop(one.data, one) for one in real]

    titles = [*SOURCES.values(), *["Real, of the target"] * _REAL_CROPS]
    figure = Figure((1.9 * len(titles), 1.95 * len(lines)), facecolor="black", layout="constrained")
    grid = figure.subplots(len(lines), len(titles))
    for axes in grid.flat:
        axes.set(xticks=[], yticks=[], facecolor="black")
    for row_of_axes, (label, pictures) in zip(grid, lines.items(), strict=True):
        row_of_axes[0].set_ylabel(label, color="white", fontsize=12)
        for axes, picture in zip(row_of_axes, pictures, strict=False):
            axes.imshow(picture, cmap="gray", vmin=0, vmax=T1W.window)
    for column, title in enumerate(titles):
        grid[int(column >= len(SOURCES)), column].set_title(title, color="white", fontsize=11)
    stream = io.BytesIO()
    figure.savefig(stream, format="jpeg", dpi=120, pil_kwargs={"quality": _QUALITY})
    write_bytes(ROOT / "docs" / "pictures" / "crops.jpg", stream.getvalue())


if __name__ == "__main__":
    main()
