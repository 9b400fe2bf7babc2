import csv
import hashlib
import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import nibabel as nib
import numpy as np
import phantoms
import pytest

import murd
from murd.study import runner
from murd.study.page import Checked, write_qc_page
from murd.study.quality import BIN_EDGES, quality_flags

SITE = "philips-3t"


def put(path, image):
    path.parent.mkdir(parents=True, exist_ok=True)
    image.to_filename(path)
    return path


def study(model, scans, out, **options):
    return murd.harmonize_study(scans, out, **{"to": SITE, "model": model, "workers": 1} | options)


@pytest.fixture
def folder(tmp_path):
    put(tmp_path / "in/a/t1.nii.gz", phantoms.brain(0))
    put(tmp_path / "in/a/t1.nii", phantoms.brain(1))
    put(tmp_path / "in/<b>&/t1.nii.gz", phantoms.soft_brain(2))
    return tmp_path / "in"


def test_equal_names_do_not_collide_and_each_output_is_that_of_harmonize(model, folder):
    result = study(model, folder, folder / "out")
    assert len(set(result.outputs.values())) == 3
    for scan, output in result.outputs.items():
        np.testing.assert_array_equal(nib.load(output).dataobj, model.harmonize(scan, to=SITE).dataobj)
        sidecar = json.loads(Path(str(output).replace(".nii.gz", ".json")).read_text())
        assert sidecar["InputSHA256"] == hashlib.sha256(scan.read_bytes()).hexdigest()
        assert (sidecar["Model"]["Name"], sidecar["Model"]["Version"], sidecar["Style"]["Label"]) == ("t1w", 3, SITE)
    page = (folder / "out/qc.html").read_text()
    assert "&lt;b&gt;&amp;" in page and "qc/%3Cb%3E%26/t1_murd.jpg" in page
    assert len(study(model, folder, folder / "out").reused) == 3, "outputs inside the folder were taken for inputs"


def test_a_second_run_redoes_only_what_changed(model, folder, tmp_path):
    out = tmp_path / "out"
    first, second, third = study(model, folder, out).outputs.items()
    put(first[0], phantoms.brain(9))
    second[1].write_bytes(second[1].read_bytes()[:999])
    os.utime(third[0])
    assert study(model, folder, out).reused == [third[0]]
    assert study(model, folder, out, strength=0.5).reused == []
    tuned = murd.load("t1w-oasis")
    assert study(tuned, folder, out, strength=0.5).reused == []
    assert len(study(tuned, folder, out, strength=0.5).reused) == 3


def test_a_bad_scan_is_listed_and_the_rest_arrive(run, folder, tmp_path):
    (folder / "a/cut.nii").write_bytes((folder / "a/t1.nii").read_bytes()[:9000])
    put(folder / "a/t2.nii", phantoms.t2_brain())
    status, output, error = run("study", folder, tmp_path / "out", "--to", SITE, "--workers", "1")
    assert status == 1 and "3 harmonized, 0 already done, 1 only corrected, 1 failed" in output
    assert "cut.nii is truncated" in error
    sidecar = json.loads((tmp_path / "out/a/t2_murd.json").read_text())
    assert sidecar["Description"].startswith("Not harmonized: only its bias field") and not sidecar["Harmonized"]
    (failure,) = csv.DictReader((tmp_path / "out/failures.csv").read_text().splitlines())
    assert failure["input"].endswith("cut.nii") and "truncated" in failure["cause"]
    page = (tmp_path / "out/qc.html").read_text()
    assert page.index("looks T2w") < page.index("a/t1_murd")


def test_bids_gives_a_derivative(model, tmp_path):
    root = tmp_path / "bids"
    for name in ("sub-01/ses-a/anat/sub-01_ses-a_run-1_T1w.nii", "sub-007/anat/sub-007_T1w.nii.gz"):
        put(root / name, phantoms.brain())
    for name in (
        "sub-007/anat/sub-007_T2w.nii",
        "sub-007/anat/sub-007_part-phase_T1w.nii",
        "derivatives/x/sub-01_T1w.nii",
    ):
        put(root / name, phantoms.t2_brain())
    (root / "participants.tsv").write_text("participant_id\tsite\nsub-01\t1.5\nsub-007\tn/a\n")
    (root / "sub-007/anat/sub-007_T1w.json").write_text('{"Manufacturer": "GE"}')
    (root / "dataset_description.json").write_text('{"Name": "raw"}')
    out = root / "derivatives/murd"
    study(model, root, out)
    rows = list(csv.DictReader((out / "harmonized.csv").read_text().splitlines()))
    assert [(row["path"], row["site"]) for row in rows] == [
        ("sub-007/anat/sub-007_desc-murd_T1w.nii.gz", "GE"),
        ("sub-01/ses-a/anat/sub-01_ses-a_run-1_desc-murd_T1w.nii.gz", "1.5"),
    ]
    assert json.loads((out / "dataset_description.json").read_text())["DatasetType"] == "derivative"
    shutil.copy(root / "dataset_description.json", out)
    with pytest.raises(murd.MurdError, match="another BIDS dataset"):
        study(model, root, out)


