"""The transforms of docs/augment.md, in DataLoaders with workers."""

from functools import partial

import nibabel as nib
import numpy as np
import phantoms
import pytest
from workplace import AUGMENT

from evaluation.guides import run_guide

pytestmark = pytest.mark.slow
FLIPPED = np.diag([-1.0, 1, 1, 1])  # so that an output that came back in another order would show


@pytest.fixture(scope="module")
def guide(tmp_path_factory):
    """The names that the page defines."""
    for library in ("torchio", "monai"):
        pytest.importorskip(library)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("loaders"))
        patch.setenv("OMP_NUM_THREADS", "2")  # the workers are then forked from a model that has threads
        phantoms.brain(affine=FLIPPED).to_filename("scan.nii.gz")
        phantoms.soft_brain(1).to_filename("other.nii.gz")
        nib.Nifti1Image(phantoms.tissue_labels().astype(np.uint8), FLIPPED).to_filename("labels.nii.gz")
        yield run_guide(AUGMENT.read_text())


def by_torchio(guide, redraw):
    tio = guide["tio"]
    subjects = [tio.Subject(image=tio.ScalarImage("scan.nii.gz"), labels=tio.LabelMap("labels.nii.gz"))] * 3
    for batch in tio.SubjectsLoader(tio.SubjectsDataset(subjects, guide["Redraw"](redraw)), num_workers=2):
        np.testing.assert_array_equal(batch["labels"]["data"][0, 0], phantoms.tissue_labels())
        yield batch["image"]["data"][0, 0].numpy(), batch["image"]["affine"][0]


def by_monai(guide, redraw):
    load = guide["LoadImaged"]("image", ensure_channel_first=True)
    steps = guide["Compose"]([load, guide["RandLambdad"]("image", partial(guide["redraw_tensor"], redraw))])
    for batch in guide["DataLoader"](guide["Dataset"]([{"image": "scan.nii.gz"}] * 3, steps), num_workers=2):
        yield batch["image"][0, 0].numpy(), batch["image"].affine[0]


@pytest.mark.parametrize("load", [by_torchio, by_monai])
def test_workers_harmonize_as_the_model_does(guide, load):
    expected = guide["model"].harmonize("scan.nii.gz", to="siemens-3t")
    for voxels, affine in load(guide, guide["harmonize"]):
        np.testing.assert_allclose(voxels, expected.dataobj, atol=0.01)
        np.testing.assert_array_equal(affine, FLIPPED)


@pytest.mark.parametrize("load", [by_torchio, by_monai])
def test_each_worker_and_epoch_draws_anew_but_follows_pytorchs_seed_and_labels_fit(guide, load):
    def epoch():
        return [voxels for voxels, _ in load(guide, guide["augment"])]

    guide["torch"].manual_seed(0)
    draws = epoch() + epoch()
    assert len({voxels.tobytes() for voxels in draws}) == 6
    guide["torch"].manual_seed(0)
    np.testing.assert_array_equal(epoch(), draws[:3])
    labels = phantoms.tissue_labels()
    for voxels in draws:
        white, grey = (voxels[labels == tissue] for tissue in (phantoms.WHITE, phantoms.GREY))
        assert np.percentile(white, 15) > np.percentile(grey, 85)
