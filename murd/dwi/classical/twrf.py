"""MUSHAC's tissue-wise regression forest (TWRF-a). A sample is one voxel's measurement along one gradient."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from scipy import ndimage

from murd._utils.extras import import_extra
from murd.dwi import harmonics
from murd.dwi.acquisition.gradients import Shell
from murd.dwi.acquisition.reading import read_tissues
from murd.dwi.acquisition.scans import MD_UNIT, TISSUE_LABELS, Diffusion, tissues_from_maps
from murd.dwi.method import Fitted, RegisteredPair, Request, SignalMethod, Study
from murd.dwi.preparation.protocol import Protocol
from murd.imaging.read import ImageLike

_TREES = 10  # as in MUSHAC
_DEPTH = 10  # as in MUSHAC
_SAMPLES = 50 * 2**_DEPTH  # of a tissue: about 50 for each leaf of a full tree
_FEWEST_SAMPLES = 2**_DEPTH  # a tissue with fewer borrows the samples of all
_VOXELS_AT_ONCE = 512  # their samples fit in a processor's cache
_LEAST_TRACE = 1e-6  # µm²/ms; shapes are ratios to it


class Twrf(SignalMethod):
    """Each tissue has a random forest, which predicts how the target's measurement differs from the source's."""

    needs_pairs = True

    @classmethod
    def fit(cls, study: Study) -> Fitted:
        rng = np.random.default_rng(study.options.seed)
        per_pair = -(-_SAMPLES // len(study.pairs))
        drawn = [_draw_samples(pair, study.protocol, per_pair, rng) for pair in study.registered_pairs()]
        by_tissue = {tissue: np.vstack([samples[tissue] for samples in drawn]) for tissue in TISSUE_LABELS}
        arrays: dict[str, np.ndarray] = {}
        for tissue, samples in by_tissue.items():
            if len(samples) < _FEWEST_SAMPLES:
                samples = rng.permutation(np.vstack(list(by_tissue.values())))[:_SAMPLES]
            regressor = import_extra("sklearn.ensemble").RandomForestRegressor(
                _TREES, max_depth=_DEPTH, random_state=study.options.seed % 2**32
            )
            forest = Forest.of(regressor.fit(samples[:, :-1], samples[:, -1]))
            arrays |= {f"forest{tissue}/{name}": array for name, array in vars(forest).items()}
        return Fitted(arrays)

    def attenuation(self, scan: Diffusion, request: Request) -> list[np.ndarray]:
        self.protocol.match(scan.gradients, scan.scan.name)  # refuses a shell that the forests never saw
        labels = _labels(scan, request.tissues)
        results = []
        for shell, signal in zip(scan.gradients.shells, scan.attenuation, strict=True):
            features = _Features(scan, shell, signal)
            result = signal.copy()
            for tissue in TISSUE_LABELS:
                forest = Forest.from_arrays(self.arrays, f"forest{tissue}")
                voxels = np.flatnonzero(labels == tissue)
                for start in range(0, len(voxels), _VOXELS_AT_ONCE):
                    rows = voxels[start : start + _VOXELS_AT_ONCE]
                    samples = features.at(*np.ix_(rows, np.arange(len(shell.volumes))))
                    result[rows] += forest.predict(samples).reshape(len(rows), -1)
            results.append(result)
        return results


@dataclass(frozen=True)
class Forest:
    """Regression trees as plain arrays over all their nodes. Unlike a pickle, they are safe to open, and last."""

    roots: np.ndarray
    children: np.ndarray  # shape (node, 2); a leaf is both of its own children
    feature: np.ndarray
    threshold: np.ndarray  # a sample above it goes to the second child
    value: np.ndarray

    @classmethod
    def of(cls, regressor: Any) -> "Forest":
        """From a fitted RandomForestRegressor of scikit-learn."""
        trees = [estimator.tree_ for estimator in regressor.estimators_]
        roots = np.cumsum([0, *(tree.node_count for tree in trees[:-1])])
        children = []
        for root, tree in zip(roots, trees, strict=True):
            both = np.column_stack([tree.children_left, tree.children_right])
            children.append(root + np.where(both < 0, np.arange(tree.node_count)[:, None], both))
        return cls(
            roots=roots,
            children=np.vstack(children),
            feature=np.concatenate([np.maximum(tree.feature, 0) for tree in trees]),
            threshold=np.concatenate([tree.threshold for tree in trees]),
            value=np.concatenate([tree.value.ravel() for tree in trees]),
        )

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray], prefix: str) -> "Forest":
        return cls(*(arrays[f"{prefix}/{field.name}"] for field in fields(cls)))

    def predict(self, samples: np.ndarray) -> np.ndarray:
        """The mean over the trees, for samples of shape (sample, feature)."""
        starts = np.arange(len(samples)) * samples.shape[1]
        total = np.zeros(len(samples))
        for root in self.roots:
            nodes = np.full(len(samples), root)
            for _ in range(_DEPTH):
                above = samples.take(starts + self.feature.take(nodes)) > self.threshold.take(nodes)
                nodes = self.children.take(2 * nodes + above)
            total += self.value.take(nodes)
        return total / len(self.roots)


class _Features:
    """What a forest sees of one shell: the signal, its mean over 3×3×3 voxels, the tensor's shape, and the gradient."""

    def __init__(self, scan: Diffusion, shell: Shell, signal: np.ndarray) -> None:
        def local_mean(rows: np.ndarray) -> np.ndarray:
            return ndimage.uniform_filter(scan.volume(rows), 3, mode="constant")[scan.mask]

        around = np.column_stack(list(map(local_mean, signal.T))) / local_mean(np.ones(len(signal)))[:, None]
        self._parts = [*_parts(signal, shell), *_parts(around, shell)]
        self._shape = tensor_shape(scan.eigenvalues)
        # A gradient and its opposite measure the same.
        upward = shell.directions * np.where(shell.directions[:, 2:] < 0, -1, 1)
        self._gradients = np.column_stack([np.full(len(upward), shell.b * MD_UNIT), upward])

    def at(self, voxels: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """Shape (sample, feature), for indices that broadcast against each other."""
        voxels, directions = (indices.ravel() for indices in np.broadcast_arrays(voxels, directions))
        measured = [part[voxels, directions] for part in self._parts]
        return np.column_stack([*measured, self._shape[voxels], self._gradients[directions]]).astype(np.float32)


def _parts(signal: np.ndarray, shell: Shell) -> list[np.ndarray]:
    """The signal as three terms: its mean, its second order, and the rest.

    A tree splits on one feature at a time, so in their sum it could not tell anisotropy from brightness or noise.
    """
    coefficients = signal @ harmonics.fit_matrix(shell.directions, 2)
    synthesis = harmonics.synthesis_matrix(shell.directions, 2)
    mean = np.broadcast_to(coefficients[:, :1] * synthesis[0, 0], signal.shape)
    second = coefficients[:, 1:] @ synthesis[1:]
    return [mean, second, signal - mean - second]


def tensor_shape(eigenvalues: np.ndarray) -> np.ndarray:
    """The eigenvalues, largest first; their sum; and Westin's linearity, planarity and sphericity, which sum to 1."""
    first, second, third = eigenvalues.T
    trace = np.maximum(eigenvalues.sum(1), _LEAST_TRACE)
    shares = [(first - second) / trace, 2 * (second - third) / trace, 3 * third / trace]
    return np.column_stack([eigenvalues, trace, *shares])


def _labels(scan: Diffusion, tissues: ImageLike | None) -> np.ndarray:
    """Every voxel needs a forest, so FA and MD decide where the given labels name no tissue."""
    labels = read_tissues(tissues, scan)
    return np.where(np.isin(labels, TISSUE_LABELS), labels, tissues_from_maps(scan.maps.values))


def _draw_samples(
    pair: RegisteredPair, protocol: Protocol, count: int, rng: np.random.Generator
) -> dict[int, np.ndarray]:
    """Per tissue, up to `count` samples. Each row is the features and, last, the change to predict."""
    source, target = pair.source, pair.target
    labels = _labels(source, pair.labels("tissues"))
    parts: dict[int, list[np.ndarray]] = {tissue: [] for tissue in TISSUE_LABELS}
    for n, order in enumerate(protocol.orders):
        shell = source.gradients.shells[n]
        features = _Features(source, shell, source.attenuation[n])
        # The sites' directions differ, so the two scans are compared through their harmonics.
        before, after = (
            scan.attenuation[n] @ harmonics.fit_matrix(scan.gradients.shells[n].directions, order)
            for scan in (source, target)
        )
        change = (after - before) @ harmonics.synthesis_matrix(shell.directions, order)
        for tissue in TISSUE_LABELS:
            voxels = np.flatnonzero(labels == tissue)
            available = len(voxels) * len(shell.volumes)
            chosen = rng.choice(available, min(-(-count // len(protocol.orders)), available), replace=False)
            indices = voxels[chosen // len(shell.volumes)], chosen % len(shell.volumes)
            parts[tissue].append(np.column_stack([features.at(*indices), change[indices]]))
    return {tissue: np.vstack(samples) for tissue, samples in parts.items()}