@pytest.mark.filterwarnings("ignore:These sites have only one or two scans")
def test_a_sites_style_as_source_keeps_differences_within_the_site_and_stays_when_scans_are_added(model, tmp_path):
    for name, grey in (("dark", 0.62), ("light", 0.72)):
        put(tmp_path / f"in/{name}.nii", phantoms.brain(levels=(0.2, grey, 1)))
    gaps = {}
    for source in ("scan", "site"):
        outputs = study(model, tmp_path / "in", tmp_path / source, source=source).outputs.values()
        gaps[source] = np.ptp([phantoms.grey_to_white(nib.load(path), phantoms.tissue_labels()) for path in outputs])
    assert gaps["scan"] < 0.04 < 0.07 < gaps["site"]
    put(tmp_path / "in/new.nii", phantoms.brain(3))
    with pytest.warns(murd.MurdWarning, match="made without new_murd"):
        assert len(study(model, tmp_path / "in", tmp_path / "site", source="site").reused) == 2


def test_mistakes_stop_the_study_before_any_work(model, folder):
    (folder / "scans.csv").write_text("path,site\na/t1.nii,a\ngone.nii,a\n")
    with pytest.raises(murd.MurdError, match="line 3: .*gone.nii"):
        study(model, folder / "scans.csv", folder / "out")
    shutil.copy(folder / "a/t1.nii.gz", folder / "a/t1_murd.nii.gz")
    (folder / "scans.csv").write_text("path,site\na/t1.nii,a\na/t1_murd.nii.gz,a\n")
    with pytest.raises(murd.MurdError, match="would overwrite an input"):
        study(model, folder / "scans.csv", folder)
    assert not (folder / "out").exists() and not (folder / "qc.html").exists()


def test_covariates_keep_their_names_and_site_can_name_another_column(run, folder):
    (folder / "scans.csv").write_text("path,Centre,input,doubts\na/t1.nii,Oslo,left,few\n")
    status, output, _ = run("study", folder / "scans.csv", folder / "out", "--to", SITE, "-w", "1", "--site", "centre")
    assert status == 0 and "Sites: Oslo (1)" in output
    (row,) = csv.DictReader((folder / "out/harmonized.csv").read_text().splitlines())
    assert (row["site"], row["input"], row["doubts"]) == ("Oslo", "left", "few")
    assert row["murd_input"] == str(folder / "a/t1.nii")


def test_an_upgrade_and_a_change_to_a_detached_data_file_redo_the_scan(model, tmp_path, monkeypatch):
    scans = tmp_path / "in"
    scans.mkdir()
    fields = "type: float\ndimension: 3\nsizes: 56 64 48\nendian: little\nencoding: raw\ndata file: voxels.bin"
    (scans / "a.nhdr").write_text(f"NRRD0004\n{fields}\nspace: RAS\nspace directions: (1,0,0) (0,1,0) (0,0,1)\n")
    for seed in (0, 1):
        (scans / "voxels.bin").write_bytes(phantoms.voxels(phantoms.brain(seed)).tobytes("F"))
        assert study(model, scans, tmp_path / "out").reused == []
    monkeypatch.setattr(runner, "__version__", "99.0")
    assert [len(study(model, scans, tmp_path / "out").reused) for _ in range(2)] == [0, 1]


