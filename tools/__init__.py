"""Scripts for those who work on MURD. They are not part of the package."""
