import os
from pathlib import Path

import fibres
import nibabel as nib
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from murd import MurdError
from murd.dwi import Result, harmonics
from murd.dwi.acquisition.reading import read_diffusion, read_row
from murd.dwi.preparation.registration import Revisit
from murd.dwi.scoring.measures import angle
from murd.imaging.write import like_scan
from murd.tables.scans import read_table

BVALS, DIRECTIONS = fibres.table()
DATA = fibres.signal(BVALS, DIRECTIONS, noise=0)
VECTORS = DIRECTIONS * [-1, 1, 1]


@pytest.fixture
def path(tmp_path):
    return fibres.write(tmp_path / "scan.nii", DATA, BVALS, DIRECTIONS)


def test_the_tensor_is_the_planted_one(path):
    fa, md, direction = read_diffusion(path).tensors
    share = fibres.anatomy()[1][::-1][fibres.anatomy()[0][::-1]]
    np.testing.assert_allclose(md, 0.8, atol=1e-3)
    np.testing.assert_allclose(fa, 1.5 * share / np.sqrt(3 + 1.5 * share**2), atol=1e-3)
    assert angle(direction, fibres.FIBRE) < 0.1


@pytest.mark.parametrize("handedness", [-1, 1])
def test_fsl_vectors_give_the_world_fibre_in_either_handedness_and_are_written_back(tmp_path, handedness):
    turn = Rotation.from_euler("xyz", [20, -15, 100], degrees=True).as_matrix()
    affine = nib.affines.from_matvec(turn * [4 * handedness, 4, 4])
    # FSL sees every image as left-handed, so the same .bvec holds whichever way the first axis is stored.
    vectors = DIRECTIONS @ turn * [-1, 1, 1]
    nib.Nifti1Image(DATA, affine).to_filename(tmp_path / "scan.nii")
    np.savetxt(tmp_path / "scan.bval", BVALS)
    np.savetxt(tmp_path / "scan.bvec", vectors.T)
    scan = read_diffusion(tmp_path / "scan.nii")
    assert angle(scan.tensors[2], fibres.FIBRE) < 0.1
    Result(like_scan(scan.scan, scan.scan.data), scan.gradients).save(tmp_path / "out.nii.gz")
    np.testing.assert_allclose(np.loadtxt(tmp_path / "out.bvec").T, vectors, atol=1e-5)
    np.testing.assert_array_equal(nib.load(tmp_path / "out.nii.gz").dataobj, DATA)


def text(array, separator=" "):
    return "\r\n".join(separator.join(f"{number:.7f}" for number in row) for row in array)


@pytest.mark.parametrize(
    "files",
    [
        {"bvec": text(VECTORS)},
        {"bvec": text(VECTORS.T, ", "), "bval": text(BVALS[:, None])},
        {"bvec": "\ufeff" + text(VECTORS.T, "\t").replace(".", ",")},
        {"bvec": text(2 * VECTORS, ";")},
        {"bvec": text(np.where(BVALS[:, None] > 0, VECTORS, np.nan))},
        {"bval": text([BVALS + np.resize([5, -10, 15], len(BVALS))])},
        {"bval": None, "bvec": None, "b": "# command_history\n" + text(np.column_stack([DIRECTIONS, BVALS]))},
    ],
)
def test_gradient_files_read_alike_however_they_were_written(path, files):
    for ending, content in files.items():
        file = path.with_suffix(f".{ending}")
        file.unlink() if content is None else file.write_text(content)
    (shell,) = read_diffusion(path).gradients.shells
    assert shell.b == pytest.approx(1000, abs=10)
    np.testing.assert_allclose(shell.directions, DIRECTIONS[1:], atol=1e-5)


