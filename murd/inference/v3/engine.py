"""Pipeline 3: to the standard tone, through a linear filter and the networks, and on to the target's tone."""

from dataclasses import replace

import numpy as np

from murd.imaging.appearance import FEATURES, LEVELS
from murd.imaging.cosines import coloured_noise, filtered, frequencies
from murd.imaging.slices import Stack, slab_change
from murd.imaging.spectrum import SIDE, in_bands
from murd.imaging.texture import CORTEX, FEATURE_COUNT, NOISE_SHARE, POWER, SPECTRA, Texture
from murd.inference.preprocess import Corrected, Prepared, keep_dark_voxels
from murd.inference.v2.engine import AnchoredEngine
from murd.inference.v2.request import is_thick, share_of_margin
from murd.inference.v2.tone import ToneCurve
from murd.inference.v3.preparer import SpectralPreparer
from murd.inference.v3.probes import Probes
from murd.inference.v3.request import Request, missing_noise, plan_request

_TONE = slice(len(LEVELS))


class SpectralEngine(AnchoredEngine):
    preparer_class = SpectralPreparer
    has_filter = True

    def redraw(
        self, corrected: Corrected, start: np.ndarray, end: np.ndarray, noise: np.random.Generator | None = None
    ) -> np.ndarray:
        return self._redraw(corrected, start, end, noise, networks=True)

    def redraw_by_filter(
        self, corrected: Corrected, start: np.ndarray, end: np.ndarray, noise: np.random.Generator | None = None
    ) -> np.ndarray:
        return self._redraw(corrected, start, end, noise, networks=False)

    def _redraw(
        self,
        corrected: Corrected,
        start: np.ndarray,
        end: np.ndarray,
        noise: np.random.Generator | None,
        networks: bool,
    ) -> np.ndarray:
        prepared = self.prepare(corrected)
        own = self.measure(corrected)
        style = own + (end - start)
        target = Texture.of(style)
        numbers = self.blueprint.pipeline
        margin = numbers["margins"]["less_noise"] * share_of_margin(own, style) if networks else 0.0
        resolved = _resolved(prepared)
        request = plan_request(Texture.of(own), target, numbers["limits"]["gain"], margin, resolved)

        stack = prepared.stack
        stack = replace(stack, voxels=filtered(stack.in_blocks(), request.gains).reshape(stack.voxels.shape))
        voxels = stack.voxels  # the steps below add to it in place
        if networks:
            voxels += self._network_change(stack, request, own, style)
        if noise:
            voxels += _lacking_noise(stack, own, target, resolved, noise)
        voxels -= prepared.stack.voxels
        head = prepared.changed(voxels, _finest_gain(request))

        curve = ToneCurve.between(start[_TONE], end[_TONE], self.contrast, corrected.anchored)
        from_standard = ToneCurve.from_standard(own[_TONE], self.contrast, corrected.anchored).then(curve)
        return keep_dark_voxels(corrected, prepared.box, from_standard(head))

    def within_reach(self, own: np.ndarray, start: np.ndarray, target: np.ndarray) -> np.ndarray:
        """Between thin and thick slices, a scan keeps its own spectrum, and takes only the amount of the noise."""
        reachable = super().within_reach(own, start, target)
        if not is_thick(own) == is_thick(start) == is_thick(target):
            here, there = (np.exp(in_bands(Texture.of(style).noise)[1:]).mean() for style in (start, target))
            reachable[POWER] = start[POWER]
            reachable[NOISE_SHARE] = start[NOISE_SHARE] + np.log(there / here)
        return reachable

    def comparable(self, styles: np.ndarray) -> np.ndarray:
        return styles[..., : len(FEATURES)]

    def _network_change(self, stack: Stack, request: Request, own: np.ndarray, style: np.ndarray) -> np.ndarray:
        most = self.blueprint.pipeline["margins"]["known_summary"]
        told, asked = (
            np.concatenate([np.clip(texture.summary(), -most, most), np.clip(vector[FEATURE_COUNT:], -1, 1)])[None]
            for texture, vector in ((request.own, own), (request.wanted, style))
        )

        def translate(slab: np.ndarray) -> np.ndarray:
            rows, columns = slab.shape[1:3]
            if rows % 2 or columns % 2:  # the networks work on cells of 2 × 2
                slab = np.pad(slab, [(0, 0), (0, rows % 2), (0, columns % 2), (0, 0)], "edge")
            return self.run["translate"](slab, told, asked)[:, :rows, :columns]

        return slab_change(stack, translate, self.slabbing)


def _lacking_noise(
    stack: Stack, own: np.ndarray, target: Texture, resolved: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """The networks leave more noise in the cortex than in white matter, so it gets only what its spectrum lacks."""
    assert stack.tissues is not None
    measured = own.copy()
    measured[SPECTRA] = Probes.of(stack).measure()
    present = Texture.of(measured)
    in_white = missing_noise(present.noise, target.noise, resolved)
    in_cortex = np.minimum(missing_noise(present.power, target.power_at(present.level), resolved), in_white)
    shape = stack.in_blocks().shape
    seed = rng.integers(2**63)  # one pattern for both, or their blend would be calmer than either
    usual, less = (coloured_noise(lack, shape, np.random.default_rng(seed)) for lack in (in_white, in_cortex))
    return (usual + stack.tissues[CORTEX].reshape(shape) * (less - usual)).reshape(stack.voxels.shape)


def _resolved(prepared: Prepared) -> np.ndarray:
    """Which frequencies of the stack the scan's own grid can hold."""
    steps = prepared.grid.steps[prepared.axes]
    return np.all(np.meshgrid(*(frequencies(SIDE) < step / 2 for step in steps), indexing="ij"), 0)


def _finest_gain(request: Request) -> float:
    """For detail too fine for the stack, which is mostly noise: it goes the way of the finest noise on the axes."""
    change = request.wanted.noise - request.own.noise + request.gains
    return min(float(np.exp(0.5 * np.mean([change[-1, 0, 0], change[0, -1, 0], change[0, 0, -1]]))), 1.0)
