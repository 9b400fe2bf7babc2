"""Models at rest: the folder format, the zoo, and running what was stored."""
