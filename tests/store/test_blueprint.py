"""The numbers that decide a model's output are those in its manifest."""

from copy import deepcopy
from dataclasses import replace

import numpy as np
import phantoms
import pytest
from phantoms import voxels
from scipy import ndimage

import murd
from murd.harmonizer import pipeline_of
from murd.inference.inspection import tissue_network
from murd.store.zoo import locate

WHITE = ndimage.binary_erosion(phantoms.tissue_labels() == phantoms.WHITE, iterations=3)


def with_numbers(label, edit=lambda pipeline: None):
    """A published model with its numbers written out, as a new model has them, and then edited."""
    published = pipeline_of(label)
    manifest = deepcopy(published.manifest) | {"pipeline": published.engine.blueprint.stored_pipeline()}
    edit(manifest["pipeline"])
    return murd.Harmonizer(replace(published.stored, manifest=manifest))


@pytest.mark.parametrize("label", ["t1w@1", "t1w@2", "t2w@2"])
def test_writing_out_the_released_numbers_changes_neither_the_output_nor_the_digest(label, tmp_path):
    with_numbers(label).save(tmp_path / "model")
    models = murd.load(label), murd.load(tmp_path / "model")
    scan = phantoms.t2_brain() if "t2w" in label else phantoms.brain()
    np.testing.assert_array_equal(*(voxels(model.harmonize(scan, to="siemens-3t")) for model in models))
    assert len({pipeline_of(model).stored.digest() for model in models}) == 1


@pytest.mark.parametrize("label", ["t1w@1", "t1w@2"])
def test_a_models_own_limits_decide_which_scans_it_knows(label):
    def narrow(pipeline):
        pipeline["limits"]["noise"] = [-0.1, 0.1]
        pipeline["margins"] = dict.fromkeys(pipeline["margins"], 0)

    scan = phantoms.brain(noise=0.007)
    narrowed = with_numbers(label, narrow)
    murd.load(label).harmonize(scan, to="siemens-3t")
    with pytest.warns(murd.MurdWarning, match="noise in white matter is too low"):
        narrowed.harmonize(scan, to="siemens-3t")
    assert pipeline_of(narrowed).stored.digest() != pipeline_of(label).stored.digest()


def test_without_its_margin_a_model_removes_less_noise():
    scan = phantoms.brain(noise=0.05)
    models = murd.load("t1w@2"), with_numbers("t1w@2", lambda pipeline: pipeline["margins"].update(less_noise=0))
    with_margin, without = (voxels(model.harmonize(scan, to="siemens-3t"))[WHITE].std() for model in models)
    assert without > 1.05 * with_margin


def test_a_models_own_standard_and_anchors_decide_the_measured_level_of_grey_matter():
    def grey_depth(**changes):
        model = with_numbers("t1w@2", lambda pipeline: [pipeline["contrast"][k].update(x) for k, x in changes.items()])
        return pipeline_of(model).scan_style(head)[0].vector[0]

    head = phantoms.head()
    released = pipeline_of("t1w@2").contrast
    doubled = {tissue.name.lower(): 2 * depth for tissue, depth in released.anchors.items()}
    # The style holds the log of the depth over the standard's, in units of 0.2.
    halved = grey_depth(anchors=doubled)
    assert halved == pytest.approx(grey_depth(standard={"grey": 1 - 2 * (1 - released.standard.grey)}), abs=1e-3)
    assert halved == pytest.approx(grey_depth() - np.log(2) / 0.2, abs=1e-3)


@pytest.mark.parametrize(
    ("label", "entry", "named"), [("t1w@1", "tissues", "tissues@8"), ("t1w@2", "mask", "tissues@9")]
)
def test_inspection_runs_the_tissue_network_that_the_model_names(label, entry, named, monkeypatch):
    run = []
    monkeypatch.setattr(tissue_network, "locate", lambda name: run.append(name) or locate("tissues@1"))
    model = with_numbers(label, lambda pipeline: pipeline.update({entry: named}))
    run.clear()
    pipeline_of(model).inspect(phantoms.head())
    assert run == [named]


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda p: p["limits"].pop("noise"), "pipeline.limits must have just the entries sharpness"),
        (lambda p: p["limits"].update(noise=[1]), "pipeline.limits.noise must be a list of 2"),
        (lambda p: p["limits"].update(noise=[3, -3]), "pipeline.limits.noise must rise"),
        (lambda p: p["margins"].update(less_noise="0.5"), "pipeline.margins.less_noise must be a finite number"),
        (lambda p: p["margins"].update(less_noise=np.nan), "pipeline.margins.less_noise must be a finite number"),
        (lambda p: p["margins"].update(less_noise=-1), "less_noise must be zero or more"),
        (lambda p: p.update(margin=1), "pipeline must have just the entries"),
        (lambda p: p.update(mask="brain-mask@1"), "as its tissue network, but that is a brain-mask model"),
        (lambda p: p.update(contrast="t1w"), "pipeline.contrast must have a name"),
        (lambda p: p["contrast"].update(name="swi"), "needs the contrast 'swi'.*Upgrade"),
        (lambda p: p["contrast"]["anchors"].update(liver=1), "anchors must be tissues"),
        (lambda p: p["contrast"]["standard"].update(grey=1.2), "standard levels must rise .* csf, gm, wm"),
        (lambda p: p["contrast"]["standard"].update(depths=[0, 1]), "depths and fluids must rise"),
    ],
)
def test_damaged_numbers_are_refused_on_loading(edit, message):
    with pytest.raises(murd.MurdError, match=message):
        with_numbers("t1w@2", edit)
