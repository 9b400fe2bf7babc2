"""Pipeline 3: to the standard tone, through a linear filter and the networks, and on to the target's tone."""

from dataclasses import replace

import numpy as np

from murd.imaging.appearance import FEATURES
from murd.imaging.cosines import coloured_noise, filtered, filtered_volume, frequencies
from murd.imaging.slices import Stack, slab_change
from murd.imaging.spectrum import SIDE, in_bands
from murd.imaging.texture import (
    CORTEX,
    ENOUGH_PEOPLE,
    LEARNED_NUMBERS,
    NOISE_SHARE,
    POWER,
    SCANNERS_TONES,
    SPECTRA,
    TONES,
    WHITE,
    Texture,
)
from murd.inference.check import find_damage, keeps_coarse_edges
from murd.inference.engine import AddedNoise
from murd.inference.preprocess import Corrected, Prepared, keep_dark_voxels
from murd.inference.v2.engine import AnchoredEngine
from murd.inference.v2.request import is_thick, share_of_margin
from murd.inference.v2.tone import ToneCurve
from murd.inference.v3.preparer import SpectralPreparer
from murd.inference.v3.probes import Probes
from murd.inference.v3.request import Request, distance, missing_noise, plan_request, unlikeness
from murd.inference.v3.tones import curve_between

_USUAL_TONES = "style_encoder/tones/usual"  # among the weights
_BLOCKS_RETONED = 16  # of each kind; they show what a curve does to the spectra


class SpectralEngine(AnchoredEngine):
    preparer_class = SpectralPreparer
    has_filter = True
    learns_sites = True

    def redraw(
        self, corrected: Corrected, start: np.ndarray, end: np.ndarray, noise: AddedNoise | None = None
    ) -> np.ndarray:
        return self._redraw(corrected, start, end, noise, networks=True)

    def redraw_by_filter(
        self, corrected: Corrected, start: np.ndarray, end: np.ndarray, noise: AddedNoise | None = None
    ) -> np.ndarray:
        return self._redraw(corrected, start, end, noise, networks=False)

    def _redraw(
        self,
        corrected: Corrected,
        start: np.ndarray,
        end: np.ndarray,
        noise: AddedNoise | None,
        networks: bool,
    ) -> np.ndarray:
        prepared = self.prepare(corrected)
        own = self.measure(corrected)
        style = own + (end - start)
        alone = np.array_equal(start, own)
        numbers = self.blueprint.pipeline
        stack = prepared.stack
        # Guessed tissues tell too little of one scan's scanner.
        curve = self._curve_of_tones(start, end if corrected.anchored or not alone else start, alone)

        share = share_of_margin(own, style)
        # One scan's spectrum is known only roughly, and too sharp is the worse error: it draws rims and raises noise.
        target = Texture.of(style).softened(numbers["margins"]["softer"] * share * alone)
        margin = numbers["margins"]["less_noise"] * share if networks else 0.0
        resolved = _resolved(prepared)
        request = plan_request(_retoned(stack, own, curve), target, numbers["limits"]["gain"], margin, resolved, alone)
        # The curve comes second, since the tones were measured without the scanner's blur and noise.
        stack = replace(stack, voxels=curve(_filtered(stack, request.gains)))
        voxels = stack.voxels  # the steps below add to it in place
        if networks:
            voxels += self._network_change(stack, request, own, style)
        from_standard = self.curves(corrected, start, end)[1]
        if noise:
            _add_as_scanned(voxels, _lacking_noise(stack, own, target, resolved, noise), from_standard)
        voxels -= prepared.stack.voxels
        head = prepared.changed(voxels, _finest_gain(request))
        del stack, voxels  # memory that is reused costs far less time than new memory
        head = from_standard(head)
        return keep_dark_voxels(corrected, prepared.box, head)

    def damage(
        self, corrected: Corrected, result: np.ndarray, start: np.ndarray, end: np.ndarray, doubtful: bool
    ) -> str | None:
        """The finest edges of a very sharp scan are mostly noise, which a softer target rightly takes.

        A filter that softens can invent nothing. So its result then stands in for the scan at the finest scale.
        """
        before = corrected
        if self.contrast.fluid_side != self.contrast.grey_side:
            # In FLAIR, the anchors' curve rightly changes the weight of grey matter's edges beside fluid's.
            before = replace(corrected, data=self.curves(corrected, start, end)[0](corrected.data))
        found = super().damage(before, result, start, end, doubtful)
        softens = Texture.of(end).power_at(0).mean() < Texture.of(start).power_at(0).mean()
        if not found or doubtful or not softens or not keeps_coarse_edges(before, result):
            return found
        return find_damage(replace(corrected, data=self.redraw_by_filter(corrected, start, end)), result)

    def within_reach(self, own: np.ndarray, start: np.ndarray, target: np.ndarray) -> np.ndarray:
        """Between thin and thick slices, a scan keeps its own spectrum and tones, and takes the amount of the noise.

        What seems to be of the target scanner already has all that its people share, and must not get that twice.
        """
        reachable = super().within_reach(own, start, target).copy()
        inferred = slice(SCANNERS_TONES.start, None)
        reachable[inferred] = start[inferred] + unlikeness(start, target) * (target - start)[inferred]
        if not is_thick(own) == is_thick(start) == is_thick(target):
            here, there = (np.exp(in_bands(Texture.of(style).noise)[1:]).mean() for style in (start, target))
            for kept in (POWER, TONES, SCANNERS_TONES):
                reachable[kept] = start[kept]
            reachable[NOISE_SHARE] = start[NOISE_SHARE] + np.log(there / here)
        return reachable

    def site_style(self, styles: np.ndarray, site: int) -> np.ndarray:
        """A few scans do not show what a site's people share, so they give only the scanner's share of their tones."""
        style = super().site_style(styles, site)
        if len(styles) < ENOUGH_PEOPLE:
            style[TONES] = style[SCANNERS_TONES] = styles[:, -1, SCANNERS_TONES].mean(0)
        return style

    def with_learned(self, estimate: np.ndarray, site_style: np.ndarray) -> np.ndarray:
        return np.concatenate([estimate[: LEARNED_NUMBERS.start], site_style[LEARNED_NUMBERS]])

    def same_scanner(self, style: np.ndarray, other: np.ndarray) -> bool:
        return distance(style, other) <= 1

    def comparable(self, styles: np.ndarray) -> np.ndarray:
        return styles[..., : len(FEATURES)]

    def _curve_of_tones(self, start: np.ndarray, end: np.ndarray, alone: bool) -> ToneCurve:
        """A scan alone goes by way of the usual tones, so that the limits of slope treat all scanners alike."""
        if not alone:
            return curve_between(start[TONES], end[TONES], self.contrast)
        usual = self.stored.weights[_USUAL_TONES]
        there, back = (curve_between(style[SCANNERS_TONES], usual, self.contrast) for style in (start, end))
        return there.then(back.inverse())

    def _network_change(self, stack: Stack, request: Request, own: np.ndarray, style: np.ndarray) -> np.ndarray:
        summaries = request.summaries(self.blueprint.pipeline["margins"]["known_summary"])
        told, asked = (
            np.append(summary, np.clip(vector[LEARNED_NUMBERS], -1, 1))[None]
            for summary, vector in zip(summaries, (own, style), strict=True)
        )

        def translate(slab: np.ndarray) -> np.ndarray:
            rows, columns = slab.shape[1:3]
            if rows % 2 or columns % 2:  # the networks work on cells of 2 × 2
                slab = np.pad(slab, [(0, 0), (0, rows % 2), (0, columns % 2), (0, 0)], "edge")
            return self.run["translate"](slab, told, asked)[:, :rows, :columns]

        return slab_change(stack, translate, self.slabbing)


