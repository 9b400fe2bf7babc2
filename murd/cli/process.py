"""Settings for the whole process, which a command may change but a library should not."""

import ctypes
import io
import os
import platform
import sys

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # glibc's names for mallopt


def tune_process() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name that the terminal cannot show is no failure
    # The matrix products are small, and OpenBLAS's idle threads would spin beside the network's.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Huge pages are slow to come by on virtual machines, and a short process never earns that back.
    os.environ.setdefault("NUMPY_MADVISE_HUGEPAGE", "0")
    if sys.platform == "linux" and platform.libc_ver()[0] == "glibc":
        # Reusing freed arrays is much cheaper than having the kernel clear new pages for each.
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_MMAP_THRESHOLD, 2**25)
        mallopt(_TRIM_THRESHOLD, 2**29)
