"""`murd.plot`: a scan before and after harmonization, in one picture."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

from murd._utils.defaults import DEFAULT_MODEL
from murd.errors import MurdError, collect_warnings
from murd.harmonizer import pipeline_of
from murd.imaging.in_memory import is_in_memory
from murd.imaging.levels import as_magnitude
from murd.imaging.listing import list_scans
from murd.imaging.read import ImageLike, Scan, Scans, read_scan
from murd.imaging.registration import move
from murd.inference.pipeline import Pipeline
from murd.inference.preprocess import Corrected
from murd.inference.references import list_references
from murd.report.comparison import Panel, comparison_figure

_NEAR_WHITE = 0.05  # a corrected scan's voxels this near to 1 stand for its white matter
_SAME_PLACE_MM = 0.01


def plot(
    before: ImageLike,
    after: ImageLike | Sequence[ImageLike] | Mapping[str, ImageLike],
    reference: Scans | None = None,
) -> Figure:
    """Show an axial slice before and after harmonization, with their difference and an enlarged crop of each.

    Each scan is scaled by its own white matter, and all share one grey scale, so their units do not matter. The
    difference includes the bias field that was removed.

    Args:
        before: The scan, in any form that `Harmonizer.harmonize` takes.
        after: Its harmonized version. Several may be given as a list, or as a dictionary by title.
        reference: A scan of the target, to show beside them. Of a list or a folder, the first is shown.

    Returns:
        A Matplotlib `Figure`, which a notebook displays. No window opens; its `savefig` writes a file.

    Raises:
        MurdError: If an image cannot be read or is not a brain MRI, or `after` does not lie where `before` does.

    Example:
        >>> after = murd.load("t1w").harmonize("scan.nii.gz", reference="other.nii.gz")
        >>> murd.plot("scan.nii.gz", after, reference="other.nii.gz").savefig("comparison.png")
    """
    outputs = _by_title(after)
    pipeline = pipeline_of(DEFAULT_MODEL)  # only to find the brain and its white matter, in any contrast
    with collect_warnings():  # harmonizing has given them
        corrected = pipeline.inspect(before)
        white = _white_matter(corrected)
        first = _panel("Before", corrected.scan, corrected, white)
        afters = [_panel(title, _on_grid(image, corrected.scan), corrected, white) for title, image in outputs.items()]
        last = None if reference is None else _reference_panel(pipeline, reference)
    return comparison_figure(first, afters, last)


def _by_title(after: object) -> dict[str, ImageLike]:
    if isinstance(after, Mapping) and not is_in_memory(after):  # TorchIO's images are dictionaries too
        outputs = {str(title): image for title, image in after.items()}
    else:
        images = [listed.image for listed in list_scans(after)]
        outputs = {"After" if len(images) == 1 else f"After {n}": image for n, image in enumerate(images, 1)}
    if not outputs:
        raise MurdError("after is empty. Give at least one image.")
    return outputs


def _reference_panel(pipeline: Pipeline, reference: Scans) -> Panel:
    listed = list_references(reference)[0]
    corrected = pipeline.inspect(listed.image, listed.mask)
    return _panel("Reference", corrected.scan, corrected, _white_matter(corrected))


def _white_matter(corrected: Corrected) -> np.ndarray:
    white = corrected.mask & (np.abs(corrected.data - 1) < _NEAR_WHITE)
    return white if white.any() else corrected.mask


def _on_grid(image: ImageLike, like: Scan) -> Scan:
    scan = as_magnitude(read_scan(image))
    if scan.data.shape == like.data.shape and np.allclose(scan.affine, like.affine, atol=_SAME_PLACE_MM):
        return scan
    return replace(scan, data=move(scan.data, np.linalg.inv(scan.affine) @ like.affine, like.data.shape))


def _panel(title: str, scan: Scan, corrected: Corrected, white: np.ndarray) -> Panel:
    """`scan` has the voxels of `corrected`'s grid."""
    level = np.median(scan.data[white])
    if level <= 0:
        raise MurdError(f"{scan.name} is empty where {corrected.scan.name} has its brain. Give that scan's output.")
    return Panel(title, scan.data / level, corrected.mask, corrected.scan.spacing)
