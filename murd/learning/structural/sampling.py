"""Training batches: crops of real scans, and the same crops through two simulated scanners."""

from collections.abc import Sequence
from functools import lru_cache
from pkgutil import resolve_name

import numpy as np

from murd.imaging.appearance import in_units, measure
from murd.imaging.contrasts import Contrast
from murd.learning.structural.anatomy import vary_anatomy
from murd.learning.structural.cohort import PreparedScan
from murd.learning.structural.config import Config
from murd.learning.structural.simulator import MARGIN, Scanner, thicken, trim
from murd.store.architectures import ARCHITECTURES, LATENT_SIZE

Batch = dict[str, np.ndarray]
Shown = tuple[np.ndarray, np.ndarray, np.ndarray]  # crops as a goal and as scanned, and their scan's appearance
_STEPS_A_ROUND = 16  # items are made a round at a time and shuffled, so that no batch is all one scanner
_ITEMS_A_SCAN = 3
_PURE_GREY = 1.3  # the measured contrast is taken close to white matter; mid-cortex lies further off
_REAL_SCANNER = 0.3  # how often a scan is left as its own scanner made it
_THICK_SLICES = 0.08
_REAL_PAIR = 0.5  # how often a travelling subject's real second scan is used, where there is one


class Sampler:
    """Every batch is a function of the seed and the step. Crops have shape (scan, crop, row, column, depth)."""

    other_person = 0.3  # how often the target style is taken from somebody else

    def __init__(self, scans: Sequence[PreparedScan], sites: Sequence[str], config: Config, seed: int) -> None:
        groups = {index: [scan for scan in scans if scan.entry.site == site] for index, site in enumerate(sites)}
        self.by_site = {index: group for index, group in groups.items() if group}
        self.site_count = len(sites)
        self.config = config
        self.seed = seed
        self.slabbing = ARCHITECTURES[config.architecture].slabbing
        self.depth = self.slabbing.crop_depth
        self._round = lru_cache(1)(self._make_round)

    def batch(self, step: int) -> Batch:
        number, place = divmod(step, _STEPS_A_ROUND)
        return collate(self._round(number)[place * self.config.batch : (place + 1) * self.config.batch])

    def targets(self, step: int) -> Batch:
        """Real crops of the sites that this step translates to, and how each target style is to be found."""
        rng = np.random.default_rng([self.seed, 1, step])
        items = []
        for _ in range(min(self.config.site_batch, self.config.batch)):
            site, scan = self.draw_scan(rng)
            blocks, core = self.cut(scan, self.places(scan, self.config.crops_per_scan, rng))
            way = rng.choice(["mapping", "site head", "site-free head"], p=(0.4, 0.3, 0.3))
            items.append({
                "real": self.slabs(trim(blocks)), "real_core": core, "real_appearance": scan.appearance,
                "site": np.eye(self.site_count)[site],
                "head": np.eye(self.site_count + 1)[-1 if way == "site-free head" else site],
                "mapped": np.array([way == "mapping"]), "latents": rng.standard_normal((2, LATENT_SIZE)),
            })  # fmt: skip
        return collate(items)

    def draw_scan(self, rng: np.random.Generator) -> tuple[int, PreparedScan]:
        """A site and one of its scans. Every site is as likely, however many scans it has."""
        site = rng.choice(list(self.by_site))
        return site, self.by_site[site][rng.integers(len(self.by_site[site]))]

    def _make_round(self, number: int) -> list[Batch]:
        rng = np.random.default_rng([self.seed, 0, number])
        items: list[Batch] = []
        while len(items) < _STEPS_A_ROUND * self.config.batch:
            items += self._travel(rng)
        return [items[index] for index in rng.permutation(len(items))]

    def _travel(self, rng: np.random.Generator) -> list[Batch]:
        """Two people of one site, each scanned on the same two scanners."""
        group = self.by_site[rng.choice(list(self.by_site))]
        people = [group[index] for index in rng.choice(len(group), 2, replace=len(group) < 2)]
        scanners = self.draw_scanners(rng)
        thickness = int(rng.integers(2, 6)) if rng.random() < _THICK_SLICES else 0
        simulating = self.config.weights.travelling > 0
        real_pairs = simulating and all(scan.partner for scan in people) and rng.random() < _REAL_PAIR
        cores, shown, extras = [], [], []
        for scan in people:
            places = self.places(scan, _ITEMS_A_SCAN * self.config.crops_per_scan, rng)
            blocks, core = self.cut(scan, places)
            cores.append(core)
            extras.append(self.extras(scan, places, rng))
            if real_pairs or not simulating:
                partner = scan.partner if real_pairs and scan.partner else scan
                shown.append([self._as_scanned(one, places) for one in (scan, partner)])
            else:
                shown.append(self.simulate(scan, blocks, core, scanners, thickness, rng))

        items = []
        for person, start, part in np.ndindex(2, 2, _ITEMS_A_SCAN):
            crops = slice(part, None, _ITEMS_A_SCAN)
            # Real partners may have been at different sites, so each guides itself.
            guide = 1 - person if rng.random() < self.other_person and not real_pairs else person
            _, seen, appearance = shown[person][start]
            goal, _, _ = shown[person][1 - start]
            _, guide_crops, guide_appearance = shown[guide][1 - start]
            items.append({
                "input": seen[crops], "core": cores[person][crops], "appearance": appearance, "goal": goal[crops],
                "guide": guide_crops[crops], "guide_core": cores[guide][crops], "guide_appearance": guide_appearance,
                **{name: per_crop[crops] for name, per_crop in extras[person].items()},
            })  # fmt: skip
        return items

    def draw_scanners(self, rng: np.random.Generator) -> list[Scanner]:
        return [Scanner() if rng.random() < _REAL_SCANNER else Scanner.draw(rng), Scanner.draw(rng)]

    def extras(self, scan: PreparedScan, places: np.ndarray, rng: np.random.Generator) -> Batch:
        """For subclasses: what else the networks need of each crop."""
        return {}

    def _as_scanned(self, scan: PreparedScan, places: np.ndarray) -> Shown:
        slabs = self.slabs(trim(self.cut(scan, places)[0]))
        return slabs, slabs, scan.appearance

    def simulate(
        self,
        scan: PreparedScan,
        blocks: np.ndarray,
        core: np.ndarray,
        scanners: list[Scanner],
        thickness: int,
        rng: np.random.Generator,
    ) -> list[Shown]:
        grey_step = _PURE_GREY * in_units(scan.appearance)["contrast"]
        varied = vary_anatomy(thicken(blocks, thickness) if thickness else blocks, grey_step, scan.contrast, rng)
        by_scanner, changes = self.scan_and_measure(blocks, varied, core, scanners, grey_step, scan.contrast, rng)
        pairs = zip(by_scanner, changes, strict=True)
        return [(clean, noisy, scan.appearance + change) for (clean, noisy), change in pairs]

    def scan_and_measure(
        self,
        blocks: np.ndarray,
        varied: np.ndarray,
        core: np.ndarray,
        scanners: list[Scanner],
        grey_step: float,
        contrast: Contrast,
        rng: np.random.Generator,
    ) -> tuple[list[list[np.ndarray]], np.ndarray]:
        """Per scanner, the clean and the noisy crops of `varied`, and how their MEASURES differ from those of `blocks`.

        A few crops measure a scan poorly, but they measure a change to it well.
        """
        by_scanner = [[self.slabs(crops) for crops in s.scan(varied, grey_step, contrast, rng)] for s in scanners]
        versions = np.stack([self.slabs(trim(blocks)), *(noisy for _, noisy in by_scanner)])
        measured = measure(versions, core[None], contrast)
        return by_scanner, measured[1:] - measured[0]

    def places(self, scan: PreparedScan, count: int, rng: np.random.Generator) -> np.ndarray:
        """Per crop: slice, row, column, and whether to mirror left and right."""
        return np.column_stack([scan.centres[rng.integers(len(scan.centres), size=count)], rng.integers(2, size=count)])

    def cut(self, scan: PreparedScan, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Blocks (crop, slice, row, column) with the simulator's margin, and the core of their middle slices."""
        stack = scan.stack
        slices = stack.neighbours(places[:, 0], 1 if stack.thick else self.depth + 2 * MARGIN)
        cores = self.windows(stack.core, places[:, :1], places)[:, 0]
        return self.windows(stack.voxels, slices, places), cores[:, MARGIN:-MARGIN, MARGIN:-MARGIN]

    def windows(self, volume: np.ndarray, slices: np.ndarray, places: np.ndarray) -> np.ndarray:
        """Each place's crop and margin, in the slices of its row of `slices`."""
        side = self.config.crop + 2 * MARGIN
        blocks = np.zeros((*slices.shape, side, side), np.float32)
        for index, (_, *position, mirrored) in enumerate(places):
            there, here = [], []
            for middle, size in zip(position, volume.shape[1:], strict=True):
                first = min(max(int(middle) - side // 2, min(size - side, 0)), max(size - side, 0))
                there.append(slice(max(first, 0), min(first + side, size)))
                here.append(slice(there[-1].start - first, there[-1].stop - first))
            blocks[index, :, here[0], here[1]] = volume[slices[index], there[0], there[1]]
            if mirrored:
                blocks[index] = blocks[index, :, ::-1]
        return blocks

    def slabs(self, blocks: np.ndarray) -> np.ndarray:
        return np.moveaxis(np.broadcast_to(blocks, (len(blocks), self.depth, *blocks.shape[2:])), 1, -1)


def sampler_for(scans: Sequence[PreparedScan], sites: Sequence[str], config: Config, seed: int) -> Sampler:
    return resolve_name(ARCHITECTURES[config.architecture].sampler)(scans, sites, config, seed)


def collate(items: list[Batch]) -> Batch:
    return {name: np.ascontiguousarray([item[name] for item in items], np.float32) for name in items[0]}
