"""A stored MURD model as plain NumPy functions, run by LiteRT where it can be and by Keras otherwise."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from murd.config import LATENT_SIZE, TAPERS
from murd.errors import MurdError
from murd.imaging.appearance import MEASURES, in_units, measure, measure_stack
from murd.imaging.slices import Stack, slab_change
from murd.store.folder import StoredModel
from murd.store.graphs import Function, Graph, use_litert

if TYPE_CHECKING:
    from murd.networks.base import Murd

# Stored tensors that belong to no network. Each has a row per site.
SITE_STYLES = "sites/styles"
SITE_PROFILES = "sites/profiles"
_SLICES_DESCRIBED = 16
_TRIAL_SLICES = 6
_TRIALS = 2
# How far a request may stray below and above the style, per measure. Noise is never asked for.
_LEEWAY = {
    "contrast": (-1, 1), "white_level": (-1, 1), "midtone": (-1, 1),
    "sharpness": (-1, 1), "coarse_sharpness": (-1, 1), "noise": (-1.5, 0),
}  # fmt: skip
# The share of a fall, and of a rise, in each measure that is followed; 1 unless listed.
_SHARES = {
    # Between people, these say more about cortical thickness and wide sulci than about the scanner. Matching them in
    # full moves tissue borders.
    "grey": (0.0, 0.0),
    "fluid": (0.5, 0.5),
    # Noise has no use: it is never amplified, and is removed with a margin.
    "noise": (1.5, 0.0),
    "coarse_noise": (1.5, 0.0),
}
_FALL, _RISE = np.array([_SHARES.get(name, (1, 1)) for name in MEASURES]).T
_LEAST, _MOST = np.array([_LEEWAY.get(name, (0, 0)) for name in MEASURES]).T


class Engine:
    def __init__(self, stored: StoredModel) -> None:
        _check_manifest(stored)
        self.stored = stored
        self.taper = TAPERS[stored.manifest["architecture"]["name"]]
        self.fluid_sign: int = stored.manifest["input"]["fluid_sign"]
        self.voxel_mm: float = stored.manifest["input"]["voxel_mm"]
        self._run: Mapping[str, Function]
        if use_litert(stored.graphs):
            self._run = {name: Graph(graph) for name, graph in stored.graphs.items()}
        else:
            networks = restore_networks(stored)
            from murd.networks.export import as_function

            self._run = {name: as_function(*signature) for name, signature in networks.signatures().items()}

    def styles(self, stack: Stack) -> np.ndarray:
        """A scan's style by each site's head and, last, by the site-free head."""
        if "describe" in self._run:
            slabs = stack.slabs(stack.spread(_SLICES_DESCRIBED), len(self.taper))
            features = np.mean([self._run["describe"](slab[None])[0] for slab in slabs], 0)
        else:
            features = measure_stack(stack, self.fluid_sign)
        return self._run["encode"](features[None])[0]

    def sample(self, site: int, seed: int) -> np.ndarray:
        return self._run["sample"](np.random.default_rng(seed).standard_normal((1, LATENT_SIZE)))[0, site]

    def change(self, stack: Stack, own: np.ndarray, style: np.ndarray) -> tuple[np.ndarray, float]:
        """What to add to a stack of the style `own` so that it has `style`, and the share of its noise to keep."""
        noise_kept = 1.0
        if "describe" not in self._run:
            before, after = (in_units(vector[: len(MEASURES)])["noise"] for vector in (own, style))
            style, noise_kept = self._aim(stack, own, style), min(after / before, 1.0)
        return self._translate(stack, own, style), noise_kept

    def _translate(
        self, stack: Stack, own: np.ndarray, style: np.ndarray, only: np.ndarray | None = None
    ) -> np.ndarray:
        return slab_change(stack, lambda slab: self._run["translate"](slab, own[None], style[None]), self.taper, only)

    def _aim(self, stack: Stack, own: np.ndarray, style: np.ndarray) -> np.ndarray:
        """The style to ask for. Trial slices show where the network falls short, and the request makes up for it."""
        centres, count = stack.spread(_TRIAL_SLICES), len(MEASURES)
        slices, core = stack.neighbours(centres, 3), stack.core[centres][None].astype(np.float32)

        def appearance(change: np.ndarray | float) -> np.ndarray:
            return measure(np.moveaxis(stack.voxels[slices] + change, 1, -1)[None], core, self.fluid_sign)[0]

        shift = (style - own)[:count]
        shift *= np.where(shift < 0, _FALL, _RISE)
        request, goal, wanted = style.copy(), own[:count] + shift, appearance(0.0) + shift
        request[:count] = goal
        for _ in range(_TRIALS):
            missing = wanted - appearance(self._translate(stack, own, request, slices)[slices])
            request[:count] = np.clip(request[:count] + missing, goal + _LEAST, goal + _MOST)
        return request


def restore_networks(stored: StoredModel) -> "Murd":
    from murd.networks.build import build_networks
    from murd.networks.weights import set_weights

    manifest = stored.manifest
    name, width = manifest["architecture"]["name"], manifest["architecture"]["width"]
    networks = build_networks(name, len(manifest["sites"]), manifest["input"]["fluid_sign"], width)
    set_weights(
        networks.variables(),
        {k: v for k, v in stored.weights.items() if k not in (SITE_STYLES, SITE_PROFILES)},
        stored.origin,
    )
    return networks


def export_graphs(stored: StoredModel) -> dict[str, bytes]:
    """Graphs for a `compact` model. `paper` is for GPUs, where Keras is the faster way."""
    if stored.manifest["architecture"]["name"] != "compact":
        return {}
    from murd.networks.export import export_graph

    return {name: export_graph(*signature) for name, signature in restore_networks(stored).signatures().items()}


def _check_manifest(stored: StoredModel) -> None:
    manifest = stored.manifest
    if manifest["kind"] != "harmonizer":
        raise MurdError(f"{manifest['name']} is a {manifest['kind']} model and cannot harmonize. Try t1w.")
    try:
        architecture, expected = manifest["architecture"], manifest["input"]
        sound = (
            architecture["name"] in TAPERS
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
