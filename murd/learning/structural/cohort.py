"""The scans of a training run, prepared once and then read from disk a crop at a time."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from murd._utils.files import atomic
from murd._utils.progress import track
from murd.classical import profile
from murd.errors import MurdError
from murd.imaging.appearance import contrast_by_intensity
from murd.imaging.contrasts import KNOWN_CONTRASTS, T1W, T2W, Contrast
from murd.imaging.read import ImageLike, image_name
from murd.imaging.slices import Stack
from murd.inference.inspection.findings import CONTRASTS, Findings, sound_scans, with_odd_contrasts
from murd.inference.inspection.scan import Examination
from murd.inference.preparer import Preparer, Tone
from murd.inference.preprocess import prepare

_CENTRES_KEPT = 4096
_FEWEST_SOUND = 2  # scans of a site; one cannot tell the scanner from the person


@dataclass(frozen=True)
class TrainingScan:
    """A scan to train on, as the user listed it."""

    image: ImageLike
    site: str
    mask: ImageLike | None = None
    subject: str = ""
    session: str = ""


@dataclass(frozen=True)
class PreparedScan:
    """One prepared scan."""

    entry: TrainingScan
    file: Path  # voxels, core and any tissue maps, stacked
    thick: bool
    contrast: Contrast
    appearance: np.ndarray
    profile: np.ndarray  # its histogram, for the classical methods
    centres: np.ndarray  # where crops may be taken
    partner: "PreparedScan | None" = None  # the same person at another site, on this grid
    looks: str | None = None  # its contrast as inspection names it, where its tissues are known
    tone: Tone | None = None  # the way back to its own tone, if it is stored in the standard one

    @property
    def stack(self) -> Stack:
        content = np.load(self.file, mmap_mode="r")
        return Stack(content[0], content[1], self.thick, content[2:] if len(content) > 2 else None)

    def in_own_tone(self) -> np.ndarray:
        voxels = self.stack.voxels.astype(np.float32)
        return self.tone(voxels) if self.tone else voxels

    @property
    def person(self) -> str:
        return self.entry.subject or self.file.name


def prepare_scans(
    entries: Sequence[TrainingScan], preparer: Preparer, folder: Path, show_progress: bool, by_intensity: bool = False
) -> list[PreparedScan]:
    """The scans that pass inspection, as the model that is to learn from them will see scans.

    With `by_intensity`, every scan is treated as T1w or T2w, as murd 0.1 and 0.2 did.
    """
    tracked = track(entries, "Preparing scans", show_progress)
    prepared = [_prepare_scan(entry, preparer, folder, by_intensity) for entry in tracked]
    scans, findings = zip(*prepared, strict=True)
    problems = with_odd_contrasts([found.problems for found in findings], [found.contrast for found in findings])
    sound = _sound_by_site(scans, problems)
    examples = {scan.contrast.name: image_name(scan.entry.image) for scan in sound}
    if len(examples) > 1:
        kinds = " and ".join(f"{example} looks {CONTRASTS[name]}" for name, example in examples.items())
        raise MurdError(f"The scans mix contrasts: {kinds}. Train one model per contrast.")
    return sound


def _prepare_scan(
    entry: TrainingScan, preparer: Preparer, folder: Path, by_intensity: bool
) -> tuple[PreparedScan, Findings]:
    examination = Examination(entry.image, entry.mask)
    anatomy = examination.anatomy(preparer.blueprint.tissue_model)
    looks = anatomy.contrast if anatomy else None
    # Intensity decides between T1w and T2w, since it serves any species. Other contrasts need the tissues.
    plain_kind = looks in (T1W.name, T2W.name)
    by_tissues = looks in KNOWN_CONTRASTS and not plain_kind and not by_intensity
    corrected = preparer.for_contrast(looks if plain_kind or by_tissues else None).inspect(examination)
    plain = prepare(corrected, preparer.blueprint.voxel_mm).stack
    if not plain.core.any():
        raise MurdError(f"The brain in {corrected.scan.name} is too thin to train on. Check the scan and its mask.")
    preparer = preparer.for_contrast(looks if by_tissues else contrast_by_intensity(plain).name)
    prepared, appearance = preparer.describe(corrected)
    histogram = profile(corrected.data[corrected.mask])
    stored = store_scan(entry, prepared.stack, preparer.blueprint.contrast, appearance, histogram, folder)
    return replace(stored, looks=looks, tone=preparer.tone(corrected, appearance)), corrected.findings


def _sound_by_site(scans: Sequence[PreparedScan], problems: Sequence[Sequence[str]]) -> list[PreparedScan]:
    """A site whose scans nearly all have problems keeps them, since learning such a protocol may be the point."""
    kept = []
    for site in dict.fromkeys(scan.entry.site for scan in scans):
        members = [index for index, scan in enumerate(scans) if scan.entry.site == site]
        names = [image_name(scans[index].entry.image) for index in members]
        sound = sound_scans(names, [problems[index] for index in members], "training", fewest=_FEWEST_SOUND)
        kept += [members[index] for index in sound]
    return [scans[index] for index in sorted(kept)]


def store_scan(
    entry: TrainingScan, stack: Stack, contrast: Contrast, appearance: np.ndarray, histogram: np.ndarray, folder: Path
) -> PreparedScan:
    content = np.stack([stack.voxels, stack.core, *([] if stack.tissues is None else stack.tissues)], dtype=np.float16)
    file = folder / f"{hashlib.sha256(content.tobytes()).hexdigest()[:24]}.npy"
    with atomic(file) as scratch, scratch.open("wb") as stream:
        np.save(stream, content)
    inside = np.flatnonzero(stack.core)
    centres = np.transpose(np.unravel_index(np.random.default_rng(0).choice(inside, _CENTRES_KEPT), stack.core.shape))
    return PreparedScan(entry, file, stack.thick, contrast, appearance, histogram, centres.astype(np.int16))


def hold_out(scans: Sequence[PreparedScan], seed: int) -> tuple[list[PreparedScan], list[PreparedScan]]:
    """Split by person: an eighth of each site's people for validation, where the site has three or more."""
    rng = np.random.default_rng(seed)
    sites = sorted({scan.entry.site for scan in scans})
    people = [sorted({scan.person for scan in scans if scan.entry.site == site}) for site in sites]
    chosen: set[str] = set()
    for group in people:
        wanted = max(len(group) // 8, 1) if len(group) >= 3 else 0
        for person in rng.permutation(group).tolist():
            leaves_two = all(len(set(other) - chosen - {person}) >= 2 for other in people if person in other)
            if len(chosen.intersection(group)) < wanted and leaves_two:
                chosen.add(person)
    return [scan for scan in scans if scan.person not in chosen], [scan for scan in scans if scan.person in chosen]
