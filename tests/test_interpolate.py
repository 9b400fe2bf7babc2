import numpy as np
import phantoms
import pytest

import murd

LABELS = phantoms.tissue_labels()


def test_the_ends_are_plain_harmonization_and_contrast_moves_one_way(any_model, scan_file, inspections):
    guide = phantoms.soft_brain(1)
    images = any_model.interpolate(scan_file, "siemens-3t", guide, steps=4)
    assert len(images) == 4 and inspections.count(str(scan_file)) == 1
    np.testing.assert_array_equal(images[0].dataobj, any_model.harmonize(scan_file, to="siemens-3t").dataobj)
    np.testing.assert_array_equal(images[-1].dataobj, any_model.harmonize(scan_file, reference=guide).dataobj)
    assert np.all(np.diff([phantoms.grey_to_white(image, LABELS) for image in images]) > 0)


def test_the_scan_itself_as_an_end_is_not_inspected_again(model, scan_file, inspections):
    first, _ = model.interpolate(scan_file, str(scan_file), model.style("philips-1.5t"), steps=2)
    assert len(inspections) == 1
    np.testing.assert_array_equal(first.dataobj, model.harmonize(scan_file, reference=scan_file).dataobj)


def test_a_saved_style_of_an_earlier_version_gives_what_it_gave(model, scan_file, tmp_path):
    first = murd.load("t1w@1")
    first.style("philips-3t").save(saved := tmp_path / "style.json")
    image, _ = model.interpolate(scan_file, saved, "siemens-3t", steps=2)
    np.testing.assert_array_equal(image.dataobj, first.harmonize(scan_file, to="philips-3t").dataobj)


@pytest.mark.parametrize(
    ("end", "steps", "message"),
    [("ge", 3, "Unknown site or file 'ge'"), (None, 3, "Unknown site or file"), ("siemens-3t", 1, "steps must be")],
)
def test_a_mistake_is_named_before_the_scan_is_read(model, end, steps, message):
    with pytest.raises(murd.MurdError, match=message):
        model.interpolate("missing.nii", "philips-3t", end, steps)


def test_names_in_place_of_styles_are_sent_to_model_style():
    with pytest.raises(murd.MurdError, match=r"'philips-3t' is not a style. Make one with model.style\("):
        murd.interpolate("philips-3t", "siemens-3t", 0.5)
