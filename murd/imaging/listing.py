"""The scans in a folder or a list, each with its brain mask. References, training and studies all list them here."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from murd._utils.files import real_path
from murd.errors import MurdError, collect_warnings, first_line, warn
from murd.imaging.formats import IMAGE_SUFFIXES, image_stem, is_dicom_series, is_image_file
from murd.imaging.in_memory import is_array, is_in_memory, not_a_scan
from murd.imaging.read import ImageLike, read_scan

# What stands beside a scan's name in that of its brain mask, as FSL, HD-BET, ANTs and people write it.
_MASK_NAMES = (
    re.compile(r"(.+)[_.-]mask"),
    re.compile(r"(.+)[_.-](?:brain|bet|brainextraction)[_.-]?mask"),
    re.compile(r"(?:brain[_.-]?)?mask[_.-](.+)"),
)
_BIDS_MASK = re.compile(r"(sub-.+)_(?:desc|label)-brain_mask")
_LONE_MASK = re.compile(r"(?:brain[_.-]?)?mask")
# Such a name only raises the question, and the voxels answer it: FreeSurfer's brainmask.mgz is a scan.
_LABEL_WORDS = re.compile(
    r"(?:masks?|seg|segmentation|parc|labels?|tissues|regions|lesions?|ribbon|(?<![a-z])(?:roi|pve))(?![a-z])"
)
_MOSTLY_FLAT = 0.5  # of a label map's voxels equal their neighbour; in a scan, noise makes that rare
_NAMES_SHOWN = 5


@dataclass(frozen=True)
class ListedScan:
    image: ImageLike
    mask: Path | None = None


def list_scans(scans: object) -> list[ListedScan]:
    """One scan, a folder of scans or a collection of either, as a flat list in which masks are paired with scans."""
    images = _flatten(scans)
    if len(images) == 1 and isinstance(scans, str | os.PathLike) and images[0] == real_path(scans):
        return [ListedScan(scans)]  # named on its own, so it is meant as a scan
    masks = pair_masks([image for image in images if isinstance(image, Path)], open_all=True)
    listed = [
        ListedScan(image, masks[image]) if isinstance(image, Path) else ListedScan(image)
        for image in images
        if not isinstance(image, Path) or image in masks
    ]
    if images and not listed:
        raise MurdError(f"{scans} holds only masks or label maps. Give the scans too.")
    return listed


def input_files(scans: object) -> list[Path]:
    """Every file or DICOM folder that `list_scans` would look at, masks included: what no output may replace."""
    return [image for image in _flatten(scans) if isinstance(image, Path)]


def find_images(root: Path, enter: Callable[[Path], bool] = lambda folder: True) -> list[Path]:
    """Every image and DICOM series below `root`, in the subfolders that `enter` accepts."""
    found = []
    visited = set()
    for place, folders, files in os.walk(root, onerror=_warn_unreadable, followlinks=True):
        folder = Path(place)
        visited.add(folder.resolve())
        folders[:] = [
            name
            for name in sorted(folders)
            if not _is_hidden(name) and (folder / name).resolve() not in visited and enter(folder / name)
        ]
        if os.access(folder, os.X_OK) and is_dicom_series(folder):  # or else its files fail one by one
            found.append(folder)
        else:
            found += [folder / name for name in sorted(files) if is_image_file(folder / name)]
    return found


def pair_masks(paths: Sequence[Path], *, open_all: bool = False) -> dict[Path, Path | None]:
    """The scans among `paths`, each with the brain mask that is named after it in the same folder.

    Other masks and label maps are left out, with a warning. Only files with a telling name are opened to find them,
    unless `open_all` is set, which would be slow for a whole study.
    """
    stems = defaultdict(list)
    for path in dict.fromkeys(paths):
        stems[path.parent].append((image_stem(path).lower(), path))
    masks: dict[Path, Path] = {}
    for neighbours in stems.values():
        masks |= _masks_by_name(neighbours)
    paired = set(masks.values())
    unpaired = [path for path in paths if path not in paired]
    label_maps = {path for path in unpaired if _is_label_map(path, open_all)}
    scans = {path: masks.get(path) for path in unpaired if path not in label_maps}
    # A plain mask.nii beside a folder's only scan is that scan's.
    counts = Counter(path.parent for path in scans)
    lone_masks = {path.parent: path for path in sorted(label_maps) if _LONE_MASK.fullmatch(image_stem(path).lower())}
    for path, mask in scans.items():
        if mask is None and counts[path.parent] == 1:
            scans[path] = lone_masks.get(path.parent)
    if left_out := sorted(label_maps - set(scans.values())):
        warn(f"Left out as label maps, or masks of no scan: {some_of(left_out)}. The mask of NAME is called NAME_mask.")
    return scans


def some_of(names: Sequence[object]) -> str:
    """The first few of many names, for a message."""
    shown = ", ".join(map(str, names[:_NAMES_SHOWN]))
    return shown if len(names) <= _NAMES_SHOWN else f"{shown} and {len(names) - _NAMES_SHOWN} more"


def _masks_by_name(neighbours: Sequence[tuple[str, Path]]) -> dict[Path, Path]:
    """For the files of one folder, given with their lower-case stems: each scan's mask."""
    by_owner: dict[str, Path] = {}
    for pattern in (*_MASK_NAMES, _BIDS_MASK):
        for stem, path in neighbours:
            if named := pattern.fullmatch(stem):
                by_owner.setdefault(named[1], path)
    masks = {}
    for stem, path in neighbours:
        owners = [stem]
        if bids_scan := re.fullmatch(r"(sub-.+?)(?:_desc-[a-z0-9]+)?_(?:t1w|t2w|flair|pdw|dwi)", stem):
            owners.append(bids_scan[1])
        if mask := next((by_owner[owner] for owner in owners if owner in by_owner), None):
            masks[path] = mask
    return masks


