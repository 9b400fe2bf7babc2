"""What lies in a folder of scans and is in no list of them, and so might be a scan or a site that was lost."""

import os
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path

from murd.imaging.formats import files_of, is_image_file
from murd.study.folder.names import DONE_TABLE, PRIVATE, STYLES, THUMBNAILS

_UNREADABLE = "a folder that cannot be read"
_BROKEN = "a broken link"
_NO_SCANS = "a folder without scans"
_ARCHIVE = "an archive"
_MISPLACED = "an image whose name or place is not that of a scan"
_NO_HEADER = "an image without its header"
OUTPUT = "an output of murd"
REASONS = (OUTPUT, _UNREADABLE, _BROKEN, _NO_SCANS, _ARCHIVE, _MISPLACED, _NO_HEADER)

_ARCHIVES = (".zip", ".tar", ".tgz", ".tar.gz", ".tar.bz2", ".tar.xz", ".7z", ".rar")
_VOXEL_FILES = (".img", ".img.gz", ".brik", ".brik.gz", ".rec")
_TEXT_FILES = (".json", ".tsv", ".bval", ".bvec", ".txt", ".md", "readme", "changes", "license")  # hide no scan
# What BIDS keeps beside the subjects, and beside a subject's scans.
_BESIDE_SUBJECTS = ("code", "derivatives", "docs", "logs", "phenotype", "sourcedata", "stimuli")
_DATATYPES = (
    *("anat", "beh", "dwi", "eeg", "emg", "figures", "fmap", "func", "ieeg", "log", "meg", "micr", "motion", "mrs"),
    *("nirs", "perf", "pet"),
)


def find_unlisted(
    root: Path, listed: Iterable[Path], datasets: Collection[Path], datatypes: Collection[str]
) -> dict[Path, str]:
    """The reason for each such file or folder below `root`.

    Args:
        root: The study's folder of scans.
        listed: The files and folders that are accounted for.
        datasets: The BIDS datasets at or below `root`.
        datatypes: The folders of a subject in which scans were looked for.
    """
    known = set(map(str, listed))
    holding = set()
    for path in known:
        while (parent := os.path.dirname(path)) not in holding and parent != path:
            holding.add(path := parent)
    roots = set(map(str, datasets))

    def explain(folder: str, in_bids: bool) -> Iterator[tuple[str, str]]:
        try:
            with os.scandir(folder) as found:
                entries = sorted(found, key=lambda entry: entry.name)
        except OSError:
            yield folder, _UNREADABLE
            return
        expected = [name for name in _DATATYPES if name not in datatypes] if in_bids else []
        if folder in roots:
            expected += _BESIDE_SUBJECTS
        if any(entry.name in (PRIVATE, DONE_TABLE) for entry in entries):
            expected += [THUMBNAILS, STYLES]
        for entry in entries:
            if entry.path in known or entry.name in expected or entry.name.startswith((".", "__MACOSX")):
                continue
            if not os.path.isdir(entry):
                if reason := _why_file(entry):
                    yield entry.path, reason
            elif entry.path in holding:
                yield from explain(entry.path, in_bids or folder in roots)
            elif os.path.exists(os.path.join(entry, PRIVATE)):
                yield entry.path, OUTPUT
            else:  # a link may lead back to where it lies
                causes = [] if entry.is_symlink() else list(explain(entry.path, in_bids or folder in roots))
                is_session = in_bids and entry.name.startswith("ses-")  # many have only other kinds of data
                yield from causes or ([] if is_session and not entry.is_symlink() else [(entry.path, _NO_SCANS)])

    return {Path(path): reason for path, reason in explain(str(root), False)}


def _why_file(entry: os.DirEntry) -> str | None:
    name = entry.name.lower()
    if name.endswith(_TEXT_FILES):
        return None
    if entry.is_symlink() and not os.path.exists(entry):
        return _BROKEN
    if name.endswith(_ARCHIVES):
        return _ARCHIVE
    if name.endswith(_VOXEL_FILES):
        return _NO_HEADER if len(files_of(Path(entry))) == 1 else None
    return _MISPLACED if is_image_file(Path(entry)) else None