def _filtered(stack: Stack, gains: np.ndarray) -> np.ndarray:
    return filtered(stack.in_blocks(), gains)[:, 0] if stack.thick else filtered_volume(stack.voxels, gains)


def _retoned(stack: Stack, own: np.ndarray, curve: ToneCurve) -> Texture:
    """The texture that a curve would give a stack of the style `own`."""
    probes = Probes.of(stack).some(_BLOCKS_RETONED, np.random.default_rng(0))
    retoned = own.copy()
    retoned[SPECTRA] += probes.with_blocks(curve(probes.blocks)).measure() - probes.measure()
    return Texture.of(retoned)


def _lacking_noise(
    stack: Stack, own: np.ndarray, target: Texture, resolved: np.ndarray, noise: AddedNoise
) -> np.ndarray:
    """The networks leave more noise in the cortex than in white matter, so it gets only what its spectrum lacks."""
    assert stack.tissues is not None
    measured = own.copy()
    measured[SPECTRA] = Probes.of(stack).measure()
    present = Texture.of(measured)
    lacking = missing_noise(present.noise, target.noise, resolved)
    by_tissue = {CORTEX: np.minimum(missing_noise(present.power, target.power_at(present.level), resolved), lacking)}
    if noise.later_slope != 1:
        by_tissue[WHITE] = missing_noise(present.noise, target.noise - 2 * np.log(noise.later_slope), resolved)
    shape = stack.in_blocks().shape
    seed = noise.rng.integers(2**63)  # one pattern for all, or their blend would be calmer than any

    def drawn(spectrum: np.ndarray) -> np.ndarray:
        return coloured_noise(spectrum, shape, np.random.default_rng(seed)).reshape(stack.voxels.shape)

    usual = drawn(lacking)
    return usual + sum(stack.tissues[tissue] * (drawn(its_own) - usual) for tissue, its_own in by_tissue.items())


def _add_as_scanned(voxels: np.ndarray, noise: np.ndarray, from_standard: ToneCurve) -> None:
    """In place. A scanner's noise is even in its own tone. It is complex, and so lifts air as well as roughening it."""
    in_white = from_standard.slopes(np.ones(1))
    for plane, real, imaginary in zip(voxels, noise, noise[::-1, ::-1], strict=True):  # mirrored, it is other noise
        gains = in_white / from_standard.slopes(plane)
        np.hypot(np.maximum(plane, 0) + gains * real, gains * imaginary, out=plane)


def _resolved(prepared: Prepared) -> np.ndarray:
    """Which frequencies of the stack the scan's own grid can hold."""
    steps = prepared.grid.steps[prepared.axes]
    return np.all(np.meshgrid(*(frequencies(SIDE) < step / 2 for step in steps), indexing="ij"), 0)


def _finest_gain(request: Request) -> float:
    """For detail too fine for the stack, which is mostly noise: it goes the way of the finest noise on the axes."""
    change = request.wanted.noise - request.own.noise + request.gains
    return min(float(np.exp(0.5 * np.mean([change[-1, 0, 0], change[0, -1, 0], change[0, 0, -1]]))), 1.0)