def _is_label_map(path: Path, open_all: bool) -> bool:
    named_so = bool(_LABEL_WORDS.search(image_stem(path).lower()))
    if os.path.isdir(path) or not (named_so or open_all):
        return False
    try:
        with collect_warnings():  # they come again if it is read as a scan
            data = read_scan(path, series=True).data
    except MurdError:  # empty or damaged, so the name has to decide
        return named_so
    if not named_so:
        return bool(((data == 0) | (data == data.max())).all())
    is_probability = data.min() >= 0 and data.max() <= 1
    inside = data[1:] != 0
    return bool(is_probability or np.count_nonzero(inside & (data[1:] == data[:-1])) >= _MOSTLY_FLAT * inside.sum())


def _flatten(scans: Any) -> list[ImageLike]:
    if is_in_memory(scans):
        return [scans]
    if isinstance(scans, str | os.PathLike):
        path = real_path(scans)
        if not os.path.isdir(path):
            return [path]
        # Images count in the folder itself. DICOM series lie in subfolders, and deep down if it holds no images.
        has_images = os.access(path, os.R_OK) and any(map(is_image_file, path.iterdir()))
        below = find_images(path, enter=lambda folder: folder.parent == path or not has_images)
        found = [image for image in below if image.parent == path or image.is_dir()]
        if not found:
            raise MurdError(f"The folder {scans} holds no scans ({', '.join(IMAGE_SUFFIXES)} or DICOM).")
        return list(found)
    has_voxels = is_array(scans) and len(scans.shape) > 1  # a column of paths is an array too
    if has_voxels or isinstance(scans, bytes | Mapping) or not hasattr(scans, "__iter__"):
        raise not_a_scan(scans)
    return [image for item in scans for image in _flatten(item)]


def _is_hidden(name: str) -> bool:
    return name.startswith((".", "__MACOSX"))


def _warn_unreadable(error: OSError) -> None:
    warn(f"Cannot list the folder {error.filename}: {first_line(error)}. Any scans in it are left out.")
