"""Each library reads an oblique scan's file by itself, and murd must see in its image what it sees in the file."""

import subprocess
import sys

import nibabel as nib
import numpy as np
import phantoms
import pytest
from nibabel.affines import from_matvec
from scipy.spatial.transform import Rotation

import murd
from murd.imaging.read import image_name, read_scan

# Turned about all three axes, with a flipped axis and three voxel sizes, so that no mistake in the geometry can hide.
OBLIQUE = from_matvec(
    Rotation.from_euler("xyz", [12, -9, 20], degrees=True).as_matrix() * [-1.0, 1.1, 1.25], [31, -44, 17]
)


def pair(path):
    image = nib.load(path)
    return image.get_fdata(), image.affine


def tensors(path):
    torch = pytest.importorskip("torch")
    voxels, affine = map(torch.tensor, pair(path))
    return voxels[None].requires_grad_(), affine


def ants(path):
    return pytest.importorskip("ants").image_read(str(path))


def simpleitk(path):
    return pytest.importorskip("SimpleITK").ReadImage(str(path))


def torchio(path):
    return pytest.importorskip("torchio").ScalarImage(path)


def monai(path, **options):
    return pytest.importorskip("monai.transforms").LoadImage(**options)(path)


def monai_with_channel(path):
    return monai(path, ensure_channel_first=True)


def monai_in_lps(path):
    """As MONAI's reader leaves an NRRD file when it is told not to convert it."""
    sitk = pytest.importorskip("SimpleITK")
    sitk.WriteImage(sitk.ReadImage(str(path)), str(nrrd := path.with_suffix(".nrrd")))
    tensor = monai(nrrd, reader="NrrdReader", affine_lps_to_ras=False)
    assert tensor.meta["space"] == "LPS"
    return tensor


def slow(*loaders):
    return [pytest.param(load, marks=pytest.mark.slow) for load in loaders]  # PyTorch takes seconds to import


LOADERS = [pair, ants, simpleitk, *slow(tensors, torchio, monai, monai_with_channel, monai_in_lps)]


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("oblique")
    mask = phantoms.tissue_labels() > 0
    mask[:9] = False  # so that it is neither symmetric nor the mask that would be found
    images = {
        "scan": phantoms.brain(affine=OBLIQUE),
        "mask": nib.Nifti1Image(mask.astype(np.uint8), OBLIQUE),
        "reference": phantoms.soft_brain(1, affine=OBLIQUE),
    }
    for name, image in images.items():
        image.set_qform(OBLIQUE, "scanner")
        image.to_filename(folder / f"{name}.nii")
    return [folder / f"{name}.nii" for name in images]


@pytest.mark.parametrize("load", LOADERS)
def test_an_oblique_scan_mask_and_reference_give_what_their_files_give(model, files, load):
    expected = model.harmonize(files[0], mask=files[1], reference=files[2])
    scan, mask, reference = map(load, files)
    # One of them is a file, so that two images that were misplaced alike would not fit each other.
    for given in ((scan, files[1], reference), (files[0], mask, [reference, reference])):
        image = model.harmonize(given[0], mask=given[1], reference=given[2])
        assert isinstance(image, nib.Nifti1Image)
        np.testing.assert_allclose(image.affine, OBLIQUE, atol=1e-4)
        np.testing.assert_allclose(image.dataobj, expected.dataobj, atol=0.01)


@pytest.mark.parametrize("load", [pair, ants, simpleitk, *slow(torchio, monai, monai_with_channel)])
def test_a_series_keeps_its_volumes_last(load, tmp_path):
    volumes = np.random.default_rng(0).uniform(1, 2, (5, 6, 7, 3)).astype(np.float32)
    nib.Nifti1Image(volumes, OBLIQUE).to_filename(path := tmp_path / "series.nii")
    np.testing.assert_array_equal(read_scan(load(path), series=True).data, volumes[::-1])
    with pytest.raises(murd.MurdError, match="4D series"):
        read_scan(load(path))


@pytest.mark.parametrize("kind", [bool, np.int64, np.float16])
def test_an_array_may_have_a_type_that_nifti_lacks(kind):
    assert read_scan((np.ones((3, 4, 5), kind), np.eye(4).tolist())).data.sum() == 60


def test_the_array_is_left_as_it_was(model):
    voxels = phantoms.voxels(phantoms.brain()) - 100
    voxels[0, 0, 0] = np.nan
    given = voxels.copy()
    model.harmonize((given, np.eye(4)), to="siemens-3t")
    np.testing.assert_array_equal(given, voxels)


def test_a_bare_array_is_asked_for_its_affine(model):
    scan = phantoms.brain()
    array = phantoms.voxels(scan)
    for call in (
        lambda: model.harmonize(array, to="siemens-3t"),
        lambda: model.harmonize(scan, mask=array, to="siemens-3t"),
        lambda: model.harmonize(scan, reference=array),
        lambda: model.harmonize(scan, reference=[array] * 3),
        lambda: model.finetune({"mine": array}),
        lambda: murd.inspect(array),
    ):
        with pytest.raises(murd.MurdError, match=r"affine, as \(array, affine\)"):
            call()


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ((np.eye(4), np.ones((5, 5, 5))), r"affine .* has the shape \(5, 5, 5\)"),
        ((np.ones((5, 5, 5)), None), "4×4 numbers"),
        ((np.ones((5, 5, 5)), np.zeros((4, 4))), "zero or undefined voxel size"),
        ((np.ones((5, 5, 5)), np.full((4, 4), np.nan)), "zero or undefined voxel size"),
        ((np.ones((5, 5, 5), complex), np.eye(4)), "magnitude image"),
        ((np.ones((5, 5)), np.eye(4)), "Give one 3D scan"),
        ({"image": 1}, "received dict"),
    ],
)
def test_what_is_no_image_is_named(given, message):
    with pytest.raises(murd.MurdError, match=message):
        read_scan(given)


def test_an_image_given_as_the_target_is_sent_to_reference(model, files):
    with pytest.raises(murd.MurdError, match="Give it as `reference`"):
        model.harmonize(files[0], to=ants(files[2]), noise="match")


def test_an_inspection_of_an_array_can_be_saved(files, tmp_path):
    assert murd.inspect(pair(files[0]), mask=pair(files[1])).save(tmp_path)[0].name == "scan_brainmask.nii.gz"


@pytest.mark.slow
def test_messages_name_the_file_behind_an_image_and_refuse_a_batch(files):
    assert image_name(torchio(files[0])) == image_name(monai(files[0])) == str(files[0])
    with pytest.raises(murd.MurdError, match="is a batch"):
        read_scan(pytest.importorskip("monai.data").list_data_collate([monai_with_channel(files[0])] * 2))


@pytest.mark.slow
def test_no_library_is_imported_for_an_array(files):
    code = f"""
import sys, murd, nibabel
image = nibabel.load({str(files[0])!r})
murd.load().harmonize((image.get_fdata(), image.affine), to="siemens-3t")
assert not {{"ants", "SimpleITK", "torch", "torchio", "monai", "tensorflow"}} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True)
