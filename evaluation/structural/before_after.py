"""The README's pictures: real brains before and after harmonization, and one on its way between two styles.

python -m evaluation.structural.before_after
"""

import io

import numpy as np
from matplotlib.figure import Figure

import murd
from evaluation.shared import ROOT, scans
from murd._utils.files import write_bytes
from murd.harmonizer import pipeline_of
from murd.imaging.contrasts import T1W
from murd.imaging.slices import three_planes

TARGET = "siemens-3t"
# The picture is committed, so it shows only stripped brains under CC0 or PDDL. No model was trained on these.
SHOWN = {
    "ds002748-58": "Philips 3 T\nOpenNeuro ds002748",
    "philips-achieva-3t-1": "Philips Achieva 3 T\nstudyforrest",
    "philips-aomic-3t-1": "Philips 3 T\nAOMIC",
    "ds000011-09": "Siemens 3 T, the target\nOpenfMRI ds000011",
}
FRAME_MM = (150, 185)  # holds every brain, so that all have one scale
WHITE_BAND = 0.05  # around 1 in a corrected scan; each picture is scaled to these voxels, which are white matter
QUALITY = 90  # of the JPEG; high enough to keep the noise


def before_and_after() -> Figure:
    pipeline = pipeline_of("t1w")
    target = pipeline.style(TARGET)
    rows = {row.subject: row for row in scans(lambda row: row.subject in SHOWN)}
    figure = Figure((2.6 * len(SHOWN), 6.7), facecolor="black", layout="constrained")
    grid = figure.subplots(2, len(SHOWN))
    for column, (subject, title) in zip(grid.T, SHOWN.items(), strict=True):
        corrected = pipeline.preprocess(rows[subject].path, rows[subject].mask)
        white = corrected.mask & (np.abs(corrected.data - 1) < WHITE_BAND)
        volumes = corrected.scan.data, pipeline.translate(corrected, target)
        for axes, volume in zip(column, volumes, strict=True):
            plane = three_planes((volume * corrected.mask)[corrected.box])[0] / np.median(volume[white])
            x, y = np.array(plane.shape[::-1]) * corrected.scan.spacing[:2] / 2
            axes.imshow(plane, cmap="gray", vmin=0, vmax=T1W.window, extent=(-x, x, -y, y), interpolation="lanczos")
            width, height = np.array(FRAME_MM) / 2
            axes.set(xlim=(-width, width), ylim=(-height, height), xticks=[], yticks=[], facecolor="black")
        column[0].set_title(title, color="white", fontsize=11)
    for axes, label in zip(grid[:, 0], ("Before", "After"), strict=True):
        axes.set_ylabel(label, color="white", fontsize=14)
    return figure


def interpolation() -> Figure:
    (row,) = scans(lambda row: row.subject == "philips-aomic-3t-1")
    steps = murd.load("t1w").interpolate(row.path, "philips-3t", "philips-1.5t", steps=3)
    return murd.plot(row.path, dict(zip(["As philips-3t", "Halfway", "As philips-1.5t"], steps, strict=True)))


def main() -> None:
    for name, draw in {"before-after": before_and_after, "interpolation": interpolation}.items():
        stream = io.BytesIO()
        draw().savefig(stream, format="jpeg", dpi=110, pil_kwargs={"quality": QUALITY})
        write_bytes(ROOT / "docs" / "pictures" / f"{name}.jpg", stream.getvalue())


if __name__ == "__main__":
    main()
