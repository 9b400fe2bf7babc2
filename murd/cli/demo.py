"""`murd demo`: the bundled brain in every site's style."""

from pathlib import Path

from murd._utils.files import file_safe, write_bytes
from murd._utils.progress import track
from murd.cli.comparison import comparison_figure
from murd.harmonizer import pipeline_of
from murd.imaging.template import TEMPLATE
from murd.imaging.write import like_scan, write_image
from murd.report.pictures import png_bytes


def write_demo(folder: Path) -> list[Path]:
    model = pipeline_of("t1w")
    corrected = model.preprocess(TEMPLATE)
    written = [folder / TEMPLATE.name]
    outputs = {}
    write_bytes(written[0], TEMPLATE.read_bytes())
    for site in track(model.sites, "Harmonizing"):
        outputs[site] = model.translate(corrected, model.style(site))
        written.append(folder / f"icbm152_to-{file_safe(site)}.nii.gz")
        write_image(like_scan(corrected.scan, outputs[site]), written[-1])
    figure = comparison_figure(corrected, outputs, "The ICBM152 template, redrawn in the style of each site")
    write_bytes(folder / "demo.png", png_bytes(figure))
    return [*written, folder / "demo.png"]
