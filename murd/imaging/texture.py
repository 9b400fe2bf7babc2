"""The features with which a style of pipeline 3 starts, and the texture that they stand for."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from murd.imaging.appearance import FEATURES
from murd.imaging.spectrum import BANDS, PROFILE_NUMBERS, RADII, SMOOTH_NUMBERS, from_numbers, in_bands

# The FEATURES of pipeline 2 come first. Their levels give the tone, and the rest tell whether a style is a known one.
POWER = slice(len(FEATURES), len(FEATURES) + SMOOTH_NUMBERS + PROFILE_NUMBERS)  # the spectrum around the cortex
NOISE_SHARE = slice(POWER.stop, POWER.stop + SMOOTH_NUMBERS)  # the spectrum of deep white matter, over that one
SPECTRA = slice(POWER.start, NOISE_SHARE.stop)
CORTEX_PERCENTILES = (10, 30, 50, 75)  # counted from fluid's side
_TONE_COUNT = len(CORTEX_PERCENTILES) + 3
# What the standard tone leaves: the levels of fluid, of the cortex, of its border with white matter, and of that.
TONES = slice(SPECTRA.stop, SPECTRA.stop + _TONE_COUNT)
FEATURE_COUNT = TONES.stop
# The style encoder appends these to the features.
SCANNERS_TONES = slice(FEATURE_COUNT, FEATURE_COUNT + _TONE_COUNT)  # the TONES, without what is the person's
LEARNED_NUMBERS = slice(SCANNERS_TONES.stop, None)
ENOUGH_PEOPLE = 3  # for their mean TONES to be their scanner's
SUMMARY_SIZE = 2 * BANDS
WHITE, CORTEX = MAPS = range(2)  # the tissue maps, which say where each spectrum is measured

_COARSE = (RADII > 0.02) & (RADII < 0.07)  # the size of gyri, which every scanner resolves
_FINE = np.clip((RADII - 0.07) / 0.08, 0, 1)  # rises from there to the thickness of the cortex
# A typical scan's spectra by the distance from zero, and a typical difference between scanners in each part.
_USUAL_AT = [0, 0.125, 0.25, 0.375, 0.5, 0.87]
_USUAL_SHAPE = np.interp(RADII, _USUAL_AT, [0.5, -1.4, -4.6, -6.5, -8, -10]).astype(np.float32)
_USUAL_NOISE = np.interp(RADII, _USUAL_AT, [-4, -5, -6.2, -7.1, -8, -10]).astype(np.float32)
_SHAPE_SPREAD = 2.0
_NOISE_SPREAD = 1.4


@dataclass(frozen=True)
class Texture:
    """What a scanner leaves in a scan once that is in the standard tone."""

    power: np.ndarray  # the spectrum around the cortex, noise included
    noise: np.ndarray  # the spectrum of deep white matter

    @classmethod
    def of(cls, style: np.ndarray) -> Self:
        power = from_numbers(style[POWER])
        return cls(power, power + from_numbers(style[NOISE_SHARE]))

    @property
    def level(self) -> float:
        """The power of gyri and sulci. Atrophy raises it, so one scan cannot tell how much of it is the scanner's."""
        return float(self.power[_COARSE].mean())

    def power_at(self, level: float) -> np.ndarray:
        """The shape of its spectrum, at another scan's level."""
        return self.power + (level - self.level)

    def softened(self, amount: float) -> "Texture":
        """With less power in all that is finer than gyri, by `amount` as a logarithm."""
        return Texture(self.power - amount * _FINE, self.noise)

    def gains_to_usual(self) -> np.ndarray:
        """The logarithms of power that would give its spectrum a typical scan's shape."""
        return Texture(_USUAL_SHAPE, _USUAL_NOISE).power_at(self.level) - self.power

    def summary(self) -> np.ndarray:
        """What the networks are told, with each number near zero for a typical scan."""
        shape = in_bands(self.power_at(0) - _USUAL_SHAPE) / _SHAPE_SPREAD
        noise = in_bands(self.noise - _USUAL_NOISE) / _NOISE_SPREAD
        return np.concatenate([shape, noise]).astype(np.float32)
