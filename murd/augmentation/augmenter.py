"""Redrawing scans in random styles, with each scan inspected once however often it is drawn."""

import hashlib
import threading

import nibabel as nib
import numpy as np

from murd._utils.checks import check_whole
from murd.augmentation.styles import draw_style
from murd.errors import collect_warnings, warn
from murd.imaging.read import ImageLike, read_scan
from murd.imaging.write import like_scan
from murd.inference.check import edges_kept
from murd.inference.inspection.suitability import unknown_scan_style, wrong_contrast
from murd.inference.pipeline import Pipeline
from murd.inference.preprocess import Corrected

_VOXELS_KEPT = 2**25  # of inspected scans: two large heads, or about ten stripped brains
_STRENGTHS = (1.0, 0.7, 0.4)  # a scan goes only as far towards a drawn style as it keeps its edges
# Labels must still fit, so more is asked than by the check of every result, whose limit is 0.88.
_LEAST_EDGES_KEPT = 0.93
_EDGE_BLUR_MM = 0.5


class Augmenter:
    def __init__(self, pipeline: Pipeline) -> None:
        self._pipeline = pipeline
        self._inspected: dict[bytes, Corrected] = {}  # the one that was used last comes last
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[type, tuple[Pipeline]]:
        return Augmenter, (self._pipeline,)

    def __call__(self, scan: ImageLike, mask: ImageLike | None, seed: int | None) -> nib.Nifti1Image:
        if seed is not None:
            check_whole("seed", seed, 0)
        rng = np.random.default_rng(seed)
        corrected = self._corrected(scan, mask)
        pipeline = self._pipeline
        engine = pipeline.engine
        style = pipeline.new_style("a random scanner", draw_style(engine, corrected, rng))
        noise = "match" if engine.matches_noise else "remove"
        noise_seed = int(rng.integers(2**63))
        unsuited = wrong_contrast(engine, corrected) or unknown_scan_style(engine, corrected)  # at any strength
        for strength in _STRENGTHS:
            with collect_warnings() as doubts:
                result = pipeline.translate(corrected, style, strength=strength, noise=noise, noise_seed=noise_seed)
            if unsuited or (not doubts and _keeps_edges(corrected, result / style.white_matter)):
                break
        for doubt in doubts:
            warn(doubt)
        return like_scan(corrected.scan, result)

    def _corrected(self, scan: ImageLike, mask: ImageLike | None) -> Corrected:
        key = _fingerprint(scan, mask)
        corrected = self._inspected.get(key) or self._pipeline.preprocess(scan, mask)
        with self._lock:
            kept = self._inspected
            kept.pop(key, None)
            while kept and sum(one.data.size for one in (corrected, *kept.values())) > _VOXELS_KEPT:
                del kept[next(iter(kept))]
            kept[key] = corrected
        return corrected


def _keeps_edges(corrected: Corrected, result: np.ndarray) -> bool:
    before, after, mask = (volume[corrected.box] for volume in (corrected.data, result, corrected.mask))
    return edges_kept(before, after, mask, corrected.scan.spacing, [_EDGE_BLUR_MM])[0] >= _LEAST_EDGES_KEPT


def _fingerprint(*images: ImageLike | None) -> bytes:
    """By content, since a loader makes a new object each time, and a file or an array may be changed in place."""
    digest = hashlib.sha256()
    for image in images:
        if image is not None:
            with collect_warnings():  # inspection gives them
                scan = read_scan(image)
            digest.update(np.ascontiguousarray(scan.data).data)
            digest.update(f"{scan.name}{scan.data.shape}".encode(errors="replace"))
            digest.update(scan.original.affine.tobytes() + getattr(scan.original.header, "binaryblock", b""))
    return digest.digest()
