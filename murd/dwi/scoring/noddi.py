"""NODDI (Zhang et al., 2012), fitted by searching a dictionary of signals from coarse to fine.

On one shell, a NODDI signal depends only on the angle between gradient and fibre. So an atom of the dictionary is a
polynomial in that angle's squared cosine, one for each shell, and serves every direction of fibre.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.polynomial import chebyshev, legendre, polynomial

from murd.dwi.acquisition.gradients import Shell
from murd.dwi.acquisition.scans import FREE_WATER, MD_UNIT
from murd.dwi.acquisition.shells import ENOUGH_WEIGHTING

# The model's fixed diffusivities for the living brain, in mm²/s.
_ALONG_NEURITES = 1.7e-3
_FREE_WATER = FREE_WATER * MD_UNIT
_LEVELS = 257  # of ODI and of NDI: steps of 0.004, well below the difference between two scans of one person
_ODI = np.linspace(0.01, 1, _LEVELS)  # at 0, Watson's concentration would be infinite
_NDI = np.linspace(0, 1, _LEVELS)
_TERMS = 7  # of each polynomial; they follow the sharpest atom at b = 3,000 to within 0.001
_QUADRATURE = 64  # nodes along an angle, enough for the narrowest dispersion
# In levels. The whole dictionary is searched at the first step, and then only around the best atom so far.
_COARSE_STEP = 32
_STEPS_BEFORE_TURNING = (16, 8, 4)
_STEPS_AFTER_TURNING = (8, 4, 4, 2, 2, 1, 1)  # ODI and NDI trade off, so a step may be needed twice
_NEIGHBOURS = np.mgrid[-1:2, -1:2].reshape(2, -1)
_DAMPING = 1e-2  # keeps the fibre still where the signal hardly depends on it
_VOXELS_AT_ONCE = 512  # so that a search stays in the processor's cache


@dataclass(frozen=True)
class Noddi:
    """A row for each voxel."""

    odi: np.ndarray  # the orientation dispersion index
    ndi: np.ndarray  # the neurite density index: the neurites' share of the tissue
    free_water: np.ndarray  # its share of the voxel
    direction: np.ndarray  # the neurites' mean, as a unit vector


def allows_noddi(shells: Sequence[Shell]) -> bool:
    """One shell cannot tell neurite density from free water."""
    return sum(shell.b >= ENOUGH_WEIGHTING for shell in shells) > 1


def fit_noddi(attenuation: Sequence[np.ndarray], shells: Sequence[Shell], start: np.ndarray) -> Noddi:
    """Least squares on each shell's (voxel, direction) attenuation. `start` is a first guess of each voxel's fibre."""
    found = np.empty((len(start), 6))
    for first in range(0, len(start), _VOXELS_AT_ONCE):
        rows = slice(first, first + _VOXELS_AT_ONCE)
        found[rows] = _fit_block([signal[rows] for signal in attenuation], shells, start[rows])
    return Noddi(odi=found[:, 0], ndi=found[:, 1], free_water=found[:, 2], direction=found[:, 3:])


def _fit_block(attenuation: Sequence[np.ndarray], shells: Sequence[Shell], fibres: np.ndarray) -> np.ndarray:
    search = _Search(attenuation, shells, fibres)
    match = search.refine(search.coarse(), _STEPS_BEFORE_TURNING)
    fibres = search.turned(match)
    match = _Search(attenuation, shells, fibres).refine(match, _STEPS_AFTER_TURNING)
    return np.column_stack([_ODI[match.odi], _NDI[match.ndi], 1 - match.tissue, fibres])


@dataclass(frozen=True)
class _Match:
    """Each voxel's best atom, by its levels, and the share of the voxel that the atom fills."""

    odi: np.ndarray
    ndi: np.ndarray
    tissue: np.ndarray


