"""What every pipeline's engine shares: a stored model as NumPy functions, run by LiteRT where it can be."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from pkgutil import resolve_name
from typing import TYPE_CHECKING, ClassVar
from weakref import WeakKeyDictionary

import numpy as np

from murd.errors import MurdError
from murd.imaging.appearance import contrast_by_intensity
from murd.imaging.slices import Stack, slab_change
from murd.inference.check import find_damage
from murd.inference.inspection.tissue_network import check_tissue_model
from murd.inference.litert import Function, Graph, use_litert
from murd.inference.preparer import Preparer
from murd.inference.preprocess import Corrected, Prepared
from murd.store.architectures import LATENT_SIZE
from murd.store.blueprint import Blueprint
from murd.store.card import model_card
from murd.store.edits import keep_edits
from murd.store.folder import SITE_PROFILES, SITE_STYLES, SITE_TENSORS, StoredModel, write_model

if TYPE_CHECKING:
    from murd.networks.base import Murd


@dataclass(frozen=True)
class AddedNoise:
    rng: np.random.Generator
    later_slope: float = 1.0  # at white matter, of a tone curve that the result has yet to go through


class Engine(ABC):
    """Every rule that decides a model's output. A published engine never changes; a new one gets a new version.

    A scan moves by the difference between two styles, `start` and `end`. `start` is its own style or its site's.
    """

    preparer_class: ClassVar[type[Preparer]]
    has_filter = False  # whether a linear filter does part of the work
    learns_sites = False  # whether a study takes up what fine-tuning learned of its sites
    matches_noise = True  # whether a style tells how much noise to add

    def __init__(self, stored: StoredModel, blueprint: Blueprint) -> None:
        _check_sites(stored)
        check_tissue_model(blueprint.tissue_model, stored.manifest["name"])
        self.stored = stored
        self.blueprint = blueprint
        self.preparer = self.preparer_class(blueprint)
        self.slabbing = blueprint.architecture.slabbing
        self.contrast = blueprint.contrast
        self.voxel_mm = blueprint.voxel_mm
        # A scan that is redrawn in several styles is prepared and measured once.
        self._seen: WeakKeyDictionary[Corrected, tuple[Prepared, np.ndarray]] = WeakKeyDictionary()
        self.run: Mapping[str, Function]
        if use_litert(stored.graphs):
            self.run = {name: Graph(graph) for name, graph in stored.graphs.items()}
        else:
            networks = restore_networks(stored)
            from murd.networks.export import as_function

            self.run = {name: as_function(*entry) for name, entry in networks.entry_points().items()}

    @abstractmethod
    def redraw(
        self, corrected: Corrected, start: np.ndarray, end: np.ndarray, noise: AddedNoise | None = None
    ) -> np.ndarray:
        """The whole scan, with white matter near 1. With `noise`, it gets what it lacks of the new style's noise."""

    def redraw_by_filter(
        self, corrected: Corrected, start: np.ndarray, end: np.ndarray, noise: AddedNoise | None = None
    ) -> np.ndarray:
        """As `redraw`, without the networks, for an engine that `has_filter`."""
        raise NotImplementedError

    def damage(
        self, corrected: Corrected, result: np.ndarray, start: np.ndarray, end: np.ndarray, doubtful: bool
    ) -> str | None:
        """What is wrong with a result of `redraw`, if anything."""
        return find_damage(corrected, result, doubtful=doubtful)

    @abstractmethod
    def retone(self, corrected: Corrected, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """As `redraw`, by a tone curve alone."""

    @abstractmethod
    def beyond_limits(self, style: np.ndarray) -> str | None:
        """In words, how a style lies outside what the networks know."""

    def describe(self, corrected: Corrected) -> tuple[Prepared, np.ndarray]:
        """The scan as the networks see it, and the features that the style encoder takes."""
        return self.preparer.describe(corrected)

    def within_reach(self, own: np.ndarray, start: np.ndarray, target: np.ndarray) -> np.ndarray:
        """As much of a target's style as a scan should be given, from `start`: its `own` style, or its site's."""
        return target

    def site_style(self, styles: np.ndarray, site: int) -> np.ndarray:
        """From the `styles` of each of a site's scans."""
        return styles[:, site].mean(0)

    def with_learned(self, estimate: np.ndarray, site_style: np.ndarray) -> np.ndarray:
        """A study's `estimate` of a site, with what no scan can tell of it, for an engine that `learns_sites`."""
        raise NotImplementedError

    def same_scanner(self, style: np.ndarray, other: np.ndarray) -> bool:
        """Whether two styles are known to be as alike as those of one scanner."""
        return False

    def comparable(self, styles: np.ndarray) -> np.ndarray:
        """The numbers of styles whose unit is a typical difference between scanners."""
        return styles

    def stored_features(self, stack: Stack, measured: np.ndarray) -> np.ndarray:
        """What the style encoder takes of a training scan, given what was `measured` when it was stored."""
        return measured

    def prepare(self, corrected: Corrected) -> Prepared:
        """The scan as the networks see it."""
        return self._prepared_and_measured(corrected)[0]

    def measure(self, corrected: Corrected) -> np.ndarray:
        """The scan's own style."""
        return self._prepared_and_measured(corrected)[1]

    def styles(self, features: np.ndarray) -> np.ndarray:
        """A scan's style by each site's head and, last, by the site-free head."""
        return self.run["encode"](features[None])[0]

    def sample(self, site: int, seed: int) -> np.ndarray:
        return self.run["sample"](np.random.default_rng(seed).standard_normal((1, LATENT_SIZE)))[0, site]

    def network_change(
        self, stack: Stack, own: np.ndarray, style: np.ndarray, only: np.ndarray | None = None
    ) -> np.ndarray:
        """What the generator adds to a stack of the style `own` when asked for `style`."""
        return slab_change(stack, lambda x: self.run["translate"](x, own[None], style[None]), self.slabbing, only)

    def contrast_by_intensity(self, corrected: Corrected) -> str:
        """For a scan whose tissues are not known."""
        return contrast_by_intensity(self.prepare(corrected).stack).name

    def _prepared_and_measured(self, corrected: Corrected) -> tuple[Prepared, np.ndarray]:
        if corrected not in self._seen:
            prepared, features = self.describe(corrected)
            self._seen[corrected] = prepared, self.styles(features)[-1]
        return self._seen[corrected]


def engine_for(stored: StoredModel) -> Engine:
    blueprint = Blueprint.read(stored.manifest, stored.origin)
    return resolve_name(blueprint.architecture.engine)(stored, blueprint)


def preparer_for(blueprint: Blueprint) -> Preparer:
    """How the engine of a model will prepare scans, before that model has any weights."""
    return resolve_name(blueprint.architecture.engine).preparer_class(blueprint)


def restore_networks(stored: StoredModel) -> "Murd":
    from murd.networks.build import build_networks
    from murd.networks.weights import set_weights

    networks = build_networks(Blueprint.read(stored.manifest, stored.origin), len(stored.manifest["sites"]))
    weights = {name: tensor for name, tensor in stored.weights.items() if not name.startswith(SITE_TENSORS)}
    set_weights(networks.variables(), weights, stored.origin)
    return networks


def export_graphs(stored: StoredModel, networks: "Murd | None" = None) -> dict[str, bytes]:
    if not Blueprint.read(stored.manifest, stored.origin).architecture.exported:
        return {}
    from murd.networks.export import export_graph

    entry_points = (networks or restore_networks(stored)).entry_points()
    return {name: export_graph(*entry) for name, entry in entry_points.items()}


def write_harmonizer(stored: StoredModel, folder: Path, *, replace: bool = False) -> None:
    """Write a model, with its card and with graphs made from its present weights.

    With `replace`, it takes the place of its run's earlier result, and keeps what a user wrote into that.
    """
    if replace:
        keep_edits(stored, folder)
    stored.graphs = stored.graphs or export_graphs(stored)
    write_model(stored, folder, model_card(stored.manifest), replace=replace)


def _check_sites(stored: StoredModel) -> None:
    manifest = stored.manifest
    if "sites" not in manifest or not isinstance(manifest.get("style_space"), str):
        raise MurdError(f"The model.json beside {stored.origin} has a damaged site list or style space.")
    for name in (SITE_STYLES, SITE_PROFILES):
        if len(stored.weights.get(name, ())) != len(manifest["sites"]):
            raise MurdError(f"{stored.origin} does not fit its model.json: tensor {name} needs one row per site.")
