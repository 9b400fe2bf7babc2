"""There is no GPU here, so TensorFlow's answers about one are made up."""

import os
from types import SimpleNamespace

import numpy as np
import phantoms
import pytest

import murd
from murd._utils.quiet import start_tensorflow
from murd.networks import devices
from murd.networks.backend import keras, tf
from murd.networks.precision import training_precision

GPU = SimpleNamespace(name="/physical_device:GPU:0")
GROWTH = "TF_FORCE_GPU_ALLOW_GROWTH"


@pytest.fixture
def gpus(monkeypatch):
    found = []
    monkeypatch.setattr(tf.config, "get_visible_devices", lambda kind: found)
    monkeypatch.setattr(tf.config.experimental, "get_device_details", lambda gpu: {"device_name": "Tesla T4"})
    return found


def test_the_device_is_named_and_so_is_a_gpu_that_tensorflow_cannot_use(gpus, monkeypatch):
    monkeypatch.setattr(devices.shutil, "which", lambda program: None)
    assert devices.training_devices() == "the CPU"
    monkeypatch.setattr(devices.shutil, "which", lambda program: f"/usr/bin/{program}")
    assert "extra gpu" in devices.training_devices()
    gpus.append(GPU)
    assert devices.training_devices() == "the GPU Tesla T4"


def test_a_gpu_does_not_get_the_processors_precision(gpus):
    gpus.append(GPU)
    assert training_precision() == "float32"


@pytest.mark.parametrize(("set_by_user", "growth"), [({}, "true"), ({GROWTH: "false"}, "false")])
def test_a_gpus_memory_is_taken_as_needed_unless_the_user_says_otherwise(monkeypatch, set_by_user, growth):
    monkeypatch.setattr(os, "environ", set_by_user.copy())
    start_tensorflow()
    assert os.environ[GROWTH] == growth


def test_a_programs_mixed_precision_changes_no_result_and_is_left_alone(monkeypatch):
    monkeypatch.setenv("MURD_RUNTIME", "keras")
    scan = phantoms.brain()
    usual = murd.load().harmonize(scan, to="siemens-3t")
    keras.mixed_precision.set_global_policy("mixed_float16")
    try:
        mixed = murd.load().harmonize(scan, to="siemens-3t")
        assert keras.mixed_precision.global_policy().name == "mixed_float16"
    finally:
        keras.mixed_precision.set_global_policy("float32")
    np.testing.assert_allclose(phantoms.voxels(mixed), phantoms.voxels(usual), atol=0.01)
