"""`murd interpolate`: one scan along the way from one style to another."""

import io
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw

from murd._utils.checks import check_whole
from murd._utils.files import write_bytes
from murd._utils.progress import track
from murd.imaging.grid import Regrid
from murd.imaging.listing import input_files
from murd.imaging.slices import three_planes
from murd.imaging.write import check_outputs, is_dispensable, like_scan, set_aside, write_image
from murd.inference.interpolation import Interpolation, is_reference
from murd.inference.pipeline import Pipeline

_ZOOM = 2
_CAPTION = 22  # pixels
_FRAME_MS = 350


def write_interpolation(
    model: Pipeline, scan: str, folder: Path, *, mask: str | None, ends: Sequence[str], steps: int
) -> list[Path]:
    check_whole("steps", steps, 2)
    volumes = [folder / f"step-{index:0{len(str(steps - 1))}d}.nii.gz" for index in range(steps)]
    references = input_files([end for end in ends if is_reference(model, end)])
    check_outputs(volumes, [scan, mask, *references])
    way = Interpolation.plan(model, scan, mask, ends, steps)
    corrected = way.corrected
    frames = []
    for step, result in zip(track(range(steps), "Harmonizing"), way, strict=True):
        path, style = volumes[step], way.styles[step]
        if not is_dispensable(path):
            set_aside(path)
        write_image(like_scan(corrected.scan, result), path)
        brain = result[corrected.box] / (style.white_matter * model.contrast.window)
        caption = f"{step / (steps - 1):.0%} of the way" if 0 < step < steps - 1 else style.label
        frames.append(_frame(Regrid.covering(brain.shape, corrected.scan.spacing, 1.0).forward(brain), caption))

    sheet = io.BytesIO()
    animation = io.BytesIO()
    Image.fromarray(np.hstack([np.asarray(frame) for frame in frames])).save(sheet, "PNG")
    there_and_back = frames[1:] + frames[-2:0:-1]
    frames[0].save(animation, "GIF", save_all=True, append_images=there_and_back, duration=_FRAME_MS, loop=0)
    pictures = {folder / "contact_sheet.png": sheet, folder / "interpolation.gif": animation}
    for path, content in pictures.items():
        write_bytes(path, content.getvalue())
    return [*volumes, *pictures]


def _frame(brain: np.ndarray, caption: str) -> Image.Image:
    axial, coronal, _ = three_planes(brain)
    pixels = np.uint8(255 * np.clip(np.vstack([axial, coronal]), 0, 1)).repeat(_ZOOM, 0).repeat(_ZOOM, 1)
    frame = Image.fromarray(np.pad(pixels, ((_CAPTION, 0), (0, 0))))
    ImageDraw.Draw(frame).text((6, 2), caption, fill=255, font_size=16)
    return frame