class _Search:
    """Some voxels with fixed fibres. Free water is taken off signal and atoms alike, which leaves one unknown share."""

    def __init__(self, attenuation: Sequence[np.ndarray], shells: Sequence[Shell], fibres: np.ndarray) -> None:
        self._shells = shells
        self._fibres = fibres
        self._dictionary = _dictionary(tuple(round(shell.b) for shell in shells))
        self._signals = [signal - _water(shell.b) for signal, shell in zip(attenuation, shells, strict=True)]
        self._cosines = [fibres @ shell.directions.T for shell in shells]
        # With these two, an atom's residual needs no pass over the directions.
        size = len(shells) * _TERMS
        self._gram = np.zeros((len(fibres), size, size))
        self._projection = np.zeros((len(fibres), size, 1))
        for number, (cosines, signal) in enumerate(zip(self._cosines, self._signals, strict=True)):
            powers = polynomial.polyvander(cosines**2, _TERMS - 1).swapaxes(1, 2).copy()
            terms = _terms_of(number)
            self._gram[:, terms, terms] = powers @ powers.swapaxes(1, 2)
            self._projection[:, terms] = powers @ signal[..., None]

    def coarse(self) -> _Match:
        odi, ndi = np.mgrid[:_LEVELS:_COARSE_STEP, :_LEVELS:_COARSE_STEP].reshape(2, -1)
        atoms = self._dictionary[odi, ndi]
        products = (atoms[:, :, None] * atoms[:, None]).reshape(len(atoms), -1)
        norms = self._gram.reshape(len(self._gram), -1) @ products.T
        best, tissue = _best_atom(self._projection[..., 0] @ atoms.T, norms)
        return _Match(odi[best], ndi[best], tissue)

    def refine(self, match: _Match, steps: Sequence[int]) -> _Match:
        voxels = np.arange(len(self._fibres))
        for step in steps:
            odi = np.clip(match.odi[:, None] + step * _NEIGHBOURS[0], 0, _LEVELS - 1)
            ndi = np.clip(match.ndi[:, None] + step * _NEIGHBOURS[1], 0, _LEVELS - 1)
            atoms = self._dictionary[odi, ndi]
            norms = np.einsum("vat,vat->va", atoms @ self._gram, atoms)
            best, tissue = _best_atom((atoms @ self._projection)[..., 0], norms)
            match = _Match(odi[voxels, best], ndi[voxels, best], tissue)
        return match

    def turned(self, match: _Match) -> np.ndarray:
        """The fibres after one Gauss-Newton step on all shells."""
        atoms = self._dictionary[match.odi, match.ndi] * match.tissue[:, None]
        normal = np.zeros((len(atoms), 3, 3))
        pull = np.zeros((len(atoms), 3))
        for number, shell in enumerate(self._shells):
            cosines = self._cosines[number]
            terms = atoms[:, _terms_of(number)].T[..., None]
            residuals = self._signals[number] - polynomial.polyval(cosines**2, terms, tensor=False)
            slopes = 2 * cosines * polynomial.polyval(cosines**2, polynomial.polyder(terms), tensor=False)
            outer = shell.directions[:, :, None] * shell.directions[:, None]
            normal += np.tensordot(slopes**2, outer, 1)
            pull += (slopes * residuals) @ shell.directions
        across = np.eye(3) - self._fibres[:, :, None] * self._fibres[:, None]
        step = np.linalg.solve(across @ normal @ across + _DAMPING * np.eye(3), across @ pull[..., None])
        fibres = self._fibres + step[..., 0]
        return fibres / np.linalg.norm(fibres, axis=1, keepdims=True)


def _best_atom(overlaps: np.ndarray, norms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Per voxel, the atom that leaves the least residual, and its share. Both arguments have shape (voxel, atom)."""
    shares = np.clip(overlaps / norms, 0, 1)
    best = np.argmax(shares * (2 * overlaps - shares * norms), axis=1)
    return best, shares[np.arange(len(best)), best]


def _terms_of(shell_number: int) -> slice:
    return slice(shell_number * _TERMS, (shell_number + 1) * _TERMS)


def _water(b: float) -> float:
    return float(np.exp(-b * _FREE_WATER))


@lru_cache(4)
def _dictionary(bs: tuple[int, ...]) -> np.ndarray:
    """Shape (ODI, NDI, term): each shell's polynomial in turn, for the tissue's attenuation minus free water's."""
    # A polynomial through Chebyshev's nodes is nearly the best of its degree.
    squares = (1 + chebyshev.chebpts1(_TERMS)) / 2
    to_terms = np.linalg.inv(polynomial.polyvander(squares, _TERMS - 1)).T
    return np.concatenate([(_tissue(b, squares) - _water(b)) @ to_terms for b in bs], axis=-1)


def _tissue(b: float, squares: np.ndarray) -> np.ndarray:
    """Shape (ODI, NDI, gradient), for gradients at these squared cosines to the fibre."""
    # A neurite lies at a height along the fibre, and an azimuth around it.
    nodes, weights = legendre.leggauss(_QUADRATURE)
    heights = (nodes + 1) / 2
    azimuths = np.pi * (np.arange(_QUADRATURE) + 0.5) / _QUADRATURE
    concentrations = 1 / np.tan(np.pi / 2 * _ODI)
    watson = weights * np.exp(concentrations[:, None] * (heights**2 - 1))
    watson /= watson.sum(1, keepdims=True)

    along = np.outer(heights, np.sqrt(squares))
    around = np.sqrt(np.outer(1 - heights**2, 1 - squares))
    to_neurite = (along[..., None] + around[..., None] * np.cos(azimuths)) ** 2
    inside = watson @ np.exp(-b * _ALONG_NEURITES * to_neurite).mean(-1)

    # Water outside samples all the neurites' directions, so their tensors are averaged, and not their signals.
    alignment = watson @ to_neurite.mean(-1)
    ndi = _NDI[:, None]
    outside = np.exp(-b * _ALONG_NEURITES * (1 - ndi + ndi * alignment[:, None]))
    return ndi * inside[:, None] + (1 - ndi) * outside
