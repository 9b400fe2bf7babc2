"""The one error and the one warning that users meet."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar


class MurdError(Exception):
    """A problem that you can fix. The message names the file or value, the cause and the way out.

    Example:
        >>> try:
        ...     murd.load("t1w").harmonize("scan.nii.gz", to="my-scanner")
        ... except murd.MurdError as error:
        ...     print(error)
        Unknown site 'my-scanner'. Choose one of: ...
    """


class UnusableScan(MurdError):
    """The scan can be read, but cannot serve. Among several, it is left out."""


class NotBrainMri(UnusableScan):
    """The image can be read, but there is nothing in it to harmonize."""


class MurdWarning(UserWarning):
    """The work went ahead, but its result deserves a second look. The message says what was seen and what was done.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", murd.MurdWarning)  # stop at a doubtful scan
        ...     image = murd.load("t1w").harmonize("scan.nii.gz", to="siemens-3t")
    """


_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


def warn(message: str) -> None:
    if (notes := _collected.get()) is None:
        warnings.warn(message, MurdWarning, stacklevel=3)
    else:
        notes.append(message)


@contextmanager
def collect_warnings() -> Iterator[list[str]]:
    """Gather what `warn` is told. Unlike `warnings.catch_warnings`, this keeps a worker's threads apart."""
    token = _collected.set(notes := list[str]())
    try:
        yield notes
    finally:
        _collected.reset(token)


def unknown(kind: str, received: object, valid: Iterable[str]) -> MurdError:
    return MurdError(f"Unknown {kind} {received!r}. Choose one of: {', '.join(valid)}.")


def first_line(error: BaseException) -> str:
    """Another library's complaint, short enough for a one-line message."""
    text = getattr(error, "strerror", None) or str(error).strip() or type(error).__name__
    return text.splitlines()[0].rstrip(".")
