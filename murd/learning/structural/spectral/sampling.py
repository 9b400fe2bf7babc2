"""Batches for the `spectral` networks. Every input has been through the linear filter, just as a user's scan is.

A crop comes from a real scan, on its own scanner or on a simulated one. It is then sent either to a second simulated
scanner, where its goal is known, or to a real site, where only a discriminator can judge it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from murd.imaging.cosines import coloured_noise, filtered, transform, white_noise
from murd.imaging.slices import cut_blocks
from murd.imaging.spectrum import in_bands
from murd.imaging.texture import SPECTRA, TONES, WHITE, Texture
from murd.inference.preparer import Tone
from murd.inference.v3.probes import Probes, purity
from murd.inference.v3.request import Request, missing_noise, plan_request, unlikeness
from murd.inference.v3.tones import curve_between
from murd.learning.structural.anatomy import add_vessels, vary_anatomy
from murd.learning.structural.cohort import PreparedScan
from murd.learning.structural.config import Config
from murd.learning.structural.sampling import Batch, Sampler, collate
from murd.learning.structural.spectral.scanners import KSpaceScanner

_STEPS_A_ROUND = 32
_USES = 3  # of a crop within a round, since simulating it costs as much as learning from it
_PROBES = 4  # blocks of each kind, from which a simulated scanner's effect on a scan's features is measured
_PROBES_KEPT = 32  # of each kind and scan
_SCANS_KEPT = 64  # whose probes stay in memory, at 4 MB each
_CURVES_KEPT = 100  # between pairs of sites, at 0.3 MB each
_REAL_SCANNER = 0.4  # how often a scan is left as its own scanner made it
_WAYS = {"name": 0.5, "reference": 0.2, "simulated reference": 0.3}  # how often a site is given in each way
_WITH_SOURCE = 0.3  # how often the scan's own site is named too, where the target is
_MARGINS = (0.0, 1.25)  # times the pipeline's margin of noise, which is smaller near a scan's own style
_LINES = 0.6  # how often thin lines are drawn into the crops
_LINES_A_CROP = 3  # since few of them cross white matter, where noise is most like them
_LINE_GAINS = (-0.25, 0.45)  # on a bright vessel; perivascular spaces are such lines too, and dark
_PLANTED = 0.05  # a voxel that simulated disease changed by more than this must be kept, and is no noise
_THICK_SLICES = 0.06  # how often a thin scan is made thick, where its goal is known
_THICKNESS = 4  # slices
_OUTWARDS = 8.0  # voxels; the spread by which crops with a known goal stray from the brain, and so into the scalp
_UNEVEN_NOISE = 0.15  # the spread of the noise's logarithm over the head, as coils and parallel imaging give it
_MOST_AMPLIFIED = 3.0  # as the filter


@dataclass(frozen=True)
class _Crops:
    """Of one scan. Each has shape (crop, slice, row, column), with one slice if they are thick."""

    voxels: np.ndarray
    core: np.ndarray
    tissues: np.ndarray  # with the maps as a first axis
    planted: np.ndarray  # what simulated disease added, and what lines did, where that is visible; as a first axis


class SpectralSampler(Sampler):
    """Its crops have shape (crop, slice, row, column)."""

    def __init__(self, scans: Sequence[PreparedScan], sites: Sequence[str], config: Config, seed: int) -> None:
        super().__init__(scans, sites, config, seed)
        blueprint = config.blueprint(scans[0].contrast)
        self.gain_limits = blueprint.pipeline["limits"]["gain"]
        self.margins = blueprint.architecture.pipeline["margins"]  # the widest that any contrast has
        self.site_features = {site: np.mean([x.appearance for x in group], 0) for site, group in self.by_site.items()}
        self._scans = {scan.file: scan for scan in scans}
        self._probes = lru_cache(_SCANS_KEPT)(lambda file: _kept_probes(self._scans[file]))
        self._site_of = {scan.file: site for site, group in self.by_site.items() for scan in group}
        self._curves = lru_cache(_CURVES_KEPT)(self._curve_between)
        self._items = lru_cache(1)(self._make_items)

    def batch(self, step: int) -> Batch:
        """Crops that go to a simulated scanner."""
        return self._chosen(self._items(step // _STEPS_A_ROUND)[0], self.config.batch, step)

    def targets(self, step: int) -> Batch:
        """Crops that go to a real site, beside real crops of that site."""
        chosen = self._chosen(self._items(step // _STEPS_A_ROUND)[1], self.config.site_batch, step)
        return {name if name.startswith("real") else f"site_{name}": value for name, value in chosen.items()}

    def _chosen(self, items: list[Batch], count: int, step: int) -> Batch:
        rng = np.random.default_rng([self.seed, 1, step])
        return collate([items[index] for index in rng.choice(len(items), count, replace=count > len(items))])

    def _make_items(self, number: int) -> tuple[list[Batch], list[Batch]]:
        rng = np.random.default_rng([self.seed, 0, number])
        travelling: list[Batch] = []
        sent: list[Batch] = []
        while len(travelling) * _USES < _STEPS_A_ROUND * self.config.batch:
            travelling += self._to_simulated_scanner(rng)
        while len(sent) * _USES < _STEPS_A_ROUND * self.config.site_batch:
            sent += self._to_real_site(rng)
        return travelling, sent

    def _to_simulated_scanner(self, rng: np.random.Generator) -> list[Batch]:
        """The goal keeps some of the input's own noise, as much as the second scanner has at most."""
        scan = self._any_scan(rng)
        crops = self._cut(scan, self.config.crops_per_scan, rng, _OUTWARDS)
        probes = self._probes(scan.file).some(_PROBES, rng)
        unchanged = probes.measure()
        if not scan.thick and rng.random() < _THICK_SLICES:
            crops = _Crops(*map(_thickened, vars(crops).values()))
            probes = Probes(*map(_thickened, (probes.cortex, probes.white, probes.purity)))
        crops = _varied(crops, scan, rng)
        first, second = self._first_scanner(rng), KSpaceScanner.draw(rng)
        kept = rng.uniform(0, 1)

        def on_both(blocks: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            (signal, its_noise), (new_signal, _) = (one.responses(blocks.shape[1:]) for one in (first, second))
            most = kept * its_noise * np.minimum(new_signal / (signal + 1e-3), _MOST_AMPLIFIED)
            coefficients = transform(blocks)
            return first.reconstruct(coefficients, noise), second.reconstruct(coefficients, noise, most)

        inputs, goals = on_both(crops.voxels, _uneven_noise(crops.voxels.shape, rng))
        scanned = on_both(probes.blocks, white_noise(probes.blocks.shape, rng))
        own, target = (_changed(scan, probes.with_blocks(blocks).measure() - unchanged) for blocks in scanned)
        request = plan_request(Texture.of(own), Texture.of(target), self.gain_limits, margin=0)
        inputs = filtered(inputs, request.gains)
        shared = self._told(request) | {"told": Texture.of(target).summary()}
        return [
            self._item(inputs[index], crops, index) | shared | {"goal": self._deep(goals[index])}
            for index in range(len(inputs))
        ]

    def _to_real_site(self, rng: np.random.Generator) -> list[Batch]:
        """The site is given by its name or by one of its scans, which may have gone through a simulated scanner."""
        scan = self._any_scan(rng)
        # Slice thickness is no style, so a scan goes only where slices are like its own.
        alike = {site: [x for x in group if x.thick == scan.thick] for site, group in self.by_site.items()}
        site = rng.choice([site for site, group in alike.items() if group])
        crops, own = self._on_scanner(scan, self._first_scanner(rng), rng, self._curve(scan, site))
        way = rng.choice(list(_WAYS), p=list(_WAYS.values()))
        scanner = KSpaceScanner.draw(rng) if way == "simulated reference" else KSpaceScanner()
        real, reference = self._on_scanner(alike[site][rng.integers(len(alike[site]))], scanner, rng)
        target = self.site_features[site] if way == "name" else reference
        texture = Texture.of(target)
        margin = self.margins["less_noise"] * rng.uniform(*_MARGINS)
        request = plan_request(Texture.of(own), texture, self.gain_limits, margin)
        inputs = filtered(crops.voxels, request.gains)
        noise = coloured_noise(missing_noise(request.wanted.noise, texture.noise), inputs.shape, rng)
        heads = np.eye(self.site_count + 1)
        head = heads[site if way == "name" else -1]
        if way == "name" and rng.random() < _WITH_SOURCE:
            head = head - heads[self._site_of[scan.file]]
        shared = self._told(request) | {
            "target": target,
            "told": Texture.of(reference if way == "simulated reference" else self.site_features[site]).summary(),
            "judge": heads[-1 if way == "simulated reference" else site],
            "head": head * unlikeness(own, target),
        }
        return [
            self._item(inputs[index], crops, index)
            | {f"real_{name}": value for name, value in self._item(real.voxels[index], real, index).items()}
            | {"noise": self._deep(noise[index])}
            | shared
            for index in range(len(inputs))
        ]

    def _on_scanner(
        self, scan: PreparedScan, scanner: KSpaceScanner, rng: np.random.Generator, curve: Tone = np.asarray
    ) -> tuple[_Crops, np.ndarray]:
        """Crops of a scan as a scanner shows them after a `curve`, and the scan's features then."""
        crops = self._cut(scan, self.config.crops_per_scan, rng)
        crops = _varied(replace(crops, voxels=curve(crops.voxels)), scan, rng)
        probes = self._probes(scan.file).some(_PROBES, rng)
        blocks = curve(probes.blocks)
        if scanner != KSpaceScanner():
            blocks = scanner.scan(blocks, rng)
            voxels = scanner.reconstruct(transform(crops.voxels), _uneven_noise(crops.voxels.shape, rng))
            crops = replace(crops, voxels=voxels)
        return crops, _changed(scan, probes.with_blocks(blocks).measure() - probes.measure())

    def _curve(self, scan: PreparedScan, site: int) -> Tone:
        """It leaves no gap in tone between the sites, or the discriminators would teach the generator to even it out.

        The generator could do that only by making each person like the target's typical one.
        """
        return self._curves(self._site_of[scan.file], site)

    def _curve_between(self, start: int, end: int) -> Tone:
        here, there = (self.site_features[site][TONES] for site in (start, end))
        return curve_between(here, there, self.by_site[start][0].contrast)

    def _told(self, request: Request) -> Batch:
        own, wanted = request.summaries(self.margins["known_summary"])
        return {
            "own": own,
            "wanted": wanted,
            "power_change": in_bands(request.wanted.power - request.own.power - request.gains),
            "noise_change": in_bands(request.wanted.noise - request.own.noise),
        }

    def _item(self, voxels: np.ndarray, crops: _Crops, index: int) -> Batch:
        """The maps are those of every second slice, which are the middles of the slabs."""
        tissues = self._deep(crops.tissues[:, index])
        planted = self._deep(crops.planted[:, index])
        healthy = ~planted.any(0)
        return {
            "input": self._deep(voxels),
            "core": self._deep(crops.core[index]) * healthy,  # disease would drown what the discriminators look for
            "purity": purity(tissues[WHITE] * healthy),
            "planted": planted,
            "white": tissues[WHITE],
            "tissues": np.ascontiguousarray(np.moveaxis(tissues[:, 1 :: self.slabbing.stride], 0, -1)),
        }

    def _deep(self, crop: np.ndarray) -> np.ndarray:
        """A thick slice stands in for its own neighbours."""
        return np.broadcast_to(crop, (*crop.shape[:-3], self.depth, *crop.shape[-2:]))

    def _any_scan(self, rng: np.random.Generator) -> PreparedScan:
        group = self.by_site[rng.choice(list(self.by_site))]
        return group[rng.integers(len(group))]

    def _first_scanner(self, rng: np.random.Generator) -> KSpaceScanner:
        return KSpaceScanner() if rng.random() < _REAL_SCANNER else KSpaceScanner.draw(rng)

    def _cut(self, scan: PreparedScan, count: int, rng: np.random.Generator, straying: float = 0) -> _Crops:
        stack = scan.stack
        assert stack.tissues is not None
        middles = scan.centres[rng.integers(len(scan.centres), size=count)]
        middles = middles + np.round(rng.normal(0, straying, middles.shape)).astype(int) * [not stack.thick, 1, 1]
        shape = (1 if stack.thick else self.depth, self.config.crop, self.config.crop)
        left_to_right = rng.choice([1, -1])
        voxels, core, *maps = (
            cut_blocks(volume, middles, shape)[:, :, ::left_to_right]
            for volume in (stack.voxels, stack.core, *stack.tissues)
        )
        return _Crops(voxels, core, np.stack(maps), np.zeros((2, *core.shape), np.float32))


def _varied(crops: _Crops, scan: PreparedScan, rng: np.random.Generator) -> _Crops:
    """With simulated disease. Real crops get it too, or the discriminators would teach the generator to hide it."""
    voxels = vary_anatomy(crops.voxels, abs(scan.contrast.standard.cortex - 1), scan.contrast, rng)
    lines = np.zeros_like(voxels)
    if rng.random() < _LINES:
        shapes = add_vessels(np.zeros((_LINES_A_CROP, *voxels.shape[1:]), np.float32), rng)
        lines += rng.uniform(*_LINE_GAINS) * shapes.max(0)
    added = np.stack([voxels - crops.voxels, lines])
    return replace(crops, voxels=np.maximum(voxels + lines, 0), planted=added * (np.abs(added) > _PLANTED))


def _kept_probes(scan: PreparedScan) -> Probes:
    return Probes.of(scan.stack).some(_PROBES_KEPT, np.random.default_rng(0))


def _changed(scan: PreparedScan, spectra: np.ndarray) -> np.ndarray:
    """The scan's features, after a change to its SPECTRA."""
    features = scan.appearance.copy()
    features[SPECTRA] += spectra
    return features


def _uneven_noise(shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    levels = np.exp(rng.normal(0, _UNEVEN_NOISE, (shape[0], 1, 1, 1)))
    return white_noise(shape, rng) * levels.astype(np.float32)


def _thickened(blocks: np.ndarray) -> np.ndarray:
    first = (blocks.shape[-3] - _THICKNESS) // 2
    return blocks[..., first : first + _THICKNESS, :, :].mean(-3, keepdims=True)
