"""A scan's way through a model: inspect and preprocess it, measure its style, translate it, and check the result."""

import os
import zlib
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from murd._utils.checks import check_whole
from murd._utils.files import PathLike
from murd.errors import MurdError, UnusableScan, unknown, warn
from murd.imaging.contrasts import Contrast
from murd.imaging.in_memory import is_array, is_in_memory
from murd.imaging.memory import within_memory
from murd.imaging.read import ImageLike, Scans
from murd.inference.check import find_damage, safe_start
from murd.inference.engine import AddedNoise, engine_for
from murd.inference.inspection.scan import Examination
from murd.inference.inspection.suitability import unknown_given_style, unknown_scan_style, wrong_contrast
from murd.inference.preprocess import WHITE_MATTER, Corrected, on_model_grid
from murd.inference.references import mean_style, measure_references
from murd.inference.signature import signature_towards
from murd.store.blueprint import NAME_AND_VERSION
from murd.store.folder import MANIFEST, SITE_PROFILES, SITE_STYLES, StoredModel, read_model
from murd.store.zoo import locate
from murd.style import Style

Target = PathLike | Style  # a site's name, a style, or the path of a saved one
GRIDS = ("input", "model")
NOISES = ("remove", "match")
# How a warning announces each fallback. Studies keep their warnings, and know a fallback again by these words.
ONLY_CORRECTED = "Only its bias field and scale were corrected"
ONLY_RETONED = "A tone curve was applied instead of the network"


