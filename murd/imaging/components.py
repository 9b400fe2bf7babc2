"""Connected components. SciPy has them too, but importing it would add a sixth to a scan's whole time."""

import numpy as np


def label(mask: np.ndarray) -> np.ndarray:
    """Numbers from 1 for the parts of a 3D mask whose voxels share faces, and 0 around them."""
    padded = np.pad(mask, [(0, 0), (0, 1), (1, 1)])  # so that nothing joins across the ends of rows or planes
    flat = padded.ravel()
    edges = np.flatnonzero(flat[1:] != flat[:-1]) + 1
    starts, ends = edges[::2], edges[1::2]  # of each run along the last axis
    touching = [_overlaps(starts, ends, step) for step in (padded.shape[2], padded[0].size)]
    first, second = np.concatenate(touching, 1)
    roots = np.arange(len(starts))
    while len(first):
        np.minimum.at(roots, np.maximum(first, second), np.minimum(first, second))
        while not np.array_equal(above := roots[roots], roots):
            roots = above
        apart = roots[first] != roots[second]
        first, second = roots[first[apart]], roots[second[apart]]
    numbers = np.zeros(len(edges) + 1, np.int32)
    numbers[1::2] = np.unique(roots, return_inverse=True)[1] + 1
    return np.repeat(numbers, np.diff(edges, prepend=0, append=flat.size)).reshape(padded.shape)[:, :-1, 1:-1]


def largest_part(mask: np.ndarray) -> np.ndarray:
    labels = label(mask)
    return labels == 1 + np.bincount(labels[mask], minlength=2)[1:].argmax()


def _overlaps(starts: np.ndarray, ends: np.ndarray, step: int) -> np.ndarray:
    """Pairs of runs that overlap once the first is moved on by `step` voxels."""
    low = np.searchsorted(ends, starts + step, "right")
    counts = np.searchsorted(starts, ends + step) - low
    within = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    return np.array([np.repeat(np.arange(len(starts)), counts), np.repeat(low, counts) + within])
