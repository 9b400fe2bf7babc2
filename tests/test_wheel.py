import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import phantoms
import pytest

ROOT = Path(__file__).resolve().parents[1]


@pytest.mark.slow
def test_the_wheel_is_small_licensed_and_works_outside_the_checkout(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT, source, ignore=shutil.ignore_patterns(".*", "runs", "build", "dist", "*.egg-info", "venv"))
    subprocess.run([sys.executable, "-m", "build", "--no-isolation", source], check=True, capture_output=True)
    (wheel,) = (source / "dist").glob("*.whl")
    assert wheel.stat().st_size <= 12_000_000
    zipfile.ZipFile(wheel).extractall(site)
    (info,) = site.glob("*.dist-info")
    assert {path.name for path in site.iterdir()} == {"murd", info.name}
    assert "License-Expression: Apache-2.0 AND CC-BY-SA-3.0" in (info / "METADATA").read_text()
    assert (info / "licenses" / "NOTICE").exists() and (site / "murd" / "py.typed").exists()
    assert (site / "murd" / "data" / "icbm152_t1.nii.gz").exists()

    def run(*words):
        environment = os.environ | {"PYTHONPATH": str(site)}
        return subprocess.check_output([sys.executable, *words], cwd=tmp_path, env=environment, text=True)

    assert Path(run("-c", "import murd; print(murd.__file__)").strip()).is_relative_to(site)
    assert {path.relative_to(ROOT) for path in (ROOT / "murd").rglob("*.html")} == {
        path.relative_to(site) for path in site.rglob("*.html")
    }
    phantoms.head().to_filename(tmp_path / "head.nii")
    run("-m", "murd", "harmonize", "head.nii", "out.nii", "--to", "siemens-3t")
    run("-m", "murd", "demo")
    assert (tmp_path / "out.nii").exists() and (tmp_path / "murd-demo" / "demo.png").exists()
