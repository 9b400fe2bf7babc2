"""Refusing an image that is too large for the memory at hand."""

import math
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from murd.errors import MurdError

_CGROUPS = Path("/sys/fs/cgroup")
_OWN_CGROUPS = Path("/proc/self/cgroup")
_MACHINE = Path("/proc/meminfo")
_LEAST_BYTES_A_VOXEL = 8  # no work is done without two copies in float32
_ALWAYS_FITS = 2**28  # bytes. Below this, the limits are not worth looking up
_WAY_OUT = "Crop or resample it, or give murd more memory."


def check_memory(shape: tuple[int, ...], name: str) -> None:
    """Past the limit of a container or a cluster's job, the system would end the process without a word."""
    needed = _LEAST_BYTES_A_VOXEL * math.prod(shape)
    if needed > _ALWAYS_FITS and needed > (limit := min(_limits(), default=math.inf)):
        raise MurdError(
            f"{name} is too large: its {'×'.join(map(str, shape))} voxels need over {needed / 2**30:.1f} GiB of "
            f"memory, and the limit here is {limit / 2**30:.1f} GiB. {_WAY_OUT}"
        )


@contextmanager
def within_memory(name: object) -> Iterator[None]:
    """Name the image, if memory runs out in the work on it."""
    try:
        yield
    except MemoryError as error:
        raise MurdError(f"{name} is too large for the memory that is free. {_WAY_OUT}") from error


def _limits() -> Iterator[int]:
    """In bytes, those of the process, the machine, and the process's control groups."""
    if sys.platform != "linux":
        return
    import resource

    yield from (
        soft for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA) if (soft := resource.getrlimit(kind)[0]) > 0
    )
    with suppress(OSError):
        yield 1024 * sum(map(int, re.findall(r"(?:MemTotal|SwapTotal): +(\d+)", _MACHINE.read_text())))
    with suppress(OSError):
        for controller, group in re.findall(r"^\d+:(memory|):/(.*)$", _OWN_CGROUPS.read_text(), re.MULTILINE):
            name = "memory.limit_in_bytes" if controller else "memory.max"  # of version 1, and of version 2
            for level in (Path(group), *Path(group).parents):
                with suppress(OSError, ValueError):  # it may be absent, or say "max"
                    yield int((_CGROUPS / controller / level / name).read_text())
