"""How the way from one texture to another is shared between the linear filter, the networks and added noise."""

from dataclasses import dataclass

import numpy as np

from murd.imaging.appearance import FEATURES
from murd.imaging.spectrum import FAINTEST, RADII
from murd.imaging.texture import Texture

# The share of the filter's limits that holds at each frequency. A scanner's blur grows with its square, so a larger
# difference in coarse detail is the anatomy's. At zero, the level of every tissue is left alone.
_SCANNERS_REACH = np.minimum(RADII / 0.33, 1) ** 2
_COHORTS_REACH = np.minimum(RADII / 0.1, 1) ** 2  # between two cohorts, the people's anatomy cancels
# Coarser than this, the spectrum of white matter holds more anatomy than noise, so nothing is taken or added there.
_IS_NOISE = np.clip((RADII - 0.1) / 0.15, 0, 1)
_COARSEST_NOISE = (RADII > 0.12) & (RADII < 0.17)  # added noise is no stronger at coarser scales than here
_MOST_NOISE = 0.9  # of the power around the cortex; a larger share is an error of measurement
_MOST_RESTORED = 1.8  # times the power of the anatomy that the filter leaves; asked for more, networks would invent it
# How far the healthy people of one scanner lie from its style at most.
_OWN_SHAPES = 0.4  # the root mean square over the spectrum
_OWN_DEPTHS = 0.8  # of grey matter, in typical differences between scanners
# Multiples of that. Atrophy stays within the first, and most other scanners lie beyond the last.
_UNLIKE = (1.8, 3.2)


@dataclass(frozen=True)
class Request:
    gains: np.ndarray  # of the filter
    own: Texture  # what the networks are told of the filtered scan: its spectrum before the filter, and its noise after
    wanted: Texture  # what they are asked for

    def summaries(self, most: float) -> list[np.ndarray]:
        """Of `own` and `wanted`, within what the networks know. Beyond that, they would draw ripples."""
        return [np.clip(texture.summary(), -most, most) for texture in (self.own, self.wanted)]


def plan_request(
    own: Texture,
    target: Texture,
    gain_limits: tuple[float, float],
    margin: float,
    resolved: np.ndarray | bool = True,
    alone: bool = True,
) -> Request:
    """No noise is asked for that the scan does not have.

    Args:
        own: The scan's texture.
        target: The texture that it should get.
        gain_limits: The least and the most gain of the filter, as logarithms of power.
        margin: How much less noise than either of them has is asked for, in the same unit.
        resolved: The frequencies that the scan's own grid can hold. No others are amplified.
        alone: Whether the scan's own style is all that is known of its scanner. Only the shape of the target's
            spectrum is followed then.
    """
    power = target.power_at(own.level) if alone else target.power

    def gains_towards(goal: np.ndarray) -> np.ndarray:
        return limited(goal - own.power, gain_limits, resolved, alone)

    def noise_after(gains: np.ndarray) -> np.ndarray:
        return np.minimum(target.noise, own.noise + np.minimum(gains, 0)) - margin * _IS_NOISE

    # The filter does not make up for noise that the result will lack. That is left to `noise="match"`.
    missing = np.exp(target.noise - power) - np.exp(noise_after(gains_towards(power)) - power)
    gains = gains_towards(power + np.log1p(-_IS_NOISE * np.clip(missing, 0, _MOST_NOISE)))
    filtered_noise = own.noise + gains
    less_noise = (noise_after(gains) - filtered_noise) * np.maximum(_IS_NOISE, 0.5)

    # The networks take noise away, and put the anatomy's own detail in its place as far as there is any.
    noise_share = np.minimum(np.exp(own.noise - own.power), _MOST_NOISE)
    less_power = np.log(np.minimum(_MOST_RESTORED * (1 - noise_share) + noise_share * np.exp(less_noise), 1))
    return Request(
        gains=gains,
        own=Texture(own.power, filtered_noise),
        wanted=Texture(own.power + gains + less_power, filtered_noise + less_noise),
    )


def unlikeness(own: np.ndarray, target: np.ndarray) -> float:
    """From 0 for the style of a scan that may be the target scanner's own, to 1 for one that cannot be."""
    return float(np.interp(distance(own, target), _UNLIKE, (0, 1)))


def distance(own: np.ndarray, target: np.ndarray) -> float:
    """Between two styles. The healthy people of one scanner lie within 1 of its style."""
    shapes = Texture.of(own).power_at(0) - Texture.of(target).power_at(0)
    depths = (own - target)[FEATURES.index("grey_depth")]
    return float(np.hypot(np.sqrt(np.mean(shapes**2)) / _OWN_SHAPES, depths / _OWN_DEPTHS))


def limited(
    gains: np.ndarray, gain_limits: tuple[float, float], resolved: np.ndarray | bool = True, alone: bool = True
) -> np.ndarray:
    """As much of a filter's gains as can be put down to the scanner."""
    least, most = gain_limits
    reach = _SCANNERS_REACH if alone else _COHORTS_REACH
    return np.clip(gains, least * reach, most * reach * resolved)


def missing_noise(present: np.ndarray, wanted: np.ndarray, resolved: np.ndarray | bool = True) -> np.ndarray:
    """The spectrum of the noise that brings the one spectrum up to the other. It has no blotches."""
    lack = np.maximum(np.exp(wanted) - np.exp(present), 0) * resolved
    coarse = np.minimum(lack, lack[_COARSEST_NOISE].mean())
    return np.log(coarse + _IS_NOISE * (lack - coarse) + FAINTEST**2)
