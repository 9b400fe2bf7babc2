"""`murd demo`: the bundled brain in every site's style."""

from pathlib import Path

from murd.files import file_safe, write_bytes
from murd.harmonizer import load
from murd.imaging.write import like_scan, write_image
from murd.pictures import png_bytes
from murd.progress import track
from murd.report.comparison import comparison_figure
from murd.store.segmenter import read_corrected

TEMPLATE = Path(__file__).with_name("icbm152_t1.nii.gz")


def write_demo(folder: Path) -> list[Path]:
    model, corrected = load(), read_corrected(TEMPLATE)
    written, outputs = [folder / TEMPLATE.name], {}
    write_bytes(written[0], TEMPLATE.read_bytes())
    for site in track(model.sites, "Harmonizing"):
        outputs[site] = model._redraw(corrected, model.style(site))
        written.append(folder / f"icbm152_to-{file_safe(site)}.nii.gz")
        write_image(like_scan(corrected.scan, outputs[site]), written[-1])
    figure = comparison_figure(corrected, outputs, "The ICBM152 template, redrawn in the style of each site")
    write_bytes(folder / "demo.png", png_bytes(figure))
    return [*written, folder / "demo.png"]
