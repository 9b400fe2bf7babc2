"""`murd demo`: the bundled brain in every site's style."""

from dataclasses import replace
from pathlib import Path

from murd._utils.files import file_safe, write_bytes
from murd._utils.progress import track
from murd.harmonizer import pipeline_of
from murd.imaging.template import TEMPLATE
from murd.imaging.write import like_scan, write_image
from murd.inference.preprocess import WHITE_MATTER
from murd.report.comparison import Panel, comparison_figure
from murd.report.pictures import png_bytes


def write_demo(folder: Path) -> list[Path]:
    model = pipeline_of("t1w")
    corrected = model.preprocess(TEMPLATE)
    written = [folder / TEMPLATE.name]
    before = Panel("The ICBM152 template", corrected.data, corrected.mask, corrected.scan.spacing)
    afters = []
    write_bytes(written[0], TEMPLATE.read_bytes())
    for site in track(model.sites, "Harmonizing"):
        result = model.translate(corrected, model.style(site))
        afters.append(replace(before, title=f"As {site}", volume=result / WHITE_MATTER))
        written.append(folder / f"icbm152_to-{file_safe(site)}.nii.gz")
        write_image(like_scan(corrected.scan, result), written[-1])
    write_bytes(folder / "demo.png", png_bytes(comparison_figure(before, afters)))
    return [*written, folder / "demo.png"]
