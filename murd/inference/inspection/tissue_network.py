"""Running the tissue network of the zoo on a scan."""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from nibabel.orientations import apply_orientation, ornt_transform

from murd.errors import MurdError
from murd.imaging.components import largest_part
from murd.imaging.grid import Box, Regrid, bounding_box, linear, smooth
from murd.imaging.mask import VIEW_VOXEL_MM, fill_holes, head_view
from murd.imaging.read import Scan
from murd.imaging.tissues import CELL_VOXELS, VIEW_SHAPE, Tissue, from_cells, network_input
from murd.inference.litert import Function, Graph, use_litert
from murd.store.blueprint import lacking
from murd.store.folder import StoredModel, read_manifest, read_model
from murd.store.released import FIRST_TISSUE_MODEL
from murd.store.zoo import locate

Network = Mapping[str, Function]
VOXEL_ML = VIEW_VOXEL_MM**3 / 1000
UPRIGHT = np.array([[0, 1], [1, 1], [2, 1]])
_CLEARLY_SURER = 0.02  # in mean probability; a wrong turn costs a whole brain 0.04 or more
_AS_SURE = _CLEARLY_SURER / 2
_TILT_DEGREES = 45  # the network bears half of this, so with the right angles it covers a whole turn
_DOUBTFUL_VOXELS = 100  # 8 mm apart, so about 50 ml
_MARGIN_CELLS = 2
_CELLS_AT_ONCE = 2048  # LiteRT is fastest when its input keeps its size, and fits the cache
_MOST_LESIONS_ML = 100  # in the brains that such a network was trained on
# Together, these leave a margin of about 2 mm around a lesion.
_LESION_BLUR = 1.0  # voxels
_NEAR_LESION = 0.08
_OFF_CENTRE_MM = 24.0  # a brain further than this from the view's middle may be cut off by it


@dataclass(frozen=True)
class TissueMap:
    """What the network sees and finds, within the brain's box at 2 mm."""

    grid: Regrid  # from the scan to these arrays
    intensities: np.ndarray
    labels: np.ndarray
    sureness: np.ndarray  # the probability of each voxel's label
    probability: Callable[[Tissue], np.ndarray]  # laid out only when asked for, since inspection needs few
    marks_lesions: bool = False  # whether the network was trained to label white matter's lesions as abnormal

    def unexpected_ml(self) -> float:
        """How much more is abnormal than lesions of white matter would explain."""
        return max(self.millilitres(Tissue.ABNORMAL) - self.marks_lesions * _MOST_LESIONS_ML, 0)

    def near_lesions(self) -> np.ndarray:
        """Where tissue may be mixed with a lesion. Nowhere, unless the network marks lesions."""
        if not self.marks_lesions:
            return np.zeros(self.labels.shape, bool)
        return smooth(self.probability(Tissue.ABNORMAL), [_LESION_BLUR] * 3) > _NEAR_LESION

    def millilitres(self, *tissues: Tissue) -> float:
        """The volume of these tissues; with none, of the brain."""
        return float(np.count_nonzero(np.isin(self.labels, tissues) if tissues else self.labels) * VOXEL_ML)

    def confidence(self) -> float:
        """The mean probability of the likeliest tissue, over the brain."""
        return float(self.sureness[self.labels > 0].mean()) if self.labels.any() else 0.0

    def mask_on_scan(self) -> np.ndarray:
        """Interpolating probabilities, not labels, gives an edge finer than 2 mm."""
        certainty = np.abs(1 - 2 * self.probability(Tissue.BACKGROUND))
        return self.grid.back(np.where(self.labels > 0, certainty, -certainty), linear) > 0

    def labels_on_scan(self, mask: np.ndarray) -> np.ndarray:
        """The likeliest tissue of each voxel in a mask on the scan's grid."""
        labels = np.zeros(mask.shape, np.uint8)
        best = np.zeros(mask.shape, np.float32)
        for tissue in list(Tissue)[1:]:
            probability = self.grid.back(self.probability(tissue), linear)
            labels[probability > best] = tissue
            np.maximum(best, probability, out=best)
        return labels * mask


def find_tissues(scan: Scan, model: str, turn: np.ndarray = UPRIGHT) -> TissueMap:
    """By the network `name@version`. `turn`, in nibabel's form, makes the scan's axes point right, forward and up."""
    network = _network(model)
    shape = tuple(VIEW_SHAPE[int(axis)] for axis in turn[:, 0])
    grid, view = head_view(scan, shape)
    found = _label_view(network, grid, view, turn)
    if found.labels.any():
        middle, view_middle = (g.starts + g.steps * (np.array(g.new_shape) - 1) / 2 for g in (found.grid, grid))
        if np.abs((middle - view_middle) * scan.spacing).max() > _OFF_CENTRE_MM:  # bright air can hide where a head is
            found = _label_view(network, *head_view(scan, shape, middle), turn)
    return replace(found, marks_lesions=_stored(model).manifest.get("marks_lesions") is True)


def find_turn(scan: Scan, model: str) -> np.ndarray:
    """The turn by right angles under which the network is surest of the tissues. It cannot tell left from right."""
    cube = _cube(scan)
    turns = [
        np.array([[axis, (1, forward, up)[axis]] for axis in axes])
        for axes in itertools.permutations(range(3))
        for forward, up in itertools.product((1, -1), repeat=2)
    ]
    scores = [_sureness(_network(model), apply_orientation(cube, turn)) for turn in turns]
    return turns[int(np.argmax(scores))] if max(scores) > scores[0] + _CLEARLY_SURER else UPRIGHT


