import json
from dataclasses import replace
from unittest import mock

import numpy as np
import phantoms
import pytest
from scipy import ndimage
from successors import successor

import murd
from murd.cli.main import main
from murd.learning.structural.distillation import Parent

LAB = [phantoms.soft_brain(seed) for seed in (1, 2)]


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


@pytest.fixture(scope="module")
def relearned(tmp_path_factory):
    """Fine-tuned from a third version, but starting with a generator that changes nothing.

    An intact one serves these phantoms already, and would pass for having learned.
    """
    hand_down = Parent.hand_down

    def hand_down_all_but_the_last_layer(parent, child):
        hand_down(parent, child)
        kernel = child.variables()["generator/residual/kernel"]
        kernel.assign(np.zeros(kernel.shape))

    folder = tmp_path_factory.mktemp("relearned")
    with mock.patch.object(Parent, "hand_down", hand_down_all_but_the_last_layer):
        successor("t1w@2").finetune({"lab": LAB}, steps=100, folder=folder, progress=False)
    return murd.load(folder)


@pytest.mark.slow
def test_the_steps_teach_a_generator_to_remove_noise(relearned):
    scan = phantoms.soft_brain(20, noise=0.03)  # the new site's tone, so that no curve changes its noise
    white = ndimage.binary_erosion(phantoms.tissue_labels(20) == phantoms.WHITE, iterations=3)
    before, after = (phantoms.voxels(image)[white] for image in (scan, relearned.harmonize(scan, to="lab")))
    # Without learning all of the noise stays, and these few steps remove about a sixth.
    assert after.std() / after.mean() < 0.9 * before.std() / before.mean()


@pytest.mark.slow
@pytest.mark.parametrize("label", ["t1w@1", "t1w@2"])
def test_a_new_site_mixes_with_styles_of_every_ancestor(relearned, label):
    ancestor = murd.load(label)
    old = ancestor.style("philips-3t")
    guide = replace(ancestor.style(reference=LAB), white_matter=1000)
    results = (m.harmonize(phantoms.brain(), source=old, to=to) for m, to in ((relearned, "lab"), (ancestor, guide)))
    np.testing.assert_array_equal(*map(phantoms.voxels, results))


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
    assert "Fine-tuned from t1w@3" in card and "not a medical device" in card and "<i>" not in card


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
        ({"philips-3t": [phantoms.brain()] * 2}, "already has the site"),
        ({"new": [phantoms.t2_brain()] * 2}, "is not t1w"),
    ],
)
def test_mistakes_are_refused(model, scans, message):
    with pytest.raises(murd.MurdError, match=message):
        model.finetune(scans, steps=1)