@pytest.mark.parametrize("factor", [1, 1.01])
def test_an_output_of_format_1_stays_only_if_it_comes_out_the_same(model, tmp_path, factor):
    put(tmp_path / "in/a.nii", phantoms.brain())
    (output,) = study(model, tmp_path / "in", tmp_path / "out").outputs.values()
    voxels = phantoms.voxels(nib.load(output))
    old = put(output, nib.Nifti1Image(voxels * np.float32(factor), np.eye(4))).read_bytes()
    sidecar = tmp_path / "out/a_murd.json"
    format_1 = {"FormatVersion": 1, "SoftwareVersion": "0.1.0", "OutputSHA256": hashlib.sha256(old).hexdigest()}
    sidecar.write_text(json.dumps(json.loads(sidecar.read_text()) | format_1))
    result = study(model, tmp_path / "in", tmp_path / "out")
    assert bool(result.reused) == (output.read_bytes() == old) == (factor == 1)
    np.testing.assert_array_equal(nib.load(output).dataobj, voxels)
    assert json.loads(sidecar.read_text())["FormatVersion"] == 2


def test_a_sidecar_from_a_newer_murd_is_left_alone(model, tmp_path):
    put(tmp_path / "in/a.nii", phantoms.brain())
    (tmp_path / "a_murd.json").write_text('{"FormatVersion": 99}')
    with pytest.warns(murd.MurdWarning, match="1 of 1 scans failed"):
        (cause,) = study(model, tmp_path / "in", tmp_path).failures.values()
    assert "Upgrade" in cause and (tmp_path / "a_murd.json").read_text() == '{"FormatVersion": 99}'


def many_scans(folder, count):
    for number in range(count):
        put(folder / f"{number}.nii", phantoms.brain(number % 2))
    return folder


def wait_for_an_output(out):
    deadline = time.monotonic() + 120
    while not list(out.glob("*.json")):
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.mark.slow
def test_all_scans_arrive_although_a_worker_is_killed(tmp_path):
    import distributed

    out = tmp_path / "out"
    with distributed.LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster:
        address = cluster.scheduler_address
        worker = [sys.executable, "-m", "distributed.cli.dask_worker", address, "--no-nanny", "--no-dashboard"]
        workers = [subprocess.Popen([*worker, "--host", "127.0.0.1", "--nthreads", n], cwd=tmp_path) for n in "12"]
        try:
            cluster.wait_for_workers(2, timeout=120)
            command = ["study", many_scans(tmp_path / "in", 12), out, "--to", SITE, "--scheduler", address]
            process = subprocess.Popen([sys.executable, "-m", "murd", *command])
            wait_for_an_output(out)
            workers[0].kill()
            assert len(list(out.glob("*.json"))) < 12 and process.wait(240) == 0
        finally:
            for one in workers:
                one.kill()
    assert len([phantoms.voxels(nib.load(path)) for path in out.glob("*.nii.gz")]) == 12


@pytest.mark.slow
def test_a_killed_run_leaves_only_whole_files_and_is_resumed(model, tmp_path):
    out, scans = tmp_path / "out", many_scans(tmp_path / "in", 8)
    process = subprocess.Popen([sys.executable, "-m", "murd", "study", scans, out, "--to", SITE, "--workers", "1"])
    wait_for_an_output(out)
    process.kill()
    process.wait()
    done = len(list(out.glob("*.json")))
    assert all(phantoms.voxels(nib.load(path)).any() for path in out.glob("*.nii.gz")) and done < 8
    (out / ".partial-0123456789ab").touch()
    time.sleep(0.05)
    result = study(model, scans, out)
    assert (len(result.reused), len(result.outputs)) == (done, 8) and not list(out.rglob(".partial*"))


def test_odd_scans_are_doubted_and_3000_make_a_small_page(tmp_path):
    usual = {"BrainVolumeMl": 1400, "StyleDistance": 0.6, "ChangePercent": 4}
    usual |= dict.fromkeys(("HistogramBefore", "HistogramAfter"), [1 / 75] * 75)
    odd = [{"BrainVolumeMl": 850}, {"StyleDistance": 4}, {"ChangePercent": 16}]
    qualities = [usual] * 2997 + [usual | change for change in odd]
    found = quality_flags(qualities)
    assert not any(found[:-3]) and [len(reasons) for reasons in found[-3:]] == [1, 1, 1]
    scans = [Checked(f"scan-{n}.", f"site {n % 20}", f"{n}.jpg", found[n], qualities[n]) for n in range(3000)]
    write_qc_page(tmp_path / "qc.html", "", scans, {}, BIN_EDGES)
    page = (tmp_path / "qc.html").read_text()
    assert len(page) < 2e6 and page.count('loading="lazy"') == 3000 and page.index("scan-2999.") < page.index("scan-0.")
