"""Three standard ways to normalise intensities without a network, as plain functions of arrays.

To apply one to a scan, with masking and bias correction, give its name as `method` to `Harmonizer.harmonize`.
"""

from murd.classical.intensity import METHODS, match_histogram, nyul, profile, white_stripe

__all__ = ["METHODS", "match_histogram", "nyul", "profile", "white_stripe"]
