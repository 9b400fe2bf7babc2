"""How many cores and how much memory this process may use. On a cluster, that is far less than the node has."""

import itertools
import math
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

from murd._utils.extras import import_extra

_MOST_THREADS = 8  # one scan gains nothing from more
_MEMORY_A_WORKER = 1.5 * 2**30
_SLURM_UNIT = 2**20  # bytes
CGROUPS = Path("/sys/fs/cgroup")
OWN_CGROUPS = Path("/proc/self/cgroup")


def core_count() -> int:
    """The cores that the affinity mask, the cgroup's quota and SLURM all allow."""
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    limits += [math.ceil(quota / period) for quota, period in _cgroup_limits("cpu.max")]
    limits += [math.ceil(quota / period) for quota, period in _cgroup_limits("cpu.cfs_quota_us", "cpu.cfs_period_us")]
    if cores := _slurm_cores():
        limits.append(cores)
    return min(limits)


def thread_count() -> int:
    """Threads for one scan: OMP_NUM_THREADS, or else the cores, up to 8."""
    return _whole_variable("OMP_NUM_THREADS") or min(core_count(), _MOST_THREADS)


def in_threads(work: Callable[[int], object], count: int) -> None:
    """Do `work` for each index below `count`, on the threads for one scan."""
    threads = thread_count()
    parts = [range(count * part // threads, count * (part + 1) // threads) for part in range(threads)]
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(lambda part: [work(index) for index in part], parts))


def worker_count() -> int:
    """One worker a core, as far as memory allows."""
    cores = min(core_count(), import_extra("dask.system").cpu_count())
    memory = [import_extra("psutil").virtual_memory().available, import_extra("distributed.system").memory_limit()]
    # Dask reads only the topmost cgroup's memory, which is a container's but not a batch job's.
    for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
        memory += [limit for (limit,) in _cgroup_limits(name)]
    per_core = _whole_variable("SLURM_MEM_PER_CPU") * (_slurm_cores() or cores)
    if granted := _whole_variable("SLURM_MEM_PER_NODE") or per_core:
        memory.append(granted * _SLURM_UNIT)
    return max(min(cores, int(min(memory) / _MEMORY_A_WORKER)), 1)


def _slurm_cores() -> int:
    return _whole_variable("SLURM_CPUS_PER_TASK") or _whole_variable("SLURM_CPUS_ON_NODE")


def _whole_variable(name: str) -> int:
    """An environment variable's number, or 0 if it has none."""
    text = os.environ.get(name, "")
    return int(text) if text.isdecimal() else 0


def _cgroup_limits(*names: str) -> Iterator[list[int]]:
    """The numbers in the files `names` of this process's cgroups and those above them, wherever they set a limit."""
    try:
        memberships = OWN_CGROUPS.read_text().splitlines()
    except OSError:
        return
    for membership in memberships:
        _, controllers, group = membership.split(":", 2)  # version 2 names no controller
        own = Path(group.lstrip("/"))
        mounts = {controllers, *controllers.split(",")}  # version 1 mounts "cpu,cpuacct" under either name, or both
        for mount, folder in itertools.product(mounts, (own, *own.parents)):
            with suppress(OSError):
                words = [word for name in names for word in (CGROUPS / mount / folder / name).read_text().split()]
                if words and all(word.isdecimal() for word in words):
                    yield list(map(int, words))
