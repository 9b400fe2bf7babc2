"""The error of an unfitted transformer. It stands apart because it imports scikit-learn."""

from sklearn.exceptions import NotFittedError

from murd.errors import MurdError


class NotFitted(MurdError, NotFittedError):
    """Callers of MURD and of scikit-learn each catch the error that they know."""
