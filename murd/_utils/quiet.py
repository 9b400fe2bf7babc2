"""TensorFlow and LiteRT write start-up chatter straight to file descriptors; this keeps it from users."""

import logging
import os
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path

from murd.errors import MurdError

_LOCK = threading.RLock()
_OWNED = threading.Event()
# The threads of progress bars and of a notebook's kernel have nothing to say on standard error.
_HARMLESS_THREADS = ("rich.", "tqdm.", "ipykernel.", "IPython.", "zmq.")


def own_the_process() -> None:
    """Declare that this process is a murd command or worker, and no host program's."""
    _OWNED.set()


def owns_process() -> bool:
    return _OWNED.is_set()


def _host_has_threads() -> bool:
    others = (thread for thread in threading.enumerate() if thread is not threading.current_thread())
    return not owns_process() and any(not _module_of(thread).startswith(_HARMLESS_THREADS) for thread in others)


def _module_of(thread: threading.Thread) -> str:
    """That of the function that it runs, or else of its class."""
    return getattr(getattr(thread, "_target", None), "__module__", None) or type(thread).__module__


@contextmanager
def silence() -> Iterator[None]:
    """Drop all output for a moment, unless MURD_VERBOSE is set. Exceptions pass through.

    That can only be done for the whole process. So where a host program has other threads, whose messages would be
    lost too, the chatter is let through. So it is where there is no standard error, as under pythonw.
    """
    if os.environ.get("MURD_VERBOSE") or _host_has_threads() or sys.stdout is None or sys.stderr is None:
        yield
        return
    with _LOCK, open(os.devnull, "w") as nowhere, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        sys.stdout.flush()
        sys.stderr.flush()
        saved = os.dup(2)
        os.dup2(nowhere.fileno(), 2)
        try:
            with redirect_stdout(nowhere), redirect_stderr(nowhere):
                yield
        finally:
            os.dup2(saved, 2)
            os.close(saved)


def has_cpu_flag(flag: str) -> bool:
    """As far as Linux tells."""
    cpus = Path("/proc/cpuinfo")
    return cpus.is_file() and flag in cpus.read_text(errors="replace")


def start_tensorflow() -> None:
    """Import TensorFlow and Keras, and let them look for devices, without a word."""
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    os.environ.setdefault("TF_FORCE_GPU_ALLOW_GROWTH", "true")  # or it would take all of a GPU's memory at once
    if has_cpu_flag("avx512f"):
        # There oneDNN nearly halves a step. With AVX2 alone, it runs some convolutions hundreds of times slower.
        os.environ.setdefault("TF_ENABLE_ONEDNN_OPTS", "1")
    with silence():
        try:
            import keras  # noqa: F401
            import tensorflow as tf
        except ModuleNotFoundError as error:
            raise MurdError(f"This needs TensorFlow ({error}). Run: pip install tensorflow keras") from error
        tf.config.list_physical_devices()
    for name in ("tensorflow", "absl"):
        logging.getLogger(name).setLevel(logging.ERROR)
    mend_log_handlers()


def mend_log_handlers() -> None:
    """Handlers made during a silenced import hold a stream that has since been closed."""
    for logger in (logging.root, *list(logging.root.manager.loggerDict.values())):
        for handler in getattr(logger, "handlers", ()):
            # absl's handler wraps the one that has the stream.
            handler = getattr(handler, "python_handler", handler)
            if isinstance(handler, logging.StreamHandler) and getattr(handler.stream, "closed", False):
                handler.stream = sys.stderr
