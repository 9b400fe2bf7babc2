"""The registry, weights, cards and published figures stay in step, and a published model's output never changes.

For a new model or version, write its pinned output with: MURD_PIN=1 pytest tests/store/test_zoo.py
"""

import json
import os
import re
from pathlib import Path

import numpy as np
import phantoms
import pytest

import murd
from murd.imaging.read import read_scan
from murd.imaging.tissues import Tissue
from murd.inference.inspection.mask_network import find_brain
from murd.inference.inspection.tissue_network import find_tissues
from murd.store.folder import read_model, verify_files
from murd.store.registry import own_registry
from murd.store.zoo import locate

ROOT = Path(__file__).resolve().parents[2]
LISTINGS = own_registry().listings
each_model = pytest.mark.parametrize("listing", LISTINGS, ids=lambda listing: listing.label)


def test_every_folder_and_card_is_in_the_registry():
    folders = {path.parent.relative_to(ROOT / "zoo").as_posix() for path in (ROOT / "zoo").rglob("model.json")}
    assert folders == {listing.location for listing in LISTINGS}
    assert {path.stem for path in (ROOT / "model_cards").glob("*.md")} == {listing.name for listing in LISTINGS}
    assert not any(listing.bundled and "-NC" in listing.licence for listing in LISTINGS)


@each_model
def test_files_manifest_and_card_agree(listing):
    verify_files(locate(listing.label))
    stored = read_model(locate(listing.label))
    manifest, card = stored.manifest, (ROOT / "model_cards" / f"{listing.name}.md").read_text()
    assert stored.graphs
    assert (manifest["name"], manifest["version"], manifest["licence"]) == (
        listing.name,
        listing.version,
        listing.licence,
    )
    sites = [site["name"] for site in manifest.get("sites", ())]
    for fact in (
        listing.label,
        listing.licence,
        "not a medical device",
        f"{manifest['training']['steps']:,} steps",
        *sites,
    ):
        assert fact in card
    if parent := manifest["parent"]:
        assert parent["digest"] == read_model(locate(f"{parent['name']}@{parent['version']}")).digest()


def test_every_published_table_comes_from_the_shipped_weights():
    pages = [*(ROOT / "docs").glob("*.md"), *(ROOT / "model_cards").glob("*.md")]
    stamps = [
        s
        for page in pages
        for line in re.findall("<!-- table .*", page.read_text())
        for s in re.findall(r"(\S+)=(\w+)", line)
    ]
    assert {name.partition("@")[0] for name, _ in stamps} == {listing.name for listing in LISTINGS}
    for name, stamp in stamps:
        assert read_model(locate(name)).digest().startswith(stamp), f"{name} changed; run evaluation/ again"


def outputs_on_a_phantom(listing):
    """Sampled voxels, with white matter at 1."""
    if listing.kind == "brain-mask":
        view = np.pad(phantoms.voxels(phantoms.brain(scale=1)), ((20, 20), (32, 32), (40, 40)))
        return {"logits": find_brain(view, listing.label)[20:76:9, 32:96:9, 64] / 10}
    if listing.kind == "tissues":
        found = find_tissues(read_scan(phantoms.head()), listing.label)
        return {"millilitres": np.array([found.millilitres(tissue) for tissue in list(Tissue)[1:]]) / 1000}
    model = murd.load(listing.label)
    if listing.name == "flair":  # it is known only by a human brain's tissues
        results = {site: phantoms.voxels(model.harmonize(phantoms.flair_brain(), to=site)) for site in model.sites}
        return {site: result[20:110:15, 20:130:15, 55] / 1000 for site, result in results.items()}
    make = phantoms.t2_brain if listing.name == "t2w" else phantoms.brain
    scan = make(affine=np.diag([1.0, 1.2, 4.0 if listing.name == "t2w" else 0.9, 1.0]))
    targets = {site: model.style(site) for site in model.sites} | {"seed": model.style(model.sites[0], seed=1)}
    targets["reference"] = model.style(reference=make(1, blur=0.9, scale=1000))
    return {
        name: phantoms.voxels(model.harmonize(scan, to=t))[10:50:7, 10:56:7, 20] / 1000 for name, t in targets.items()
    }


@each_model
def test_the_output_on_a_phantom_is_pinned(listing):
    file, outputs = Path(__file__).with_name("pinned") / f"{listing.label}.json", outputs_on_a_phantom(listing)
    if os.environ.get("MURD_PIN") and not file.exists():
        file.write_text(
            json.dumps({name: np.round(v.ravel().tolist(), 4).tolist() for name, v in outputs.items()}) + "\n"
        )
    pinned = json.loads(file.read_text())
    assert pinned.keys() == outputs.keys()
    for name, values in outputs.items():
        np.testing.assert_allclose(values.ravel(), pinned[name], atol=2e-3, err_msg=name)


HEADS = json.loads((Path(__file__).with_name("pinned") / "heads.json").read_text())


@pytest.mark.parametrize("case", HEADS)
def test_the_output_on_a_whole_head_is_pinned(case, request):
    """A head also goes through the mask network, which a stripped phantom never meets."""
    label, name = case.split()
    if name == "simulated":
        head = phantoms.head()
    else:
        head = next(row.path for row in request.getfixturevalue("real_scans") if row.path.match(name))
    model = murd.load(label)
    result = phantoms.voxels(model.harmonize(head, to=model.sites[-1])) / 1000
    sample = result[tuple(slice(size // 12, None, size // 6) for size in result.shape)]
    np.testing.assert_allclose(sample.ravel(), HEADS[case], atol=2e-3)
