"""examples/tour.ipynb with its outputs, for the site. The repository keeps it without them."""

import os
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbconvert import MarkdownExporter

from murd._utils.checksums import sha256
from murd._utils.files import write_bytes

ROOT = Path(__file__).resolve().parents[1]
NOTEBOOK = ROOT / "examples" / "tour.ipynb"


def run_tour() -> nbformat.NotebookNode:
    """Run it offline, in this Python and with this checkout's murd. The result is kept for the site."""
    notebook = nbformat.read(NOTEBOOK, as_version=4)
    with tempfile.TemporaryDirectory() as scratch:
        settings = {"PYTHONPATH": str(ROOT), "TMPDIR": scratch, "HF_HUB_OFFLINE": "1", "HF_HOME": scratch}
        environment = os.environ | settings | {"JUPYTER_PREFER_ENV_PATH": "1", "MURD_REGISTRY": ""}
        environment.pop("PYTEST_CURRENT_TEST", None)  # or the kernel would not show what libraries print, as users see
        NotebookClient(notebook, timeout=None, record_timing=False).execute(env=environment, cwd=scratch)
    write_bytes(_last_run(), nbformat.writes(notebook).encode())
    return notebook


def tour_page() -> tuple[str, dict[str, bytes]]:
    """As Markdown, with its pictures by name. It takes minutes, so it is run again only when it or the zoo changed."""
    notebook = nbformat.read(_last_run(), as_version=4) if _last_run().exists() else run_tour()
    page, resources = MarkdownExporter().from_notebook_node(notebook, {"unique_key": NOTEBOOK.stem})
    return page, resources["outputs"]


def _last_run() -> Path:
    inputs = NOTEBOOK.read_bytes() + (ROOT / "zoo" / "registry.json").read_bytes()
    return ROOT / "build" / "tour" / f"{sha256(inputs)[:16]}.ipynb"
