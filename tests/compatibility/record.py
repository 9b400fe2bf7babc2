"""Record what a release offers and saves, from phantoms. Run it once per release, with that release installed.

PYTHONPATH=tests python tests/compatibility/record.py
"""

import csv
import json
import os
import shutil
import tempfile
from pathlib import Path
from unittest import mock

import fibres
import interface
import nibabel as nib
import numpy as np
import phantoms

import murd
from murd.cli.main import main
from murd.learning.structural.training import Cohort

SMALL = (30, 34, 26)  # so that the study's images take little room
SMALL_RUN = {"architecture": "anchored", "width": 8, "crop": 16, "batch": 2, "site_batch": 1, "decay": False}


def sample(image):
    return phantoms.voxels(image)[10:50:7, 10:56:7, 20].ravel().astype(float).round(2).tolist()


def sample_diffusion(image):
    return phantoms.voxels(image)[6:15:4, 7:18:5, 9].ravel().astype(float).round(2).tolist()


def record_models(model, scratch):
    """A style, and a model with the site `lab` and a signature that leads there from the site `old`."""
    style = model.style(reference=phantoms.soft_brain(1, scale=1000))
    style.save("style.json")
    table = phantoms.travelling_table(scratch)
    table.write_text(table.read_text().replace(",new,", ",lab,"))
    tuned = model.finetune(table, steps=20, name="lab")
    tuned.save("model")
    assert main(["zoo", "pack", "model", "--zoo", "zoo"]) == 0
    scan = phantoms.brain()
    first = murd.load("t1w@1").style("philips-3t")
    return {
        "style": sample(model.harmonize(scan, to=style)),
        "style-beside-version-1": sample(model.harmonize(scan, to=murd.blend([style, first]))),
        "model": sample(tuned.harmonize(scan, to="lab")),
        "model-beside-version-1": sample(tuned.harmonize(scan, source=first, to="lab")),
        "signature": sample(tuned.harmonize(phantoms.enhanced_brain(9), source="old", to="lab")),
    }


def record_run(scratch):
    """A checkpoint after two steps, and the losses that two more give."""
    scans = {"a": [phantoms.brain(0)], "b": [phantoms.soft_brain(1)]}
    with mock.patch.object(Cohort, "digest", autospec=True, side_effect=Cohort.digest) as digest:
        murd.train(scans, folder=scratch / "run", config=SMALL_RUN, steps=2)
    Path("run").mkdir()
    shutil.copy(scratch / "run/checkpoint.safetensors", "run")
    murd.train(scans, folder=scratch / "run", config=SMALL_RUN, steps=4)
    *_, last = csv.DictReader((scratch / "run/losses.csv").read_text().splitlines())
    return {
        "run": {
            "config": SMALL_RUN,
            "prepared": [scan.file.name for scan in digest.call_args.args[0].training],
            "losses": {name: float(last[name]) for name in ("travelling", "style", "validation_score")},
        }
    }


def record_combat():
    rng = np.random.default_rng(0)
    lines = ["id,site,age,sex,lh_a,lh_b,lh_c"]
    for n in range(24):
        age = rng.integers(20, 80)
        measures = 3 - 0.01 * age + 0.2 * (n % 3) + rng.normal(0, 0.1, 3)
        lines.append(f"p{n},{'abc'[n % 3]},{age},{'FM'[n % 2]}," + ",".join(f"{value:.3f}" for value in measures))
    Path("measures.csv").write_text("\n".join(lines) + "\n")
    murd.combat("measures.csv", "measures-harmonized.csv", keep=["age", "sex"]).save("combat.json")
    options = {"keep": ["sex"], "smooth": ["age"], "log": True}  # these need format 2
    murd.combat("measures.csv", "measures-smooth.csv", **options).save("combat-smooth.json")


def record_diffusion(scratch):
    table, outputs = fibres.cohort(scratch), {}
    for method, options in (("linear-rish", {}), ("combat", {}), ("sh-1layer", {"steps": 20})):
        fit = murd.dwi.fit(table, method=method, source="a", target="b", folder=scratch / method, workers=1, **options)
        fit.save(f"dwi-{method}")
        outputs[f"dwi-{method}"] = sample_diffusion(fit.apply(scratch / "a2.nii").image)
    # One scan and a coarse grid keep the cohort's folder small.
    header, *rows = table.read_text().splitlines()
    (scratch / "one.csv").write_text("\n".join([header, *(row for row in rows if row.startswith("a2.nii"))]))
    murd.dwi.load("dwi-linear-rish").apply_study(scratch / "one.csv", "dwi-cohort", grid=8, workers=1)
    return outputs


def record_study():
    for seed, make in enumerate((phantoms.brain, phantoms.soft_brain)):
        scan = make(seed, labels=phantoms.tissue_labels(seed, SMALL), scale=200)
        Path(f"scans/site-{seed}").mkdir(parents=True)
        nib.Nifti1Image(phantoms.voxels(scan).astype(np.uint8), scan.affine).to_filename(f"scans/site-{seed}/a.nii.gz")
    murd.harmonize_study("scans", "study", to="siemens-3t", source="site", workers=1)


def record_study_fit(scratch):
    """Only the saved fit of a study that keeps a covariate, and what it makes of a later scan."""
    lines = ["path,site,age"]
    for seed in range(8):
        site, make = ("a", phantoms.brain) if seed % 2 else ("b", phantoms.soft_brain)
        make(seed, labels=phantoms.tissue_labels(seed, SMALL)).to_filename(scratch / f"{seed}.nii")
        lines.append(f"{seed}.nii,{site},{30 + 5 * seed}")
    (scratch / "study.csv").write_text("\n".join(lines))
    murd.harmonize_study(scratch / "study.csv", scratch / "kept", keep=["age"], workers=1)
    shutil.copytree(scratch / "kept/styles", "study-fit/styles")
    phantoms.brain().to_filename(scratch / "later.nii")
    (scratch / "study.csv").write_text("\n".join([*lines, "later.nii,a,50"]))
    result = murd.harmonize_study(scratch / "study.csv", scratch / "kept", keep=["age"], workers=1)
    return {"study-fit": sample(nib.load(result.outputs[scratch / "later.nii"]))}


def record():
    folder = Path(__file__).resolve().parent / murd.__version__
    with tempfile.TemporaryDirectory() as scratch, tempfile.TemporaryDirectory(prefix="murd-") as saved:
        os.chdir(saved)
        scratch = Path(scratch)
        outputs = record_models(murd.load(), scratch) | record_run(scratch)
        outputs |= record_diffusion(scratch) | record_study_fit(scratch)
        record_combat()
        record_study()
        offered = {
            "python": interface.python_interface(),
            "commands": interface.command_line(),
            "sites": {name: murd.load(name).sites for name in ("t1w", "t2w", "t1w-oasis")},
        }
        Path("interface.json").write_text(json.dumps(offered, indent=1) + "\n")
        Path("outputs.json").write_text(json.dumps(outputs) + "\n")
        shutil.copytree(saved, folder)


if __name__ == "__main__":
    print(f"Recording murd {murd.__version__} from {murd.__file__}")
    record()