def test_interleaved_b0s_and_a_trace_volume_keep_their_places(tmp_path):
    order = [1, 2, 0, *range(3, 21), 0]
    data = np.concatenate([DATA[..., order], DATA[..., 1:].mean(-1, keepdims=True)], -1)
    path = fibres.write(
        tmp_path / "a.nii", data, np.append(BVALS[order], 1000), np.vstack([DIRECTIONS[order], [0, 0, 0]])
    )
    scan = read_diffusion(path)
    assert (scan.gradients.b0s.tolist(), scan.gradients.traces.tolist()) == ([2, 21], [22])
    halved = scan.with_attenuation([scan.attenuation[0] / 2]).scan.data
    np.testing.assert_allclose(halved, scan.scan.data * np.where(scan.gradients.bvals > 0, 0.5, 1), rtol=0.01)


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"bval": text([BVALS[:-1]])}, "20 b-values, but .*scan.bvec has 21"),
        ({"bval": text([BVALS[:-1]]), "bvec": text(VECTORS[:-1])}, "21 volumes, but .*scan.bval lists 20"),
        ({"bval": text([BVALS * 0 + 1000]), "bvec": text([VECTORS[1], *VECTORS[1:]])}, "no b0"),
        ({"bval": text([BVALS / 1000])}, "in s/mm²"),
        ({"bvec": text(VECTORS[:, :2])}, "three rows or columns"),
        ({"bvec": "x y z"}, "not a table of numbers"),
        ({"bvec": ""}, "scan.bvec is empty"),
        ({"bvec": None}, "no .bvec beside it"),
        ({"bvec": None, "bval": None}, "no .bval and .bvec"),
    ],
)
def test_bad_gradients_are_named(path, files, message):
    for ending, content in files.items():
        file = path.with_suffix(f".{ending}")
        file.unlink() if content is None else file.write_text(content)
    with pytest.raises(MurdError, match=message):
        read_diffusion(path)


@pytest.mark.parametrize(("count", "order"), [(5, 0), (6, 2), (12, 2), (20, 4), (32, 6), (64, 8)])
def test_the_order_is_the_highest_that_distinct_directions_allow(count, order):
    directions = fibres.spiral(count)
    assert harmonics.highest_order(directions) == harmonics.highest_order(np.vstack([directions, -directions])) == order


def test_rish_features_are_the_energy_per_order_whatever_the_rotation():
    directions = fibres.spiral(40)
    for fibre in (fibres.FIBRE, np.array([0, 0, 1])):
        # cos² is 1/3 plus 2/3 of the second Legendre polynomial.
        energies = harmonics.rish((directions @ fibre)[None] ** 2, directions, 4)[0]
        np.testing.assert_allclose(energies, [4 * np.pi / 9, 16 * np.pi / 45, 0], atol=1e-3)


def test_a_turned_head_is_registered_with_its_gradients(path, tmp_path):
    turn = Rotation.from_euler("z", 14, degrees=True).as_matrix()
    turned = fibres.write(
        tmp_path / "turned.nii", DATA, BVALS, DIRECTIONS, nib.affines.from_matvec(turn) @ fibres.AFFINE
    )
    fixed, moving = read_diffusion(path), read_diffusion(turned)
    assert angle(moving.tensors[2], fibres.FIBRE) > 9
    moved = Revisit.find(fixed.maps, moving.maps).move(moving)
    assert angle(moved.tensors[2], fibres.FIBRE) < 1.5
    assert np.abs(moved.tensors[0] - fixed.volume(fixed.tensors[0])[moved.mask]).mean() < 0.02


def test_every_vendors_cord_runs_from_head_to_foot(real_scans):
    rows = [row for row in read_table(Path(os.environ["MURD_DATA"], "dwi.csv")).rows if "cord" in row.path.parts]
    assert len(rows) == 6
    for row in rows:
        scan = read_row(row)
        fa, md, direction = scan.tensors
        assert [round(shell.b) for shell in scan.gradients.shells] == [800]
        assert np.median(np.abs(direction[(fa > 0.55) & (md > 0.7) & (md < 1.4), 2])) > 0.9