def is_tilted(scan: Scan, model: str, turn: np.ndarray) -> bool:
    """Whether half a right angle about some axis makes the network surer than `turn`, the best of the right angles."""
    from scipy import ndimage

    cube = _cube(scan)
    to_beat = _sureness(_network(model), apply_orientation(cube, turn))
    # Where the two are about as good, the milder finding stands: no tilt, or else no wrong header.
    to_beat += _AS_SURE if np.array_equal(turn, UPRIGHT) else -_AS_SURE
    tilted = (
        ndimage.rotate(cube, degrees, plane, reshape=False, order=1)
        for plane in ((1, 2), (0, 2), (0, 1))
        for degrees in (_TILT_DEGREES, -_TILT_DEGREES)
    )
    return any(_sureness(_network(model), view) > to_beat for view in tilted)


def _cube(scan: Scan) -> np.ndarray:
    """A view that holds the head whichever way it is turned."""
    return head_view(scan, (max(VIEW_SHAPE),) * 3)[1]


def _sureness(network: Network, cube: np.ndarray) -> float:
    middle = tuple(slice((len(cube) - size) // 2, (len(cube) + size) // 2) for size in VIEW_SHAPE)
    probabilities = _classify_sparsely(network, network["describe"](network_input(cube[middle])))
    brain = probabilities[Tissue.BACKGROUND] < 0.5
    # A few voxels of doubt are added, or a turn that shows almost no brain could win.
    return probabilities.max(0)[brain].sum() / (np.count_nonzero(brain) + _DOUBTFUL_VOXELS)


def _label_view(network: Network, grid: Regrid, view: np.ndarray, turn: np.ndarray) -> TissueMap:
    features = network["describe"](network_input(apply_orientation(view, turn)))
    upright = np.array_equal(turn, UPRIGHT)
    cells = _cells_near_the_brain(network, features) if upright else (slice(0, None),) * 3
    probabilities = _classify(network, features[cells])
    back = ornt_transform(UPRIGHT, turn)

    def laid_out(in_cells: np.ndarray) -> np.ndarray:
        return apply_orientation(from_cells(in_cells), back)

    sureness = probabilities[1:].max(0)
    likeliest = np.zeros(sureness.shape, np.uint8)
    for tissue in list(Tissue)[1:]:  # several times faster than argmax along this axis
        np.maximum(likeliest, (probabilities[tissue] == sureness) * np.uint8(tissue), out=likeliest)
    brain = laid_out(probabilities[Tissue.BACKGROUND] < 0.5)
    if brain.any():
        brain = fill_holes(largest_part(brain))
    box = tuple(slice(2 * span.start, 2 * span.start + size) for span, size in zip(cells, brain.shape, strict=True))
    return TissueMap(
        grid=Regrid(grid.shape, brain.shape, grid.steps, grid.starts + grid.steps * [span.start for span in box]),
        intensities=view[box],
        labels=laid_out(likeliest) * brain,
        sureness=laid_out(sureness),
        probability=lambda tissue: laid_out(probabilities[tissue]),
    )


def _cells_near_the_brain(network: Network, features: np.ndarray) -> Box:
    """Classifying every second cell first spares the two thirds of a view that lie around the brain."""
    brain = np.zeros(features.shape[:3], bool)
    brain[::2, ::2, ::2] = largest_part(_classify_sparsely(network, features)[Tissue.BACKGROUND] < 0.5)
    return bounding_box(brain, (_MARGIN_CELLS,) * 3) if brain.any() else (slice(0, 1),) * 3


def _classify_sparsely(network: Network, features: np.ndarray) -> np.ndarray:
    """The probabilities of one voxel in every second cell."""
    return _classify(network, features[::2, ::2, ::2])[..., 0]


def _classify(network: Network, features: np.ndarray) -> np.ndarray:
    """Probabilities of shape (tissue, plane, row, column, voxel of the cell)."""
    flat = features.reshape(-1, features.shape[-1])
    padded = np.pad(flat, [(0, -len(flat) % _CELLS_AT_ONCE), (0, 0)])
    parts = [network["classify"](part) for part in np.split(padded, len(padded) // _CELLS_AT_ONCE)]
    return np.concatenate(parts, 1)[:, : len(flat) * CELL_VOXELS].reshape(len(Tissue), *features.shape[:3], -1)


def check_tissue_model(label: str, needed_by: str) -> None:
    """A model's tissue network must be at hand when it is loaded, not only when a head first needs it."""
    if label == FIRST_TISSUE_MODEL:  # every release bundles it
        return
    try:
        kind = read_manifest(locate(label))["kind"]
    except MurdError as error:
        raise lacking(needed_by, label) from error
    if kind != "tissues":
        raise MurdError(f"{needed_by} names {label} as its tissue network, but that is a {kind} model.")


@cache
def _stored(label: str) -> StoredModel:
    return read_model(locate(label))


@cache
def _network(label: str) -> Network:
    model = _stored(label)
    if use_litert(model.graphs):
        return {name: Graph(graph) for name, graph in model.graphs.items()}
    from murd.networks.export import as_function
    from murd.networks.tissues import TissueNetwork
    from murd.networks.weights import set_weights

    network = TissueNetwork()
    set_weights(network.variables, model.weights, model.origin)
    return {name: as_function(*entry) for name, entry in network.entry_points().items()}
