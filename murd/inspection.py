"""`murd.inspect`: what murd makes of a scan, before anything is harmonized."""

from dataclasses import dataclass, field
from pathlib import Path

import nibabel as nib
import numpy as np

from murd._utils.files import PathLike, real_path, refuse_overwrite, write_bytes, write_json
from murd.errors import NotBrainMri, collect_warnings
from murd.harmonizer import Harmonizer, pipeline_of
from murd.imaging.formats import image_stem
from murd.imaging.read import ImageLike, path_of, read_scan
from murd.imaging.write import check_outputs, check_replaceable, like_scan, write_image
from murd.inference.inspection.findings import UNKNOWN_CONTRAST
from murd.inference.inspection.scan import Examination
from murd.inference.inspection.suitability import ZOO_MODELS, contrast_of

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Inspection:
    """What `murd.inspect` found in a scan.

    Attributes:
        mask: The brain mask that `harmonize` would use, as a nibabel image on the scan's grid. It is empty if there is
            no brain.
        tissues: An image with a tissue label for each voxel of the mask. The card of the model `tissues` lists the
            labels. All are 0 if no human brain was recognised.
        contrast: The scan's contrast, which is "t1w", "t2w", "flair", "pd", "post-contrast" or "other". It is
            "unknown" where the evidence is too weak, and a problem then says what was seen.
        problems: A list of texts that each say what was seen and what to do. It is empty for an ordinary scan.
        model: The name and version of the model that the scan was checked against.
    """

    mask: nib.Nifti1Image = field(repr=False)
    tissues: nib.Nifti1Image = field(repr=False)
    contrast: str
    problems: list[str]
    model: str
    _scan: ImageLike = field(repr=False)
    _given_mask: ImageLike | None = field(repr=False)

    def save(self, folder: PathLike) -> list[Path]:
        """Write the mask, the tissue labels, a picture of both, and the findings as JSON.

        Args:
            folder: The folder for the four files, which are named after the scan.

        Returns:
            The paths of the files, in that order.

        Raises:
            MurdError: If a file would replace an input, or an image that MURD did not write.

        Example:
            >>> [path.name for path in murd.inspect("scan.nii.gz").save("inspection")]
            ['scan_brainmask.nii.gz', 'scan_tissues.nii.gz', 'scan_inspection.png', 'scan_inspection.json']
        """
        inputs = [path_of(image) for image in (self._scan, self._given_mask) if image is not None]
        endings = ("brainmask.nii.gz", "tissues.nii.gz", "inspection.png", "inspection.json")
        mask, tissues, picture, record = paths = [real_path(folder) / f"{self._stem}_{ending}" for ending in endings]
        check_outputs([mask, tissues], inputs)
        for path in (picture, record):
            refuse_overwrite(path, inputs)
        images = {mask: self.mask, tissues: self.tissues}
        for path, image in images.items():
            check_replaceable(path, image)
        for path, image in images.items():
            write_image(image, path)
        write_bytes(picture, self._repr_png_())
        findings = {"contrast": self.contrast, "model": self.model, "problems": self.problems}
        write_json(record, {"format_version": FORMAT_VERSION, "kind": "inspection", **findings})
        return paths

    @property
    def _stem(self) -> str:
        path = path_of(self._scan)
        return image_stem(path) if path else "scan"

    def _repr_png_(self) -> bytes:
        from murd.report.inspection import inspection_picture

        with collect_warnings():  # they are among the problems already
            scan = read_scan(self._scan)
            images = self.mask, self.tissues
            brain, labels = (read_scan(image).data if np.any(image.dataobj) else 0 * scan.data for image in images)
        return inspection_picture(scan, brain, labels, f"{self._stem}: {self.contrast}", self.problems)


def inspect(
    scan: ImageLike, *, mask: ImageLike | None = None, model: PathLike | Harmonizer | None = None
) -> Inspection:
    """Find a scan's brain, tissues and contrast, and whatever would stand in the way of harmonizing it.

    Args:
        scan: A whole head or a stripped brain, in any form that `Harmonizer.harmonize` takes.
        mask: A brain mask of your own, to check against the scan.
        model: The model to check the scan against, as a `Harmonizer` or anything that `murd.load` takes. The default
            is the bundled model for the scan's contrast.

    Returns:
        An `Inspection`. An image that is not a brain MRI has an empty mask, and a problem that says so.

    Raises:
        MurdError: If the scan, the mask or the model cannot be read.

    Example:
        >>> found = murd.inspect("scan.nii.gz")
        >>> found.contrast, found.problems
        ('t1w', [])
    """
    pipeline = pipeline_of("t1w" if model is None else model)
    with collect_warnings() as notes:
        try:
            examination = Examination(scan, mask)
            corrected = pipeline.engine.preparer.inspect(examination)
            contrast = contrast_of(pipeline.engine, corrected)
            if model is None and contrast in ZOO_MODELS and contrast != pipeline.contrast.name:
                pipeline = pipeline_of(ZOO_MODELS[contrast])
                corrected = pipeline.engine.preparer.inspect(examination)
            anatomy = examination.anatomy(pipeline.engine.blueprint.tissue_model)
            problems = pipeline.problems(corrected)
            if corrected.findings.contrast_in_doubt:
                contrast = UNKNOWN_CONTRAST
            read = corrected.scan
            brain = corrected.mask
        except NotBrainMri as error:
            anatomy = None
            contrast = "other"
            problems = [str(error)]
            read = read_scan(scan)
            brain = np.zeros(read.data.shape, bool)
    labels = anatomy.tissues.labels_on_scan(brain) if anatomy else np.zeros(brain.shape, np.uint8)
    return Inspection(
        mask=like_scan(read, brain.astype(np.uint8)),
        tissues=like_scan(read, labels),
        contrast=contrast,
        problems=list(dict.fromkeys([*notes, *problems])),
        model=pipeline.label,
        _scan=scan,
        _given_mask=mask,
    )
