"""Configuration files as people and their scripts write them."""

import pytest

from murd import MurdError
from murd.dwi.learned.settings import Settings, read_settings
from murd.learning.structural.config import read_config


def test_whole_numbers_with_a_point_and_names_in_any_case_are_read(tmp_path, monkeypatch):
    monkeypatch.setenv("STUDY", str(tmp_path))
    (tmp_path / "config.json").write_text('{"architecture": " Anchored ", "batch": 12.0, "voxel_mm": 2.0}')
    config = read_config("$STUDY/config.json")
    assert repr((config.architecture, config.batch, config.voxel_mm)) == "('anchored', 12, 2.0)"
    preset = Settings(architecture="compact", width=8, patch=8, batch=4, learning_rate=0.01, plane="coronal")
    settings = read_settings({"plane": "Axial", "width": 16.0}, [preset])
    assert repr((settings.plane, settings.width)) == "('axial', 16)"


@pytest.mark.parametrize(
    ("text", "cause"),
    [('// mine\n{"batch": 4}', "no comments"), ('{"batch": 4,}', "no last comma"), ('{"batch": 4.5}', "whole number")],
)
def test_a_refusal_names_the_file_and_the_cause(tmp_path, text, cause):
    (tmp_path / "config.json").write_text(text)
    with pytest.raises(MurdError, match=f"config.json.*{cause}"):
        read_config(tmp_path / "config.json")
