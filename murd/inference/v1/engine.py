"""Pipeline 1: a style of 13 statistics that guess the tissues from intensity, and trials to hit it."""

import numpy as np

from murd.errors import MurdError
from murd.imaging.appearance import MEASURES, in_units, measure_stack
from murd.imaging.noise import missing_noise
from murd.imaging.read import Scan
from murd.imaging.slices import Stack
from murd.inference.check import retone, safe_start
from murd.inference.engine import Engine
from murd.inference.inspection.anatomy import Anatomy
from murd.inference.preprocess import Corrected, Prepared, compose, prepare
from murd.inference.v1.aiming import aim
from murd.inference.v1.correction import correct_scan
from murd.inference.v1.limits import beyond_limits
from murd.store.folder import SITE_STYLES

_SLICES_DESCRIBED = 16
_MEASURED_SHARE = 0.8  # of the step from white to grey matter; partial volume hides the rest


class FirstEngine(Engine):
    @property
    def _measured(self) -> bool:
        """Whether styles start with MEASURES."""
        return self.stored.manifest["architecture"]["name"] == "compact"

    def correct(self, scan: Scan, mask: np.ndarray | None, anatomy: Anatomy | None) -> Corrected:
        return correct_scan(scan, mask, mask_model=self.stored.manifest["pipeline"]["mask"])

    def describe(self, corrected: Corrected) -> tuple[Prepared, np.ndarray]:
        prepared = prepare(corrected, self.voxel_mm)
        return prepared, self.features(prepared.stack)

    def features(self, stack: Stack) -> np.ndarray:
        if self._measured:
            return measure_stack(stack, self.contrast)
        slabs = stack.slabs(stack.spread(_SLICES_DESCRIBED), self.slabbing.depth)
        return np.mean([self.run["describe"](slab[None])[0] for slab in slabs], 0)

    def stored_features(self, stack: Stack, measured: np.ndarray) -> np.ndarray:
        return self.features(stack)  # the `paper` networks learn theirs

    def redraw(
        self, corrected: Corrected, start: np.ndarray, end: np.ndarray, noise: np.random.Generator | None = None
    ) -> np.ndarray:
        if noise and not self._measured:
            raise MurdError('A `paper` model has no measure of noise, so it cannot match it. Use noise="remove".')
        prepared = self.prepare(corrected)
        own = self.measure(corrected)
        style = own + (end - start)
        change, detail = self.change(prepared.stack, own, style)
        if noise:
            change += missing_noise(prepared.stack, change, style[: len(MEASURES)], self.contrast, noise)
        return compose(corrected, prepared.changed(change, detail))

    def retone(self, corrected: Corrected, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        own = self.measure(corrected)
        return retone(safe_start(corrected), self._grey_level(own), self._grey_level(own + (end - start)))

    def beyond_limits(self, style: np.ndarray) -> str | None:
        """The `paper` networks' styles have no limits."""
        return beyond_limits(style, self.stored.weights[SITE_STYLES]) if self._measured else None

    def change(self, stack: Stack, own: np.ndarray, style: np.ndarray) -> tuple[np.ndarray, float]:
        """What to add to a stack of the style `own` so that it has `style`, and the share of its noise to keep."""

        def translate(part: Stack, request: np.ndarray, only: np.ndarray | None = None) -> np.ndarray:
            return self.network_change(part, own, request, only)

        if not self._measured:
            return translate(stack, style), 1.0
        before, after = (in_units(vector[: len(MEASURES)])["noise"] for vector in (own, style))
        return translate(stack, aim(stack, own, style, translate, self.contrast)), min(after / before, 1.0)

    def _grey_level(self, style: np.ndarray) -> float:
        """Grey matter's level in a style, with white matter at 1. A style without measures gives a typical one."""
        step = in_units(style[: len(MEASURES)] if self._measured else np.zeros(len(MEASURES)))["contrast"]
        return 1 + self.contrast.grey_side * step / _MEASURED_SHARE
