"""MkDocs hooks that add the pages from outside docs/ to the site.

Links are written so that they work in the repository, and are translated here to the site's layout.
"""

import posixpath
import re
import sys
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).resolve().parents[1]
TOUR = "tour.md"
# From the path in the repository to that in the site. A browser shows .txt, but would download a file without a suffix.
OUTSIDE = {
    "README.md": "index.md",
    **{name: name for name in ("CONTRIBUTING.md", "CHANGELOG.md", "CITATION.cff")},
    **{name: f"{name}.txt" for name in ("LICENSE", "LICENSE-WEIGHTS", "NOTICE")},
    **{f"model_cards/{card.name}": f"model_cards/{card.name}" for card in (ROOT / "model_cards").glob("*.md")},
}
_IN_SITE = OUTSIDE | {"examples/tour.ipynb": TOUR}
_ORIGINS = {in_site: in_repository for in_repository, in_site in _IN_SITE.items()}
_RELATIVE_LINK = re.compile(r"(?<=\]\()[^)#:\s]+(?=[)#])")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    sys.path.append(str(ROOT))  # only now, since MkDocs restores the path after it has loaded this file
    from tools.tour import NOTEBOOK, tour_page

    for in_repository, in_site in OUTSIDE.items():
        files.append(File.generated(config, in_site, abs_src_path=str(ROOT / in_repository)))
    page, pictures = tour_page()
    page += f"\n\nThis page is the notebook `examples/{NOTEBOOK.name}`.\n"
    files.append(File.generated(config, TOUR, content=page))
    for name, content in pictures.items():
        files.append(File.generated(config, f"examples/{name}", content=content))  # where its links lead
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    here = page.file.src_uri
    origin = _ORIGINS.get(here, f"docs/{here}")

    def translate(link: re.Match) -> str:
        target = posixpath.normpath(posixpath.join(posixpath.dirname(origin), link[0]))
        return posixpath.relpath(_IN_SITE.get(target, target.removeprefix("docs/")), posixpath.dirname(here) or ".")

    return _RELATIVE_LINK.sub(translate, markdown)
