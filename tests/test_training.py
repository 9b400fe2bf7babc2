import csv
import json
import subprocess
import sys
from dataclasses import replace
from unittest.mock import Mock

import numpy as np
import phantoms
import pytest
import safetensors.numpy

import murd
from murd.harmonizer import pipeline_of
from murd.learning.descent import Descent
from murd.store.architectures import ARCHITECTURES

SMALL = {"crop": 24, "batch": 3, "site_batch": 2, "site_every": 2}
LOSSES = {"adversarial", "content", "style", "alignment", "diversity", "cycle", "identity"}
PARTS = ("content_encoder", "style_trunk", "style_encoder", "mapping", "generator", "discriminator")


def has_moved(state, part):
    names = [name.removeprefix("current/") for name in state if name.startswith(f"current/{part}/")]
    return any(not np.allclose(state[f"current/{name}"], state[f"average/{name}"], 1e-6, 1e-8) for name in names)


def read_log(folder):
    with open(folder / "losses.csv") as file:
        return list(csv.DictReader(file))


@pytest.mark.slow
def test_the_same_call_resumes_exactly_and_a_seed_repeats(two_sites, tmp_path):
    options = {"config": SMALL | {"decay": False, "site_every": 1}, "seed": 3}
    murd.train(two_sites, folder=tmp_path / "whole", steps=4, **options)
    murd.train(two_sites, folder=tmp_path / "parts", steps=2, **options)
    murd.train(two_sites, folder=tmp_path / "parts", steps=4, **options)
    whole, parts = (safetensors.numpy.load_file(tmp_path / n / "checkpoint.safetensors") for n in ("whole", "parts"))
    for name in whole:
        np.testing.assert_allclose(parts[name], whole[name], atol=1e-5, err_msg=name)


@pytest.mark.slow
def test_a_paper_run_of_an_earlier_release_resumes_in_its_own_design_saves_and_loads(tmp_path, monkeypatch):
    scans = {"a": [phantoms.brain(0)], "b": [phantoms.soft_brain(1)], "c": phantoms.brain(2, noise=0.05)}
    config = {"architecture": "paper", "width": 8, "crop": 32, "batch": 1, "weights": {"travelling": 1}}
    with monkeypatch.context() as earlier, pytest.raises(KeyboardInterrupt):
        earlier.setitem(ARCHITECTURES, "paper", replace(ARCHITECTURES["paper"], successor=None))
        earlier.setattr(Descent, "update", Mock(side_effect=KeyboardInterrupt))
        murd.train(scans, config=config, steps=2, folder=tmp_path)
    model = murd.train(scans, config=config, steps=2, folder=tmp_path)
    assert pipeline_of(model).manifest["architecture"]["name"] == "paper"
    assert all(np.isfinite(float(read_log(tmp_path)[-1][name])) for name in LOSSES | {"travelling"})
    state = safetensors.numpy.load_file(tmp_path / "checkpoint.safetensors")
    for part in PARTS:
        assert has_moved(state, part), part

    scan = phantoms.brain(labels=phantoms.tissue_labels(shape=(37, 42, 24)))
    with pytest.warns(murd.MurdWarning, match="did not keep the scan's edges"):  # two steps teach it no anatomy
        model.harmonize(scan, to="b", seed=1)

    def unchecked(pipeline):
        corrected = pipeline.inspect(scan)
        style = np.array(pipeline.style("b", seed=1).vector)
        return 1000 * pipeline.engine.redraw(corrected, pipeline.engine.measure(corrected), style)

    first, second = (unchecked(pipeline_of(one)) for one in (model, tmp_path / "model"))
    assert np.isfinite(first).all() and first.std() > 0
    np.testing.assert_allclose(first, second, atol=0.01)


@pytest.mark.parametrize(
    ("scans", "options", "message"),
    [
        ({}, {}, "site name"),
        ({"a": []}, {}, "'a' has no scans"),
        ({"a": ["nowhere.nii"]}, {}, "nowhere.nii does not exist"),
        ({"a": "x.nii"}, {"steps": 1, "minutes": 1}, "not both"),
        ({"a": "x.nii"}, {"steps": 0}, "steps must be"),
        ({"a": "x.nii"}, {"config": "huge"}, "compact, anchored, spectral, paper"),
        ({"a": "x.nii"}, {"config": {"bach": 2}}, "Unknown setting 'bach'"),
        ({"a": "x.nii"}, {"config": {"weights": {"cycle": "1"}}}, "cycle must be a number"),
    ],
)
def test_mistakes_are_refused(scans, options, message):
    with pytest.raises(murd.MurdError, match=message):
        murd.train(scans, **options)


def test_a_folder_that_holds_another_model_is_not_overwritten(model, two_sites, tmp_path):
    model.save(tmp_path / "model")
    with pytest.raises(murd.MurdError, match="not an empty folder"):
        murd.train(two_sites, folder=tmp_path, steps=1)


TWO_DEVICES = """
import json, sys, keras, numpy as np, tensorflow as tf, murd
from murd.learning import loop
tf.config.set_logical_device_configuration(
    tf.config.list_physical_devices("CPU")[0], [tf.config.LogicalDeviceConfiguration()] * 2
)
table, folder, config, policy, kernel = sys.argv[1:]
keras.mixed_precision.set_global_policy(policy)
fit = loop.fit

def checked_fit(task, *arguments, **options):
    first, second = task.batch(0)
    assert not np.array_equal(first["input"], second["input"])
    run = fit(task, *arguments, **options)
    here, there = (copy.numpy() for copy in task.variables[kernel].value.values)
    assert here.any() and np.array_equal(here, there)
    return run

loop.fit = checked_fit
with tf.distribute.MirroredStrategy(["CPU:0", "CPU:1"]).scope():
    murd.train(table, folder=folder, steps=3, config=json.loads(config))
"""
TINY = {"crop": 16, "batch": 2, "site_every": 1}


def train_on_two_devices(table, folder, config, policy, kernel):
    """`kernel` starts at zero, and must have moved alike on both. Gives what was printed."""
    command = [sys.executable, "-c", TWO_DEVICES, table, folder, json.dumps(config), policy, kernel]
    printed = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    assert np.isfinite(phantoms.voxels(murd.load(folder).harmonize(phantoms.brain(), to="1.5"))).all()
    return printed


@pytest.mark.slow
def test_training_on_two_devices_gives_each_its_own_batch_and_keeps_them_in_step(two_sites, tmp_path):
    assert "on CPU:0, CPU:1." in train_on_two_devices(two_sites, tmp_path, TINY, "float32", "generator/residual/kernel")


@pytest.mark.slow
def test_paper_trains_every_module_on_two_devices_in_float16(two_sites, tmp_path):
    config = TINY | {"architecture": "paper", "width": 8}
    train_on_two_devices(two_sites, tmp_path, config, "mixed_float16", "to_voxels/change/kernel")
    assert pipeline_of(tmp_path).manifest["architecture"]["name"] == "paper-2"
    assert all(np.isfinite(float(read_log(tmp_path)[-1][name])) for name in LOSSES)
    state = safetensors.numpy.load_file(tmp_path / "checkpoint.safetensors")
    for part in PARTS:
        assert has_moved(state, part), part
