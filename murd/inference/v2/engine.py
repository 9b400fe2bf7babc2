"""Pipeline 2: a tone curve to the standard, a limited change of texture, and a tone curve to the target."""

import numpy as np

from murd.imaging.appearance import FEATURES, LEVELS, MEASURES, TEXTURE, in_units
from murd.imaging.noise import missing_noise
from murd.inference.check import find_damage, retone, safe_start
from murd.inference.engine import AddedNoise, Engine
from murd.inference.preprocess import Corrected, blend_in
from murd.inference.v2.limits import Limits
from murd.inference.v2.preparer import AnchoredPreparer
from murd.inference.v2.request import within_reach, without_added_noise, without_ripples
from murd.inference.v2.tone import ToneCurve, cortex_level
from murd.store.folder import SITE_STYLES

_TONE = slice(len(LEVELS))


class AnchoredEngine(Engine):
    preparer_class = AnchoredPreparer

    def redraw(
        self, corrected: Corrected, start: np.ndarray, end: np.ndarray, noise: AddedNoise | None = None
    ) -> np.ndarray:
        prepared = self.prepare(corrected)
        own = self.measure(corrected)
        limits = self._limits()
        known, style = limits.clip(own), limits.clip(own + (end - start))
        numbers = self.blueprint.pipeline
        calm = limits.clip(without_added_noise(known, style, numbers["margins"]["less_noise"]))
        known, request = without_ripples(known, calm, numbers["limits"])
        change = self.network_change(prepared.stack, known, request)
        if noise:
            change += missing_noise(prepared.stack, change, _appearance(style), self.contrast, noise.rng)
        before, after = (in_units(_appearance(vector))["noise"] for vector in (known, request))
        brain = prepared.changed(change, min(after / before, 1.0))
        curve, from_standard = self.curves(corrected, start, end)
        return blend_in(corrected, curve(corrected.data), from_standard(brain))

    def curves(self, corrected: Corrected, start: np.ndarray, end: np.ndarray) -> tuple[ToneCurve, ToneCurve]:
        """The ways to the result's tone: from the scan's own, and from the standard one."""
        curve = ToneCurve.between(start[_TONE], end[_TONE], self.contrast, corrected.anchored)
        own = ToneCurve.from_standard(self.measure(corrected)[_TONE], self.contrast, corrected.anchored)
        return curve, own.then(curve)

    def retone(self, corrected: Corrected, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        corrected = safe_start(corrected)
        if corrected.anchored:  # or else its levels are guesses, from the very style that is in doubt
            result = ToneCurve.between(start[_TONE], end[_TONE], self.contrast)(corrected.data)
            if not find_damage(corrected, result, doubtful=True):
                return result
        return retone(corrected, *(cortex_level(style[_TONE], self.contrast) for style in (start, end)))

    def within_reach(self, own: np.ndarray, start: np.ndarray, target: np.ndarray) -> np.ndarray:
        return within_reach(own, start, target)

    def beyond_limits(self, style: np.ndarray) -> str | None:
        return self._limits().beyond(style)

    def _limits(self) -> Limits:
        return Limits.around(self.stored.weights[SITE_STYLES], self.blueprint)


def _appearance(style: np.ndarray) -> np.ndarray:
    """A style's texture, in its place among the MEASURES."""
    appearance = np.zeros(len(MEASURES))
    appearance[TEXTURE] = style[len(LEVELS) : len(FEATURES)]
    return appearance
