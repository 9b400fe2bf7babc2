import csv
import json

import numpy as np
import phantoms
import pytest
from scipy import ndimage

import murd
from murd.cli.main import main


@pytest.fixture(scope="module")
def folder(two_sites, tmp_path_factory):
    folder = tmp_path_factory.mktemp("tuned")
    assert main(["finetune", str(two_sites), str(folder), "--steps", "60", "--name", "<i>mine</i>"]) == 0
    return folder / "model"


@pytest.mark.slow
def test_new_sites_follow_the_old_and_are_matched(model, folder):
    tuned, labels = murd.load(folder), phantoms.tissue_labels(20)
    assert tuned.sites == (*model.sites, "007", "1.5")
    result = tuned.harmonize(phantoms.brain(20), to="1.5")
    assert phantoms.grey_to_white(result, labels) == pytest.approx(0.79, abs=0.04)


@pytest.mark.slow
def test_the_weights_learn_what_the_parent_did_not_know(folder):
    """The parent can match the new sites' contrast too, so that alone does not show any learning."""
    with open(folder.parent / "losses.csv") as file:
        scores = [float(row["validation_score"]) for row in csv.DictReader(file) if row["validation_score"]]
    chosen = json.loads((folder / "model.json").read_text())["training"]["validation"]["score"]
    # Both are on people left out. The first comes early in the warm-up, so it stands for the parent.
    assert chosen < 0.999 * scores[0]


@pytest.mark.slow
def test_old_sites_and_the_parents_styles_stay_put_although_the_weights_moved(model, folder):
    tuned, scan = murd.load(folder), phantoms.brain(20)
    for site in model.sites:
        before, after = (phantoms.voxels(m.harmonize(scan, to=model.style(site))) for m in (model, tuned))
        assert 0 < np.abs(after - before)[before > 0].mean() < 5
        assert tuned.style(site, seed=1).vector == pytest.approx(model.style(site, seed=1).vector, abs=1e-5)


@pytest.mark.slow
def test_the_parent_is_recorded_and_the_card_keeps_text_as_text(folder):
    assert json.loads((folder / "model.json").read_text())["parent"]["name"] == "t1w"
    card = (folder / "README.md").read_text()
    assert "Fine-tuned from t1w@2" in card and "not a medical device" in card and "<i>" not in card


@pytest.mark.slow
def test_two_scans_are_enough_and_a_parent_of_version_1_is_unchanged(capsys):
    model = murd.load("t1w@1")
    before = phantoms.voxels(model.harmonize(phantoms.brain(), to="philips-3t"))
    tuned = model.finetune({"new": [phantoms.soft_brain(0), phantoms.soft_brain(1)]}, steps=2)
    assert "was not measured" in capsys.readouterr().out
    assert tuned.sites[-1] == "new" and "new" not in model.sites
    np.testing.assert_array_equal(phantoms.voxels(model.harmonize(phantoms.brain(), to="philips-3t")), before)


@pytest.mark.slow
def test_the_card_says_what_was_gained_and_new_sites_mix_with_styles_of_version_1(folder):
    assert "over guidance by the same scans: a PSNR of" in (folder / "README.md").read_text()
    first = murd.load("t1w@1")
    result = murd.load(folder).harmonize(phantoms.brain(20), source=first.style(reference=phantoms.brain()), to="1.5")
    assert phantoms.grey_to_white(result, phantoms.tissue_labels(20)) == pytest.approx(0.79, abs=0.04)


@pytest.mark.slow
def test_travelling_pairs_beat_guidance_and_the_user_is_told(model, tmp_path, capsys):
    model.finetune(phantoms.travelling_table(tmp_path), steps=2).save(tmp_path / "tuned")
    assert "dB over guidance" in capsys.readouterr().out

    old, new = (model.style(reference=sorted(tmp_path.glob(f"{site}-*.nii"))) for site in ("old", "new"))
    guided = model.harmonize(phantoms.enhanced_brain(9), source=old, to=new)
    tuned = murd.load(tmp_path / "tuned").harmonize(phantoms.enhanced_brain(9), source="old", to="new")
    truth = phantoms.voxels(phantoms.brain(9))
    inner = ndimage.binary_erosion(truth > 0, iterations=5)
    results = [phantoms.voxels(image)[inner] for image in (guided, tuned)]
    errors = [np.std(x * truth[inner].mean() / x.mean() - truth[inner]) for x in results]
    assert 20 * np.log10(errors[0] / errors[1]) > 2


@pytest.mark.slow
def test_a_protocol_out_of_range_goes_through_the_network_after_fine_tuning(model):
    def scan(seed):
        return phantoms.brain(seed, noise=0.002)

    with pytest.warns(murd.MurdWarning, match="outside what the model"):
        model.harmonize(scan(9), to="siemens-3t")
    result = model.finetune({"calm": [scan(0), scan(1)]}, steps=10).harmonize(scan(9), to="siemens-3t")
    inner = ndimage.binary_erosion(phantoms.tissue_labels(9) > 0, iterations=3)
    assert phantoms.edge_agreement(scan(9), result, inner) > 0.95


@pytest.mark.parametrize(
    ("scans", "message"),
    [
        ({"new": phantoms.brain()}, "has one scan"),
        ({"philips-3t": [phantoms.brain()] * 2}, "already has the site"),
        ({"new": [phantoms.t2_brain()] * 2}, "is not t1w"),
    ],
)
def test_mistakes_are_refused(model, scans, message):
    with pytest.raises(murd.MurdError, match=message):
        model.finetune(scans, steps=1)
