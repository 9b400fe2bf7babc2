"""examples/tour.ipynb runs offline, and shows what its text speaks of."""

import json
from pathlib import Path

import pytest

NOTEBOOK = Path(__file__).resolve().parents[1] / "examples" / "tour.ipynb"


def test_the_notebook_is_kept_without_outputs():
    cells = json.loads(NOTEBOOK.read_text())["cells"]
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in cells)


@pytest.mark.slow
def test_the_notebook_runs_and_shows_its_pictures_and_tables():
    for package in ("ipykernel", "nbclient", "nbconvert"):
        pytest.importorskip(package)
    from tools.tour import run_tour

    cells = [cell for cell in run_tour().cells if cell.cell_type == "code"]
    results = [out.data for cell in cells for out in cell.outputs if out.output_type == "execute_result"]
    assert sum("image/png" in result for result in results) == 5
    zoo, model, style, report = (result["text/html"] for result in results if "text/html" in result)
    assert "t2w@2" in zoo and "siemens-3t" in model and "2 reference scans" in style
    assert "share" in report and "effect of age" in report
    printed = "".join(json.dumps(out) for cell in cells for out in cell.outputs if out.output_type != "execute_result")
    assert not [chatter for chatter in ("XNNPACK", "oneDNN", "ipywidgets") if chatter in printed]
