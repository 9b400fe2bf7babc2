"""Whether a linear classifier can tell two sets of blocks apart by their texture."""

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
    return float(np.mean(0.5 + 0.5 * np.sign(higher[:, None] - lower)))


def linear_auc(first: np.ndarray, second: np.ndarray) -> float:
    """The AUC of Fisher's discriminant, cross-validated. Each set is cut in order, so keep a person's rows together."""
    if min(len(first), len(second)) < 2 * _FOLDS:
        return 0.5
    scores = []
    for left_out in zip(*(np.array_split(np.arange(len(rows)), _FOLDS) for rows in (first, second)), strict=True):
        taught = [np.delete(rows, out, 0) for rows, out in zip((first, second), left_out, strict=True)]
        scatter = sum(np.cov(rows.T) for rows in taught)
        scatter = scatter + np.diag(_RIDGE * np.diag(scatter) + _FAINTEST)
        direction = np.linalg.solve(scatter, taught[0].mean(0) - taught[1].mean(0))
        scores.append(auc(first[left_out[0]] @ direction, second[left_out[1]] @ direction))
    return float(np.mean(scores))
