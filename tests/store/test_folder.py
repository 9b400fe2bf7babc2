import hashlib
import json
import shutil
import zipfile

import numpy as np
import phantoms
import pytest
import safetensors.numpy

import murd
from murd.harmonizer import pipeline_of
from murd.inference.inspection import mask_network
from murd.store.folder import read_model
from murd.store.zoo import locate

KERNEL = "generator/residual/kernel"


@pytest.fixture
def folder(model, tmp_path):
    model.save(tmp_path / "model")
    return tmp_path / "model"


def edit_manifest(folder, edit):
    manifest = json.loads((folder / "model.json").read_text())
    edit(manifest)
    (folder / "model.json").write_text(json.dumps(manifest))


def edit_weights(folder, edit):
    """Change the tensors, and their checksum with them."""
    path = folder / "weights.safetensors"
    weights = safetensors.numpy.load_file(path)
    edit(weights)
    safetensors.numpy.save_file(weights, path)
    edit_manifest(folder, lambda m: m["files"].update({path.name: hashlib.sha256(path.read_bytes()).hexdigest()}))


def result(model):
    return phantoms.voxels(model.harmonize(phantoms.brain(), to="philips-1.5t"))


def test_a_saved_model_gives_the_same_image(model, folder):
    np.testing.assert_array_equal(result(murd.load(folder)), result(model))


def test_a_zip_holds_the_model_with_its_edited_card(model, folder, tmp_path):
    (folder / "README.md").write_text("Our own words.")
    murd.load(folder).save(file := tmp_path / "lab.ZIP")
    with zipfile.ZipFile(file) as archive:
        assert archive.read("README.md") == b"Our own words."
    np.testing.assert_array_equal(result(murd.load(file)), result(model))
    with pytest.raises(murd.MurdError, match="lab.ZIP: it exists"):
        model.save(file)


def test_a_card_that_nobody_edited_follows_the_manifest(folder, tmp_path):
    edit_manifest(folder, lambda manifest: manifest.update(name="renamed"))
    murd.load(folder).save(tmp_path / "copy")
    assert (tmp_path / "copy" / "README.md").read_text().startswith("# renamed")


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda sites: sites[::-1], "were moved.*in the order philips-1.5t, philips-3t, siemens-3t"),
        (lambda sites: [site["name"] for site in sites], "must be a list of entries"),
        (lambda sites: "philips-3t", "must be a list of entries"),
        (lambda sites: [sites[0], *sites[:-1]], "'philips-1.5t' twice"),
    ],
)
@pytest.mark.parametrize("released", [None, "t1w@1", "t1w@2"])
def test_a_damaged_list_of_sites_is_an_error_for_every_command(run, folder, tmp_path, released, edit, message):
    if released:
        folder = shutil.copytree(locate(released), tmp_path / "released")
    else:  # as a model that was trained from scratch
        edit_manifest(folder, lambda manifest: manifest.update(style_space="new"))
    edit_manifest(folder, lambda manifest: manifest.update(sites=edit(manifest["sites"])))
    with pytest.raises(murd.MurdError, match=message):
        murd.load(folder)
    for command in (["verify"], ["show"], ["pack", "--zoo", tmp_path / "zoo"]):
        assert run("zoo", *command, folder)[0] == 2


def test_a_site_may_be_renamed(model, folder):
    edit_manifest(folder, lambda manifest: manifest["sites"][0].update(name="zurich"))
    assert murd.load(folder).style("zurich").vector == model.style("philips-1.5t").vector


def test_saving_never_replaces_anything(model, folder):
    with pytest.raises(murd.MurdError, match="not an empty folder"):
        model.save(folder)


@pytest.mark.parametrize("name", ["t3w", "t1w@99"])
def test_an_unknown_model_lists_the_known_ones(name):
    with pytest.raises(murd.MurdError, match=f"Unknown model '{name}'.*t1w@1"):
        murd.load(name)


