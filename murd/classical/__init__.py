"""Harmonization without a network."""

from murd.classical.intensity import METHODS, match_histogram, nyul, profile, white_stripe

__all__ = ["METHODS", "match_histogram", "nyul", "profile", "white_stripe"]
