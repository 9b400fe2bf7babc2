"""Whether a linear classifier can tell two sets of blocks apart by their texture."""

from collections.abc import Mapping

import numpy as np

from murd.imaging.spectrum import band_powers, taper

_FOLDS = 4
_RIDGE = 0.1  # of each feature's variance, since there are few blocks for so many features
_FAINTEST = 1e-6  # power, with white matter at 1
_SOME_WHITE = 0.01  # a block without pure white matter is then measured as a whole


def texture_features(blocks: np.ndarray, purity: np.ndarray) -> np.ndarray:
    """A row for each block: the power in each band, in all of it and where `purity` says that it is white matter."""
    window = taper(blocks.shape[1:])
    return np.hstack([band_powers(blocks, x, _FAINTEST) for x in (window, window * (purity + _SOME_WHITE))])


def auc(higher: np.ndarray, lower: np.ndarray) -> float:
    """The chance that one of the first scores is above one of the second. Guessing gives 0.5."""
    below = sum(np.searchsorted(np.sort(lower), higher, side) for side in ("left", "right"))  # a tie counts half
    return float(np.mean(below) / (2 * len(lower)))


def linear_auc(first: np.ndarray, second: np.ndarray) -> float:
    """The AUC of Fisher's discriminant, cross-validated. Each set is cut in order, so keep a person's rows together."""
    if min(len(first), len(second)) < 2 * _FOLDS:
        return 0.5
    return _cross_validated(np.array_split(first, _FOLDS), np.array_split(second, _FOLDS))


def linear_auc_of_people(first: Mapping[str, np.ndarray], second: Mapping[str, np.ndarray]) -> float:
    """The same, given the rows by person. No one is tested who taught it, so it is NaN without two people a side."""
    folds = min(_FOLDS, len(first), len(second))
    if folds < 2:
        return float("nan")
    travellers = sorted(first.keys() & second.keys())  # dealt out first, so that both their scans share a fold

    def dealt_out(side: Mapping[str, np.ndarray]) -> list[np.ndarray]:
        people = [*travellers, *sorted(side.keys() - travellers)]
        return [np.vstack([side[person] for person in people[fold::folds]]) for fold in range(folds)]

    return _cross_validated(dealt_out(first), dealt_out(second))


def _cross_validated(first: list[np.ndarray], second: list[np.ndarray]) -> float:
    scores = []
    for fold in range(len(first)):
        taught = [np.vstack(parts[:fold] + parts[fold + 1 :]) for parts in (first, second)]
        scatter = sum(np.cov(rows.T) for rows in taught)
        scatter = scatter + np.diag(_RIDGE * np.diag(scatter) + _FAINTEST)
        direction = np.linalg.solve(scatter, taught[0].mean(0) - taught[1].mean(0))
        scores.append(auc(first[fold] @ direction, second[fold] @ direction))
    return float(np.mean(scores))