class Pipeline:
    """What the commands and `Harmonizer` use of a model."""

    def __init__(self, stored: StoredModel) -> None:
        self.stored = stored
        self.engine = engine_for(stored)
        _check_predecessor(stored)
        self.sites = tuple(site["name"] for site in stored.manifest["sites"])

    def __reduce__(self) -> tuple[type, tuple[StoredModel]]:
        # Interpreters cannot cross to another process; the stored model can.
        return Pipeline, (self.stored,)

    @property
    def manifest(self) -> dict[str, Any]:
        return self.stored.manifest

    @property
    def label(self) -> str:
        return f"{self.manifest['name']}@{self.manifest['version']}"

    @property
    def contrast(self) -> Contrast:
        """The record by which the model treats scans. Its manifest may have the user's own name for their contrast."""
        return self.engine.contrast

    @property
    def floating(self) -> bool:
        """Whether the user left the version to the package."""
        return self.stored.floating

    @cached_property
    def predecessor(self) -> "Pipeline | None":
        """The model that had this one's name before it, and whose styles it must still honour."""
        if not (earlier := self.manifest.get("predecessor")):
            return None
        stored = read_model(locate(earlier["model"]))
        # A fine-tuned model holds what its ancestors make of its new sites, for the whole chain.
        stored.manifest["added_sites"] = earlier.get("added_sites", {})
        if "predecessor" in earlier:
            stored.manifest["predecessor"] = earlier["predecessor"]
        return Pipeline(stored)

    def lineage(self) -> Iterator["Pipeline"]:
        """This pipeline, then each earlier version of it. They are loaded one by one, as they are reached."""
        named = set()
        version = self
        yield version
        while earlier := version.predecessor:
            if earlier.label in named:
                raise MurdError(f"{earlier.label} is its own predecessor. Repair its {MANIFEST}.")
            named.add(earlier.label)
            version = earlier
            yield version

    def for_styles(self, *targets: Target | None) -> "Pipeline":
        """This pipeline, or else the earliest version of it that made any of these styles."""
        spaces = {style.space for style in map(self._loaded, targets) if isinstance(style, Style)}
        chosen = self
        for version in self.lineage():
            if version.manifest["style_space"] in spaces:
                spaces.remove(version.manifest["style_space"])
                chosen = version
            if not spaces:
                break
        return chosen

    def inspect(self, image: ImageLike, mask: ImageLike | None = None) -> Corrected:
        """Read a scan, find its brain and remove its bias field. What is wrong with it is in its `findings`."""
        return self.engine.preparer.inspect(Examination(image, mask))

    def preprocess(self, image: ImageLike, mask: ImageLike | None = None, grid: str = "input") -> Corrected:
        """As `inspect`, for a scan that is to be harmonized: its problems are warnings."""
        if grid not in GRIDS:
            raise unknown("grid", grid, GRIDS)
        corrected = self.inspect(image, mask)
        for problem in corrected.findings.problems:
            warn(problem)
        return on_model_grid(corrected, self.engine.voxel_mm) if grid == "model" else corrected

    def problems(self, corrected: Corrected) -> list[str]:
        """Everything that inspection holds against a scan, for this model."""
        misfit = wrong_contrast(self.engine, corrected) or unknown_scan_style(self.engine, corrected)
        return [*corrected.findings.problems, *filter(None, [misfit])]

    def translate(
        self,
        corrected: Corrected,
        style: Style,
        *,
        strength: float = 1.0,
        source: Style | None = None,
        noise: str = "remove",
        noise_seed: int = 0,
        networks: bool = True,
        later_slope: float = 1.0,
    ) -> np.ndarray:
        """The scan in another style. With `source`, it moves by the difference between the two styles.

        Where the networks cannot be trusted, or their result fails its check, a tone curve stands in, with a warning.
        `later_slope` is that of a curve which the caller will apply, at white matter. Matched noise allows for it.
        """
        engine = self.engine
        if source and not wrong_contrast(engine, corrected):
            corrected, source = self._by_signature(corrected, source, style, strength)
        own = engine.measure(corrected)
        start = own if source is None else np.array(source.vector)
        end = start + strength * (engine.within_reach(own, start, np.array(style.vector)) - start)
        mismatch = wrong_contrast(engine, corrected)
        distrust = (
            unknown_scan_style(engine, corrected)
            or unknown_given_style(engine, style)
            or unknown_given_style(engine, source)
        )
        if not distrust:
            added_noise = AddedNoise(_noise_of(corrected, noise_seed), later_slope) if noise == "match" else None
            redraw = engine.redraw if networks else engine.redraw_by_filter
            with within_memory(corrected.scan.name):
                result = redraw(corrected, start, end, added_noise)
            doubtful = bool(mismatch) or corrected.findings.doubtful
            if damage := engine.damage(corrected, result, start, end, doubtful):
                distrust = f"The network's result for {corrected.scan.name} {damage}."
        if distrust and mismatch:
            warn(f"{mismatch} {ONLY_CORRECTED}.")
            result = safe_start(corrected).data.copy()
        elif distrust:
            warn(f"{distrust} {ONLY_RETONED}, so noise and sharpness are unchanged.")
            result = engine.retone(corrected, start, end)
        elif mismatch:
            warn(mismatch)
        result *= np.float32(style.white_matter)
        return result

    def _by_signature(
        self, corrected: Corrected, source: Style, style: Style, strength: float
    ) -> tuple[Corrected, Style]:
        """The scan and its site's style, after a signature that leads from that site towards `style`, if one does."""
        if not (found := signature_towards(self.stored.weights, source, style)):
            return corrected, source
        signature, end = found
        moved = signature.apply(corrected, self.engine.voxel_mm, strength)
        if damage := find_damage(corrected, moved.data):
            warn(f"What was learned from travelling subjects was left out for {corrected.scan.name}: it {damage}.")
            return corrected, source
        return moved, self.style(self.sites[end])

    def style(self, site: Target | None = None, *, reference: Scans | None = None, seed: int | None = None) -> Style:
        """A style that this very pipeline can apply. The arguments are those of `Harmonizer.style`."""
        self.check_style_options(site, reference, seed)
        if reference is not None:
            return mean_style(measure_references(reference, self.scan_style))
        if site in self.sites:
            index = self.sites.index(site)
            if seed is None:
                return self.new_style(str(site), self.stored.weights[SITE_STYLES][index])
            return self.new_style(f"{site}, seed {seed}", self.engine.sample(index, seed))
        if isinstance(site, str) and site in self.manifest.get("added_sites", ()):
            return self.new_style(site, np.array(self.manifest["added_sites"][site]))
        given = self._loaded(site)
        if not isinstance(given, Style):
            raise unknown("site", site, self.sites)
        style = given.in_space(self.manifest["style_space"])
        if style is None or len(style.vector) != self.stored.weights[SITE_STYLES].shape[1]:
            raise MurdError(
                f"The style {given.label!r} belongs to another model ({given.model}). Make it with this one."
            )
        return style

    def new_style(self, label: str, vector: np.ndarray, level: float = WHITE_MATTER) -> Style:
        return Style(label, tuple(vector.tolist()), level, self.label, self.manifest["style_space"])

    def style_of(self, corrected: Corrected) -> Style:
        return self.new_style(Path(corrected.scan.name).name, self.engine.measure(corrected), corrected.level)

    def scan_style(self, image: ImageLike, mask: ImageLike | None = None) -> tuple[Style, list[str]]:
        """The style that a scan would lend to others, and its problems.

        Raises:
            UnusableScan: If it is no brain MRI, or not of the model's contrast.
        """
        return self.examined_style(Examination(image, mask))

    def examined_style(self, examination: Examination) -> tuple[Style, list[str]]:
        """As `scan_style`, for a scan that other models look at too."""
        corrected = self.engine.preparer.inspect(examination)
        if mismatch := wrong_contrast(self.engine, corrected):
            raise UnusableScan(mismatch)
        return self.style_of(corrected), self.problems(corrected)

    def site_profile(self, site: object) -> np.ndarray:
        """A site's histogram, for the classical methods."""
        if site not in self.sites:
            raise unknown("site", site, self.sites)
        return self.stored.weights[SITE_PROFILES][self.sites.index(site)]

    def check_style_options(self, site: Target | None, reference: Scans | None, seed: int | None) -> None:
        self.check_one_target(site, reference)
        if seed is not None:
            check_whole("seed", seed, 0)
            if site not in self.sites:
                raise MurdError(f"seed draws a style of a site, so it needs one of: {', '.join(self.sites)}.")

    def check_one_target(self, to: object, reference: object) -> None:
        if (to is None) == (reference is None):
            received = "neither" if to is None else "both"
            raise MurdError(
                f"Give either `to` (one of {', '.join(self.sites)}) or `reference` (one or more scans); "
                f"received {received}."
            )
        if is_in_memory(to) or is_array(to):
            raise MurdError("An image is neither a site nor a style. Give it as `reference`.")

    def _loaded(self, target: Target | None) -> Target | None:
        saved = isinstance(target, str | os.PathLike) and str(target).lower().endswith(".json")
        return Style.load(target) if saved and target not in self.sites else target  # type: ignore[arg-type]


def _noise_of(corrected: Corrected, seed: int) -> np.random.Generator:
    """Each scan gets noise of its own, or a network could learn the pattern that all share."""
    middle = corrected.scan.data[len(corrected.mask) // 2]
    return np.random.default_rng([seed, zlib.crc32(middle.tobytes())])


def _check_predecessor(stored: StoredModel) -> None:
    match stored.manifest.get("predecessor"):
        case None:
            return
        case {"model": str(model), "style_space": str()} if NAME_AND_VERSION.fullmatch(model):
            return
    raise MurdError(f"The {MANIFEST} beside {stored.origin} must give its predecessor as name@version, with its space.")
