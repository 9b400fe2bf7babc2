"""Finding a DICOM series, and converting it with dcm2niix."""

import os
import re
import subprocess
from pathlib import Path

from murd._utils.extras import import_extra
from murd.errors import MurdError, warn

_PREAMBLE = 128  # bytes, before the letters DICM
_DEEPEST = 9  # folders down: the most that dcm2niix searches
# dcm2niix also remarks on much that is harmless. These remarks mean that slices are lost, and these that they may be.
_DAMAGE = re.compile(
    r"not large enough to store (image|JPEG)|corrupt file|interslice distance varies|not divisible|slices skipped",
    re.IGNORECASE,
)
_DOUBT = re.compile(
    r"missing (images|DICOMs)|may be missing|unable to determine spatial|gantry tilt is|bogus spatial", re.IGNORECASE
)
_RESOLVED = "resolved inter-slice distance"
_RESAMPLED_COPY = re.compile(r"_(Eq|Tilt)_\d+")  # written beside the image itself
# Likewise: Philips' diffusion series again, with the trace that the scanner appended; and overlays, as masks.
_BY_PRODUCT = re.compile(r"(.+)_(?:ADC|ROI\d+)")


def is_dicom(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return path.name.upper() != "DICOMDIR" and file.read(_PREAMBLE + 4)[_PREAMBLE:] == b"DICM"
    except OSError:
        return False


def files_below(folder: Path) -> list[Path]:
    """The files that dcm2niix may look at, without hidden ones."""
    found = []
    for place, folders, names in os.walk(folder):
        folders[:] = [name for name in folders if not name.startswith(".")]
        found += [Path(place, name) for name in names if not name.startswith(".")]
    return sorted(filter(Path.is_file, found))


def convert_series(folder: Path, scratch: Path, *, look_below: bool) -> Path:
    """The NIfTI file of the one series in `folder`. It lies in `scratch`, with any .bval and .bvec."""
    depth = _DEEPEST if look_below else 0
    # No user's defaults, no sidecar and no packing; files are named by series number and description.
    options = ["-g", "i", "-b", "n", "-z", "n", "-d", str(depth), "-f", "%s_%d", "-o", str(scratch)]
    command = [import_extra("dcm2niix").bin, *options, str(folder.resolve())]
    done = subprocess.run(command, capture_output=True, text=True, errors="replace")
    remarks = list(dict.fromkeys(line.strip().rstrip(".") for line in (done.stdout + done.stderr).splitlines()))
    damage = [line for line in remarks if _DAMAGE.search(line)]
    if any(_RESOLVED in line for line in remarks):  # the slices were only out of order
        damage = [line for line in damage if "distance varies" not in line]
    doubts = [line for line in remarks if _DOUBT.search(line)]
    if damage:
        raise MurdError(
            f"{folder} has missing or damaged slices. dcm2niix says: {'; '.join((damage + doubts)[:3])}. "
            "Copy the series again."
        )
    images = [image for image in sorted(scratch.glob("*.nii")) if not _RESAMPLED_COPY.search(image.stem)]
    images = [image for image in images if not _is_by_product(image)]
    if len(images) > 1:
        names = ", ".join(image.stem for image in images)
        raise MurdError(
            f"{folder} holds {len(images)} DICOM series or echoes ({names}). Put one in a folder of its own."
        )
    if not images or done.returncode:
        complaints = [line for line in remarks if line.lower().startswith(("error", "warning"))] or remarks[-1:]
        raise MurdError(f"dcm2niix cannot convert {folder}: {'; '.join(complaints[:3])}.")
    if doubts:
        warn(f"{folder} may be incomplete or misplaced. dcm2niix says: {'; '.join(doubts[:3])}.")
    return images[0]


def _is_by_product(image: Path) -> bool:
    """A series' own description may end in the same way, but then no image has the rest of its name."""
    named = _BY_PRODUCT.fullmatch(image.stem)
    return named is not None and image.with_stem(named[1]).exists()
