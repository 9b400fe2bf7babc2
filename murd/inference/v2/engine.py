"""Pipeline 2: a tone curve to the standard, a limited change of texture, and a tone curve to the target."""

import numpy as np

from murd.errors import MurdError
from murd.imaging.appearance import FEATURES, LEVELS, MEASURES, TEXTURE, in_units
from murd.imaging.noise import missing_noise
from murd.imaging.read import Scan
from murd.inference.check import find_damage, retone, safe_start
from murd.inference.engine import Engine
from murd.inference.inspection.anatomy import Anatomy
from murd.inference.inspection.tissue_network import TISSUE_MODEL
from murd.inference.preprocess import Corrected, Prepared, blend_in
from murd.inference.v2.correction import correct_scan
from murd.inference.v2.description import describe_scan
from murd.inference.v2.limits import Limits
from murd.inference.v2.request import within_reach, without_added_noise, without_ripples
from murd.inference.v2.tone import ToneCurve, cortex_level
from murd.store.folder import SITE_STYLES, StoredModel

_TONE = slice(len(LEVELS))


class AnchoredEngine(Engine):
    def __init__(self, stored: StoredModel) -> None:
        super().__init__(stored)
        if (tissues := stored.manifest["pipeline"]["mask"]) != TISSUE_MODEL:
            raise MurdError(f"{stored.manifest['name']} needs {tissues}, which this murd lacks. Upgrade murd-mri.")

    def correct(self, scan: Scan, mask: np.ndarray | None, anatomy: Anatomy | None) -> Corrected:
        return correct_scan(scan, mask, anatomy, self.contrast)

    def describe(self, corrected: Corrected) -> tuple[Prepared, np.ndarray]:
        return describe_scan(corrected, self.voxel_mm, self.contrast)

    def redraw(
        self, corrected: Corrected, start: np.ndarray, end: np.ndarray, noise: np.random.Generator | None = None
    ) -> np.ndarray:
        prepared = self.prepare(corrected)
        own = self.measure(corrected)
        limits = self._limits()
        known, style = limits.clip(own), limits.clip(own + (end - start))
        known, request = without_ripples(known, limits.clip(without_added_noise(known, style)))
        change = self.network_change(prepared.stack, known, request)
        if noise:
            change += missing_noise(prepared.stack, change, _appearance(style), self.contrast, noise)
        before, after = (in_units(_appearance(vector))["noise"] for vector in (known, request))
        brain = prepared.changed(change, min(after / before, 1.0))
        curve = ToneCurve.between(start[_TONE], end[_TONE], self.contrast, corrected.anchored)
        from_standard = ToneCurve.from_standard(own[_TONE], self.contrast, corrected.anchored).then(curve)
        return blend_in(corrected, curve(corrected.data), from_standard(brain))

    def retone(self, corrected: Corrected, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        corrected = safe_start(corrected)
        if corrected.anchored:  # or else its levels are guesses, from the very style that is in doubt
            result = ToneCurve.between(start[_TONE], end[_TONE], self.contrast)(corrected.data)
            if not find_damage(corrected, result, doubtful=True):
                return result
        return retone(corrected, *(cortex_level(style[_TONE], self.contrast) for style in (start, end)))

    def within_reach(self, start: np.ndarray, target: np.ndarray) -> np.ndarray:
        return within_reach(start, target)

    def beyond_limits(self, style: np.ndarray) -> str | None:
        return self._limits().beyond(style)

    def _limits(self) -> Limits:
        return Limits.around(self.stored.weights[SITE_STYLES], self.contrast)


def _appearance(style: np.ndarray) -> np.ndarray:
    """A style's texture, in its place among the MEASURES."""
    appearance = np.zeros(len(MEASURES))
    appearance[TEXTURE] = style[len(LEVELS) : len(FEATURES)]
    return appearance
