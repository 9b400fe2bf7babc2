"""A harmonized diffusion scan, and writing it without harm to any raw scan."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np

from murd._utils.files import PathLike, real_path, refuse_overwrite, write_bytes
from murd.dwi.acquisition.gradients import Gradients, bvec_text
from murd.dwi.acquisition.scans import Diffusion, Maps
from murd.errors import MurdError
from murd.imaging.formats import image_stem, is_marked, read_nifti_header
from murd.imaging.write import check_outputs, check_replaceable, is_dispensable, like_scan, set_aside, write_image

Inputs = Sequence[PathLike | None]


@dataclass(frozen=True)
class Result:
    """A harmonized diffusion scan, as `Harmonizer.apply` returns it.

    Attributes:
        image: The 4D scan. From a method on maps, it is the one map that was given, or else FA and then MD.
        gradients: Its gradient table, or None for maps.
        inputs: The files that it was made from, which `save` never replaces.
        mask: The voxels that were harmonized, as an image.

    Example:
        >>> result = murd.dwi.load("dwi-fit").apply("a2.nii")
        >>> result.save("out.nii.gz")
        >>> result.save_gradients("bvals", "bvecs")
        >>> np.loadtxt("bvecs").shape
        (3, 21)
    """

    image: nib.Nifti1Image
    gradients: Gradients | None
    inputs: Inputs = ()
    mask: nib.Nifti1Image | None = None

    @classmethod
    def of(cls, scan: Diffusion | Maps, inputs: Inputs = ()) -> "Result":
        mask = like_scan(scan.scan, scan.mask.astype(np.uint8))
        if isinstance(scan, Maps):
            return cls(like_scan(scan.scan, scan.in_file_units()), None, inputs, mask)
        return cls(like_scan(scan.scan, scan.scan.data), scan.gradients, inputs, mask)

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the image, and beside a diffusion scan its .bval and .bvec, in FSL's convention.

        Args:
            path: A name that ends in .nii or .nii.gz.
            overwrite: Replace files that murd did not write. An input is never replaced.

        Raises:
            MurdError: If a file is in the way.
        """
        check_output(path, self.inputs, overwrite=overwrite)
        if not overwrite:
            check_replaceable(path, self.image)
            if self.gradients is not None and not is_marked(read_nifti_header(real_path(path))):
                for file in table_files(path):
                    if not is_dispensable(file):
                        set_aside(file)
        self.save_gradients(*table_files(path))
        write_image(self.image, path)

    def save_gradients(self, bval: PathLike, bvec: PathLike) -> None:
        """Write only the gradient table, in FSL's convention. For a map, nothing is written.

        Args:
            bval: The file for the b-values.
            bvec: The file for the vectors.

        Raises:
            MurdError: If a file cannot be written.
        """
        if self.gradients is not None:
            texts = self.gradients.fsl_text(self.image.affine)
            for file, text in zip((bval, bvec), texts, strict=True):
                write_bytes(file, text.encode())


def table_files(image: PathLike) -> tuple[Path, Path]:
    """The .bval and .bvec that go with an output."""
    path = real_path(image)
    return path.with_name(f"{image_stem(path)}.bval"), path.with_name(f"{image_stem(path)}.bvec")


def check_output(path: PathLike, inputs: Inputs, *, overwrite: bool) -> None:
    """Refuse what can be refused before the work."""
    check_outputs([path], inputs)
    bval, bvec = table_files(path)
    for file in (bval, bvec):
        refuse_overwrite(file, inputs)
    if overwrite:
        return
    check_replaceable(path)
    header = read_nifti_header(real_path(path))
    # A raw scan can be float32 on the same grid, as unmarked outputs are. Its vectors then give it away.
    if (header is None or not is_marked(header)) and _is_foreign(bvec):
        raise MurdError(
            f"{bvec} exists, and murd did not write it, so {path} may be a raw scan. "
            "Choose another name for the output, or give --overwrite."
        )


def _is_foreign(bvec: Path) -> bool:
    """Whether a file has content that is not laid out as murd writes vectors."""
    if not bvec.is_file() or not bvec.stat().st_size:
        return False
    try:
        text = bvec.read_text()
        return text != bvec_text(np.array([line.split() for line in text.splitlines()], float))
    except (OSError, ValueError):
        return True
