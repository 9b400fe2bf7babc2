"""The files that the guides and the docstrings' examples take for granted, and running those examples."""

import json
import re
import shutil
from pathlib import Path

import fibres
import numpy as np
import phantoms

DOCS = Path(__file__).resolve().parents[1] / "docs"
GENERATED = ("api.md", "cli.md")  # test_reference.py runs their examples
PAGES = [page for page in sorted(DOCS.glob("*.md")) if page.name not in GENERATED]
GUIDES = [page for page in PAGES if re.search("```(sh|python)", page.read_text())]
TUTORIAL = DOCS / "tutorial.md"  # it makes its own files, and test_tutorial.py runs it
AUGMENT = DOCS / "augment.md"  # it needs PyTorch, and test_data_loaders.py runs it


def furnish(model):
    """Fill the current folder. `EXAMPLE_FILES` in tools/reference.py tells readers what is there."""
    lines = ["path,site"]
    for seed, site in enumerate(["site-a", "site-a", "site-b", "site-b"]):
        Path(site).mkdir(exist_ok=True)
        (phantoms.brain if site == "site-a" else phantoms.soft_brain)(seed).to_filename(f"{site}/{seed}.nii.gz")
        lines.append(f"{site}/{seed}.nii.gz,{site}")
    Path("scans.csv").write_text("\n".join(lines))
    shutil.copy("site-a/0.nii.gz", "scan.nii.gz")
    shutil.copy("site-b/2.nii.gz", "other.nii.gz")
    fibres.cohort(Path())
    numbers = np.random.default_rng(0).uniform([20, 2, 2], [80, 3, 3], (12, 3)).round(2)
    rows = [f"site-{'ab'[n % 2]},{a},{'FM'[n // 6]},control,{b},{c}" for n, (a, b, c) in enumerate(numbers)]
    Path("measures.csv").write_text("\n".join(["site,age,sex,group,lh_a,lh_b", *rows]))
    model.save("lab-model")
    manifest = Path("lab-model/model.json")
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"name": "lab", "version": 1}))


def with_short_training(code):
    return re.sub(r"minutes([ =])\d+", r"steps\g<1>2", code)
