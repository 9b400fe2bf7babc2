"""What every pipeline's engine shares: a stored model as NumPy functions, run by LiteRT where it can be."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

import numpy as np

from murd.errors import MurdError
from murd.imaging.appearance import contrast_by_intensity
from murd.imaging.contrasts import from_fluid_sign
from murd.imaging.read import Scan
from murd.imaging.slices import Stack, slab_change
from murd.inference.inspection.anatomy import Anatomy
from murd.inference.litert import Function, Graph, use_litert
from murd.inference.preprocess import Corrected, Prepared
from murd.store.architectures import LATENT_SIZE, PIPELINES, SLABBINGS
from murd.store.card import model_card
from murd.store.folder import SITE_PROFILES, SITE_STYLES, SITE_TENSORS, StoredModel, write_model

if TYPE_CHECKING:
    from murd.networks.base import Murd


class Engine(ABC):
    """Every rule that decides a model's output. A published engine never changes; a new one gets a new version.

    A scan moves by the difference between two styles, `start` and `end`. `start` is its own style or its site's.
    """

    def __init__(self, stored: StoredModel) -> None:
        _check_manifest(stored)
        self.stored = stored
        self.slabbing = SLABBINGS[stored.manifest["architecture"]["name"]]
        self.contrast = from_fluid_sign(stored.manifest["input"]["fluid_sign"])
        self.voxel_mm: float = stored.manifest["input"]["voxel_mm"]
        # A scan that is redrawn in several styles is prepared and measured once.
        self._seen: WeakKeyDictionary[Corrected, tuple[Prepared, np.ndarray]] = WeakKeyDictionary()
        self.run: Mapping[str, Function]
        if use_litert(stored.graphs):
            self.run = {name: Graph(graph) for name, graph in stored.graphs.items()}
        else:
            networks = restore_networks(stored)
            from murd.networks.export import as_function

            self.run = {name: as_function(*signature) for name, signature in networks.signatures().items()}

    @abstractmethod
    def correct(self, scan: Scan, mask: np.ndarray | None, anatomy: Anatomy | None) -> Corrected:
        """Find the brain unless `mask` is given, and remove the bias field."""

    @abstractmethod
    def describe(self, corrected: Corrected) -> tuple[Prepared, np.ndarray]:
        """The scan as the networks see it, and the features that the style encoder takes."""

    @abstractmethod
    def redraw(
        self, corrected: Corrected, start: np.ndarray, end: np.ndarray, noise: np.random.Generator | None = None
    ) -> np.ndarray:
        """The whole scan, with white matter near 1. With `noise`, it gets what it lacks of the new style's noise."""

    @abstractmethod
    def retone(self, corrected: Corrected, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """As `redraw`, by a tone curve alone."""

    @abstractmethod
    def beyond_limits(self, style: np.ndarray) -> str | None:
        """In words, how a style lies outside what the networks know."""

    def within_reach(self, start: np.ndarray, target: np.ndarray) -> np.ndarray:
        """As much of a target's style as a scan of the style `start` should be given."""
        return target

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


def restore_networks(stored: StoredModel) -> "Murd":
    from murd.networks.build import build_networks
    from murd.networks.weights import set_weights

    manifest = stored.manifest
    name, width = manifest["architecture"]["name"], manifest["architecture"]["width"]
    networks = build_networks(name, len(manifest["sites"]), from_fluid_sign(manifest["input"]["fluid_sign"]), width)
    weights = {name: tensor for name, tensor in stored.weights.items() if not name.startswith(SITE_TENSORS)}
    set_weights(networks.variables(), weights, stored.origin)
    return networks


def export_graphs(stored: StoredModel, networks: "Murd | None" = None) -> dict[str, bytes]:
    """`paper` gets none: it is for GPUs, where Keras is the faster way."""
    if stored.manifest["architecture"]["name"] == "paper":
        return {}
    from murd.networks.export import export_graph

    signatures = (networks or restore_networks(stored)).signatures()
    return {name: export_graph(*signature) for name, signature in signatures.items()}


def write_harmonizer(stored: StoredModel, folder: Path, *, replace: bool = False) -> None:
    """Write a model's folder, with its card and with graphs made from its present weights."""
    stored.graphs = stored.graphs or export_graphs(stored)
    write_model(stored, folder, model_card(stored.manifest), replace=replace)


def _check_manifest(stored: StoredModel) -> None:
    manifest = stored.manifest
    try:
        architecture, expected = manifest["architecture"], manifest["input"]
        sound = (
            PIPELINES[architecture["name"]]["version"] == manifest["pipeline"]["version"]
            and architecture["width"] > 0
            and expected["voxel_mm"] > 0
            and expected["fluid_sign"] in (-1, 1)
            and all(isinstance(site["name"], str) for site in manifest["sites"])
            and isinstance(manifest["style_space"], str)
        )
    except (KeyError, TypeError):
        sound = False
    if not sound:
        raise MurdError(f"The model.json beside {stored.origin} has a damaged architecture, input or site list.")
    for name in (SITE_STYLES, SITE_PROFILES):
        if len(stored.weights.get(name, ())) != len(manifest["sites"]):
            raise MurdError(f"{stored.origin} does not fit its model.json: tensor {name} needs one row per site.")
