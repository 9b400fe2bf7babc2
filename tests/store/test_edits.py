"""A run that is repeated keeps what a user wrote into its model."""

import json

import pytest

import murd
from murd.inference.engine import write_harmonizer
from murd.store.folder import read_model
from murd.store.zoo import locate

EDITS = {"name": "lab", "version": 4, "licence": "CC-BY-SA-4.0", "authors": ["Ann"]}


def finish_run(folder, steps=10, name="tuned"):
    stored = read_model(locate("t1w@2"))
    stored.manifest["name"] = name
    stored.manifest["training"]["steps"] = steps
    stored.weights["sites/styles"] = stored.weights["sites/styles"] + steps / 1000
    write_harmonizer(stored, folder, replace=True)


def manifest_of(folder):
    return json.loads((folder / "model.json").read_text())


def edit(folder, **entries):
    (folder / "model.json").write_text(json.dumps(manifest_of(folder) | entries))


def test_edits_outlast_any_number_of_runs_while_the_record_and_the_card_follow(tmp_path):
    finish_run(tmp_path)
    sites = [site | {"scanner": "Ours"} for site in manifest_of(tmp_path)["sites"]]
    edit(tmp_path, **EDITS, sites=sites)
    for steps in (20, 30):
        finish_run(tmp_path, steps)
        manifest = manifest_of(tmp_path)
        assert {key: manifest[key] for key in EDITS} == EDITS and manifest["sites"] == sites
        assert manifest["training"]["steps"] == steps
        card = (tmp_path / "README.md").read_text()
        assert card.startswith("# lab, version 4") and f"{steps} steps" in card


def test_a_new_name_for_the_run_is_the_later_word(tmp_path):
    finish_run(tmp_path)
    edit(tmp_path, **EDITS)
    finish_run(tmp_path, name="second")
    assert (manifest_of(tmp_path)["name"], manifest_of(tmp_path)["licence"]) == ("second", "CC-BY-SA-4.0")


def test_an_edited_card_stays_with_a_warning_once_it_is_out_of_date(tmp_path):
    finish_run(tmp_path)
    (tmp_path / "README.md").write_text("Our own words.")
    finish_run(tmp_path)
    with pytest.warns(murd.MurdWarning, match="README.md was kept"):
        finish_run(tmp_path, steps=20)
    assert (tmp_path / "README.md").read_text() == "Our own words."


@pytest.mark.parametrize(("edits", "steps", "name"), [(EDITS, 10, "lab"), ({}, 20, "tuned")])
def test_a_model_of_an_earlier_release_keeps_its_edits_too_but_no_stale_card(tmp_path, edits, steps, name):
    finish_run(tmp_path)
    manifest = manifest_of(tmp_path) | edits
    del manifest["as_made"], manifest["site_order"]
    (tmp_path / "model.json").write_text(json.dumps(manifest))
    finish_run(tmp_path, steps)
    assert murd.load(tmp_path).name == name and f"{steps} steps" in (tmp_path / "README.md").read_text()


@pytest.mark.slow
def test_a_finished_fine_tune_that_is_run_again_keeps_its_name_licence_and_card(model, two_sites, tmp_path):
    model.finetune(two_sites, folder=tmp_path, steps=1, progress=False)
    edit(tmp_path / "model", **EDITS)
    (tmp_path / "model" / "README.md").write_text("Our own words.")
    assert model.finetune(two_sites, folder=tmp_path, steps=1, progress=False).name == "lab"
    assert manifest_of(tmp_path / "model")["licence"] == "CC-BY-SA-4.0"
    assert (tmp_path / "model" / "README.md").read_text() == "Our own words."
