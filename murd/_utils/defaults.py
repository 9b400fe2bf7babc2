"""Defaults that can be told from the same value when a user gives it."""


class Unchosen(str):
    """It reads as its text in signatures and in help."""


DEFAULT_MODEL = Unchosen("t1w")
DEFAULT_CONFIG = Unchosen("compact")  # for scans that no better configuration suits
