"""Pipeline 1, whose networks see a scan in its own tone. Its styles are either measured or learned."""

import numpy as np

from murd.errors import MurdError
from murd.imaging.appearance import MEASURES, in_units, measure_stack
from murd.imaging.contrasts import Contrast
from murd.imaging.noise import missing_noise
from murd.imaging.slices import Stack
from murd.inference.check import retone, safe_start
from murd.inference.engine import AddedNoise, Engine
from murd.inference.preprocess import Corrected, Prepared, compose, prepare
from murd.inference.v1.aiming import aim
from murd.inference.v1.limits import beyond_limits
from murd.inference.v1.preparer import IntensityPreparer
from murd.store.architectures import CONTENT_CELL
from murd.store.folder import SITE_STYLES

_SLICES_DESCRIBED = 16
_MEASURED_SHARE = 0.8  # of the step from white to grey matter; partial volume hides the rest
_MEASURED = slice(len(MEASURES))


class MeasuredStyleEngine(Engine):
    """A style starts with 13 statistics that guess the tissues from intensity, and trials make the output hit them."""

    preparer_class = IntensityPreparer

    def stored_features(self, stack: Stack, measured: np.ndarray) -> np.ndarray:
        return measure_stack(stack, self.contrast)

    def redraw(
        self, corrected: Corrected, start: np.ndarray, end: np.ndarray, noise: AddedNoise | None = None
    ) -> np.ndarray:
        prepared = self.prepare(corrected)
        stack = prepared.stack
        own = self.measure(corrected)
        style = own + (end - start)

        def translate(part: Stack, request: np.ndarray, only: np.ndarray | None = None) -> np.ndarray:
            return self.network_change(part, own, request, only)

        change = translate(stack, aim(stack, own, style, translate, self.contrast))
        if noise:
            change += missing_noise(stack, change, style[_MEASURED], self.contrast, noise.rng)
        before, after = (in_units(vector[_MEASURED])["noise"] for vector in (own, style))
        return compose(corrected, prepared.changed(change, min(after / before, 1.0)))

    def retone(self, corrected: Corrected, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        own = self.measure(corrected)
        grey, new_grey = (_grey_level(style[_MEASURED], self.contrast) for style in (own, own + (end - start)))
        return retone(safe_start(corrected), grey, new_grey)

    def beyond_limits(self, style: np.ndarray) -> str | None:
        return beyond_limits(style, self.stored.weights[SITE_STYLES], self.blueprint)


class LearnedStyleEngine(Engine):
    """A network finds the style, as in the paper. Such a style has no limits, and says nothing of tone or noise."""

    preparer_class = IntensityPreparer
    matches_noise = False

    def describe(self, corrected: Corrected) -> tuple[Prepared, np.ndarray]:
        prepared = prepare(corrected, self.voxel_mm)
        return prepared, self._features(prepared.stack)

    def stored_features(self, stack: Stack, measured: np.ndarray) -> np.ndarray:
        return self._features(stack)

    def redraw(
        self, corrected: Corrected, start: np.ndarray, end: np.ndarray, noise: AddedNoise | None = None
    ) -> np.ndarray:
        if noise:
            name = self.blueprint.architecture.name
            raise MurdError(f'A `{name}` model has no measure of noise, so it cannot match it. Use noise="remove".')
        prepared = self.prepare(corrected)
        own = self.measure(corrected)
        change = self.network_change(prepared.stack, own, own + (end - start))
        return compose(corrected, prepared.changed(change, detail=1.0))

    def retone(self, corrected: Corrected, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        typical = _grey_level(np.zeros(len(MEASURES)), self.contrast)
        return retone(safe_start(corrected), typical, typical)

    def beyond_limits(self, style: np.ndarray) -> str | None:
        return None

    def _features(self, stack: Stack) -> np.ndarray:
        slabs = stack.slabs(stack.spread(_SLICES_DESCRIBED), self.slabbing.depth)
        return np.mean([self.run["describe"](slab[None])[0] for slab in slabs], 0)


class BrainStyleEngine(LearnedStyleEngine):
    """The style is a mean over the brain alone, as in training, so the background of a slab has no say."""

    def network_change(
        self, stack: Stack, own: np.ndarray, style: np.ndarray, only: np.ndarray | None = None
    ) -> np.ndarray:
        _, rows, columns = stack.voxels.shape
        padding = [(0, 0), (0, -rows % CONTENT_CELL), (0, -columns % CONTENT_CELL)]
        in_whole_cells = Stack(np.pad(stack.voxels, padding), np.pad(stack.core, padding), stack.thick)
        return super().network_change(in_whole_cells, own, style, only)[:, :rows, :columns]

    def _features(self, stack: Stack) -> np.ndarray:
        centres = stack.spread(_SLICES_DESCRIBED)
        slabs = stack.slabs(centres, self.slabbing.depth)
        return self.run["describe"](slabs[None], stack.core[centres][None])[0]


def _grey_level(appearance: np.ndarray, contrast: Contrast) -> float:
    """Grey matter's level, with white matter at 1."""
    return 1 + contrast.grey_side * in_units(appearance)["contrast"] / _MEASURED_SHARE
