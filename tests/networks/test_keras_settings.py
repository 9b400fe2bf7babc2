"""Keras may be set up for other work than murd's."""

import json
import os
import subprocess
import sys

import nibabel as nib
import numpy as np
import pytest

import murd
from murd.networks import keras_settings
from murd.networks.backend import keras


@pytest.fixture
def in_a_program(monkeypatch):
    monkeypatch.setattr(keras_settings, "owns_process", lambda: False)
    monkeypatch.setenv("MURD_RUNTIME", "keras")


@pytest.mark.parametrize(
    ("name", "value"), [("image_data_format", "channels_first"), ("floatx", "float16"), ("floatx", "float64")]
)
def test_a_programs_own_setting_is_named_and_left_alone(in_a_program, name, value):
    read, write = getattr(keras.config, name), getattr(keras.config, f"set_{name}")
    usual = read()
    write(value)
    try:
        with pytest.raises(murd.MurdError, match=f"{name} to be {usual}, but it is {value}"):
            murd.load("t1w")
        assert read() == value
    finally:
        write(usual)


def test_another_backend_is_named_whether_or_not_keras_is_imported(in_a_program, monkeypatch):
    monkeypatch.setattr(keras.config, "backend", lambda: "torch")
    with pytest.raises(murd.MurdError, match="backend is torch. Set KERAS_BACKEND=tensorflow"):
        keras_settings.choose_backend()
    monkeypatch.delitem(sys.modules, "keras")
    monkeypatch.setenv("KERAS_BACKEND", "jax")
    with pytest.raises(murd.MurdError, match="backend is jax"):
        keras_settings.choose_backend()


@pytest.mark.slow
def test_the_command_works_whatever_the_settings(model, scan_file, tmp_path):
    settings = {"backend": "torch", "image_data_format": "channels_first", "floatx": "float16"}
    (tmp_path / "keras.json").write_text(json.dumps(settings))
    environment = os.environ | {"KERAS_BACKEND": "jax", "KERAS_HOME": str(tmp_path), "MURD_RUNTIME": "keras"}
    command = [sys.executable, "-m", "murd", "harmonize", scan_file, tmp_path / "out.nii", "--to", "siemens-3t"]
    subprocess.run(command, env=environment, check=True)
    expected = model.harmonize(scan_file, to="siemens-3t")
    np.testing.assert_allclose(nib.load(tmp_path / "out.nii").dataobj, expected.dataobj, atol=1)