def test_the_mask_network_is_no_harmonizer():
    with pytest.raises(murd.MurdError, match="cannot harmonize"):
        murd.load("brain-mask")


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda f: (f / "model.json").unlink(), "has no model.json"),
        (lambda f: (f / "model.json").write_text("{"), "model.json as JSON"),
        (lambda f: (f / "weights.safetensors").unlink(), "Cannot read the weights .*weights.safetensors"),
        (lambda f: (f / "weights.safetensors").write_bytes(b"cut"), "weights.safetensors does not match its checksum"),
        (lambda f: edit_weights(f, lambda w: w.pop(KERNEL)), f"lacks tensor {KERNEL}"),
        (lambda f: edit_weights(f, lambda w: w.update({KERNEL: np.zeros(3, "f")})), f"{KERNEL} has shape"),
        (lambda f: edit_weights(f, lambda w: w.update(extra=np.zeros(3, "f"))), "unexpected tensor extra"),
        (lambda f: edit_manifest(f, lambda m: m["architecture"].update(width=8)), "has shape"),
        (lambda f: edit_manifest(f, lambda m: m["sites"].pop()), "one row per site"),
        (lambda f: edit_manifest(f, lambda m: m.pop("input")), "damaged"),
        (lambda f: edit_manifest(f, lambda m: m.update(training="long")), "'training' is missing or malformed"),
        (lambda f: edit_manifest(f, lambda m: m.update(parent="t1w")), "parent must have a name"),
        (lambda f: edit_manifest(f, lambda m: m.pop("pipeline")), "pipeline's version"),
        (lambda f: edit_manifest(f, lambda m: m["pipeline"].update(mask="brain-mask")), "name@version"),
        (lambda f: edit_manifest(f, lambda m: m["pipeline"].update(version=99)), "needs pipeline 99.*Upgrade"),
        (lambda f: edit_manifest(f, lambda m: m.update(format_version=99)), "format version 99.*Upgrade"),
        (lambda f: edit_manifest(f, lambda m: m["files"].update({"../x.tflite": ""})), "outside its folder"),
    ],
)
def test_damage_is_an_error_never_a_random_weight(folder, damage, message):
    damage(folder)
    with pytest.raises(murd.MurdError, match=message):
        murd.load(folder)


def test_a_graph_that_no_longer_matches_its_weights_is_not_used(model, folder):
    edit_weights(folder, lambda weights: weights.update({KERNEL: 0 * weights[KERNEL]}))
    assert np.abs(result(murd.load(folder)) - result(model)).max() > 5


def test_a_damaged_graph_is_not_used(folder):
    (folder / "translate.tflite").write_bytes(b"cut")
    assert read_model(folder).graphs == {}


def test_a_model_runs_the_mask_network_that_it_names_and_never_the_newest(tmp_path, monkeypatch):
    murd.load("t1w@1").save(folder := tmp_path / "first")
    asked = []

    def first_version(model):
        asked.append(model)
        return locate("brain-mask@1")

    monkeypatch.setattr(mask_network, "locate", first_version)
    edit_manifest(folder, lambda manifest: manifest["pipeline"].update(mask="brain-mask@7"))
    pipeline_of(folder).preprocess(phantoms.head())
    assert asked == ["brain-mask@7"]
    assert read_model(locate("t1w@1")).manifest["pipeline"] == {"version": 1, "mask": "brain-mask@1"}


def test_a_predecessor_is_a_name_with_its_version_and_never_an_address(folder):
    edit_manifest(folder, lambda manifest: manifest["predecessor"].update(model="elsewhere/model.zip"))
    with pytest.raises(murd.MurdError, match="predecessor as name@version"):
        murd.load(folder)


def test_a_model_that_names_another_tissue_network_is_refused(folder):
    edit_manifest(folder, lambda manifest: manifest["pipeline"].update(mask="tissues@7"))
    with pytest.raises(murd.MurdError, match="needs tissues@7.*Upgrade"):
        murd.load(folder)
