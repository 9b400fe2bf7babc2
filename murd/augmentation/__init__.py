"""A scan on a random scanner, for those who train networks. `Harmonizer.augment` is the way in."""
