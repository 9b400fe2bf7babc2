import json
from dataclasses import replace

import numpy as np
import phantoms
import pytest

import murd

A, B = murd.Style("a", (0.0, 4.0), 1000.0, "m@1", "space"), murd.Style("b", (8.0, 0.0), 200.0, "m@1", "space")


def test_interpolation_and_blending_are_weighted_means():
    assert murd.interpolate(A, B, 0.25).vector == (2, 3)
    assert murd.blend([A, B, B], weights=[2, 1, 1]).white_matter == 600


def test_a_saved_style_gives_the_same_image(model, tmp_path):
    style = model.style(reference=phantoms.soft_brain(1))
    style.save(tmp_path / "mine.json")
    assert murd.Style.load(tmp_path / "mine.json") == style
    results = [model.harmonize(phantoms.brain(), to=target).dataobj for target in (style, tmp_path / "mine.json")]
    np.testing.assert_array_equal(*results)


def test_styles_of_other_models_are_refused(model):
    with pytest.raises(murd.MurdError, match="belongs to another model"):
        model.harmonize(phantoms.brain(), to=A)
    with pytest.raises(murd.MurdError, match="cannot be mixed"):
        murd.blend([A, replace(B, space="other")])


@pytest.mark.parametrize("weights", [[1], [0, 0], [2, -1]])
def test_bad_weights_are_refused(weights):
    with pytest.raises(murd.MurdError, match="weight"):
        murd.blend([A, B], weights=weights)


@pytest.mark.parametrize(("change", "message"), [({"format_version": 99}, "Upgrade"), ({"vector": None}, "damaged")])
def test_a_newer_or_damaged_style_file_is_refused(tmp_path, change, message):
    A.save(path := tmp_path / "a.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(murd.MurdError, match=f"a.json.*{message}"):
        murd.Style.load(path)
