"""Pictures, and what a notebook shows of murd's objects."""

import io
import json
from dataclasses import replace
from xml.etree import ElementTree

import nibabel as nib
import numpy as np
import phantoms
import pytest
from matplotlib.figure import Figure
from PIL import Image

import murd
from murd.dwi.scoring.report import Report as DiffusionReport
from murd.scoring.results import Estimate, Report

HOSTILE = "<script>$a$ & b"


def pictures(figure):
    """Each column's whole slice, by its title."""
    return {axes.get_title(): axes.images[0] for axes in figure.axes if axes.get_title()}


def test_scans_of_any_units_share_a_window_and_the_difference_is_in_percent_of_white_matter():
    before = phantoms.brain(noise=0.01, scale=500)
    after = phantoms.brain(noise=0.01, scale=3, levels=(0.2, 0.58, 1))
    figure = murd.plot(before, after, reference=phantoms.soft_brain(1))
    assert isinstance(figure, Figure)
    shown = pictures(figure)
    assert list(shown) == ["Before", "After", "Difference", "Reference"]
    scans = [shown[title] for title in ("Before", "After", "Reference")]
    assert len({scan.get_clim() for scan in scans}) == 1
    assert [np.percentile(scan.get_array().compressed(), 85) for scan in scans] == pytest.approx([1] * 3, abs=0.04)
    in_grey = np.abs(shown["Before"].get_array() - 0.68) < 0.02
    assert np.ma.median(shown["Difference"].get_array()[in_grey]) == pytest.approx(-10, abs=1.5)
    widths = sorted(np.ptp(axes.get_xlim()) for axes in figure.axes if axes.images)
    assert len(widths) == 8 and widths[3] < widths[4] / 2


def test_the_subjects_left_is_on_the_left_whatever_the_storage_order():
    voxels = phantoms.voxels(phantoms.brain())
    marked = voxels.copy()
    marked[:14] *= 0.5
    after = nib.Nifti1Image(marked, np.eye(4)).as_reoriented([[2, -1], [0, 1], [1, -1]])
    change = pictures(murd.plot((voxels, np.eye(4)), after))["Difference"].get_array().filled(0)
    assert change[:, :14].min() < -25 and change[:, 20:].min() > -5


def test_an_output_on_another_grid_is_laid_over_the_scan(model):
    scan = phantoms.brain(affine=np.diag([1.2, 1.2, 1.2, 1]))
    after = model.harmonize(scan, to="siemens-3t", strength=0, grid="model")
    assert after.shape != scan.shape
    assert np.ma.median(np.abs(pictures(murd.plot(scan, after))["Difference"].get_array())) < 2


def test_several_outputs_get_their_titles_and_a_notebook_gets_a_png():
    scan = phantoms.brain()
    assert list(pictures(murd.plot(scan, [scan, scan]))) == ["Before", "After 1", "After 2"]
    figure = murd.plot(scan, {r"$\no$": scan, "soft": phantoms.soft_brain()})
    assert np.asarray(Image.open(io.BytesIO(figure._repr_png_()))).std() > 30  # noqa: SLF001


def test_an_output_of_another_place_or_none_is_refused():
    elsewhere = phantoms.brain(affine=nib.affines.from_matvec(np.eye(3), [500, 0, 0]))
    for after, message in ((elsewhere, "is empty where"), ([], "after is empty")):
        with pytest.raises(murd.MurdError, match=message):
            murd.plot(phantoms.brain(), after)


def text_of(thing):
    page = ElementTree.fromstring(f"<div>{thing._repr_html_()}</div>")  # noqa: SLF001
    assert not page.findall(".//script")
    return "".join(page.itertext())


def test_models_styles_and_the_zoo_show_their_facts_and_keep_text_as_text(model, tmp_path):
    model.save(tmp_path / "model")
    manifest = json.loads((path := tmp_path / "model" / "model.json").read_text())
    manifest["sites"][0]["name"] = HOSTILE
    path.write_text(json.dumps(manifest))
    assert all(fact in text_of(murd.load(path.parent)) for fact in (HOSTILE, "siemens-3t", "CC-BY-SA-3.0"))
    style = replace(murd.load("t1w@2").style("siemens-3t"), label=HOSTILE)
    assert all(fact in text_of(style) for fact in (HOSTILE, "t1w@2", "t1w@1", "1000"))
    models, helpers = text_of(murd.list_models()).split("Helper networks")
    assert "t2w@1" in models and "tissues@1" in helpers


def test_reports_show_their_answer_and_figures():
    report = Report("t1w@2", HOSTILE, ["raw", "murd"], answer={"murd": ["It fell."]}, flags={"murd": ["Beware."]})
    report.figures = {"raw": {}, "murd": {"psnr": Estimate(27.126, 4, 4, None)}}
    assert all(fact in text_of(report) for fact in (HOSTILE, "It fell.", "Beware.", "PSNR, dB–27.13"))
    diffusion = DiffusionReport("mica", HOSTILE, "b", pairs={"FA error, %": {"before": 9.5, "after": 4.25}})
    assert all(fact in text_of(diffusion) for fact in (HOSTILE, "FA error, %9.54.25"))


def test_an_inspection_shows_the_picture_that_it_saves(scan_file, tmp_path):
    found = murd.inspect(scan_file)
    assert found._repr_png_() == found.save(tmp_path)[2].read_bytes()  # noqa: SLF001
