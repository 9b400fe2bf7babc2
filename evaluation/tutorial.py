"""Follow docs/tutorial.md, and remake its pictures and its table. It needs Chromium on the PATH.

python -m evaluation.tutorial
"""

import contextlib
import io
import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

from PIL import Image, ImageOps

from evaluation.guides import run_guide
from evaluation.shared import ROOT, RUNS, publish_table
from murd._utils.files import write_bytes

PAGE = "docs/tutorial.md"
# Each picture's page, and how the headings of its sections start. The empty one is the top of the page.
PICTURES = {
    "qc-shares": ("harmonized/qc.html", ("", "Tissue shares")),
    "qc-doubtful": ("harmonized/qc.html", ("Doubtful",)),
    "evaluation": ("evaluation/report.html", ("", "How much of the variance")),
}
WINDOW = (1000, 2600)  # in pixels; taller than any picture, which is then trimmed
BORDER = 16
COLOURS = 128  # keeps a picture small


def excerpt(page: Path, headings: tuple[str, ...], work: Path) -> str:
    """Some sections of a page, with paths as short as the tutorial gives them."""
    head, body = page.read_text().replace(f"{work}{os.sep}", "").split("<body>")
    top, *sections = re.split("(?=<h2)", body)
    chosen = []
    for heading in headings:
        found = [section for section in sections if re.match(f"<h2[^>]*>{heading}", section)] if heading else [top]
        if not found:
            raise SystemExit(f"{page} has no section {heading!r}.")
        chosen += found
    return f"{head}<body>{''.join(chosen)}"


def photograph(page: Path, browser: str) -> bytes:
    with tempfile.TemporaryDirectory() as scratch:
        shot = Path(scratch, "shot.png")
        flags = ["--headless", "--disable-gpu", "--hide-scrollbars", "--no-first-run", "--disable-sync"]
        flags += ["--disable-background-networking", "--disable-component-update", f"--user-data-dir={scratch}"]
        if hasattr(os, "geteuid") and os.geteuid() == 0:
            flags.append("--no-sandbox")  # Chromium does not start as root otherwise
        size = "--window-size={},{}".format(*WINDOW)
        subprocess.run([browser, *flags, size, f"--screenshot={shot}", page.as_uri()], check=True, capture_output=True)
        picture = Image.open(shot).convert("RGB")
    picture = ImageOps.expand(picture.crop(ImageOps.invert(picture).getbbox()), BORDER, "white")
    stream = io.BytesIO()
    picture.quantize(COLOURS, Image.Quantize.FASTOCTREE).save(stream, "PNG", optimize=True)
    return stream.getvalue()


def main() -> None:
    if not (browser := shutil.which("chromium") or shutil.which("chromium-browser")):
        raise SystemExit("The pictures need Chromium. Install it, and put it on the PATH.")
    work = RUNS / "tutorial"
    # The evaluation's cache stays, since it is keyed by the images themselves.
    for folder in ("bids", "harmonized"):
        shutil.rmtree(work / folder, ignore_errors=True)
    work.mkdir(parents=True, exist_ok=True)
    with contextlib.chdir(work):
        slopes = run_guide((ROOT / PAGE).read_text())["slopes"]
    rows = [(when.capitalize(), f"{10 * fit.slope:+.2f}", f"{fit.pvalue:.2g}") for when, fit in slopes.items()]
    publish_table(PAGE, "slopes", [("Harmonization", "Fluid gained in ten years, % of the brain", "p"), *rows], ["t1w"])
    for name, (page, headings) in PICTURES.items():
        part = (work / page).with_name("excerpt.html")  # beside the page, whose thumbnails have relative paths
        part.write_text(excerpt(work / page, headings, work))
        write_bytes(ROOT / "docs" / "pictures" / f"{name}.png", photograph(part, browser))


if __name__ == "__main__":
    main()
