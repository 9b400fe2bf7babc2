import os
import subprocess
import sys
import warnings
from types import SimpleNamespace

import psutil
import pytest

from murd import MurdError, MurdWarning
from murd._utils import dask_workers, threads
from murd._utils.threads import thread_count
from murd._utils.workers import Pool
from murd.errors import warn


def test_workers_are_other_processes_with_one_thread_that_unpack_the_work_once(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "7")
    calls, before = [], dict(os.environ)

    def work(number):
        calls.append(number)
        warn("odd scan")
        return os.getpid(), thread_count(), len(calls), number

    with Pool(2) as pool:
        results = pool.map(work, [(number,) for number in range(12)], "")
    assert [number for *_, number in results] == list(range(12)) and pool.notes == ["odd scan"]
    assert {count for _, count, *_ in results} == {1} and not calls and dict(os.environ) == before
    for process in {pid for pid, *_ in results}:
        counts = sorted(count for pid, _, count, _ in results if pid == process)
        assert counts == list(range(1, len(counts) + 1))


def test_a_script_needs_no_main_guard_and_a_job_that_kills_workers_fails_alone(tmp_path):
    (tmp_path / "script.py").write_text(
        "import os\nfrom murd._utils.workers import Pool\nprint('start')\n"
        "with Pool(2) as pool:\n"
        "    done = dict(pool.attempt(lambda n: print('noise') or n or os._exit(1), [(1,), (0,), (2,)], ''))\n"
        "print(done[0].result, done[2].result, done[1].error)\n"
    )
    output = subprocess.run([sys.executable, tmp_path / "script.py"], capture_output=True, text=True, check=True).stdout
    assert output.startswith("start\n1 2 Every worker that took it died")


@pytest.mark.parametrize("talk", ["print('Welcome')", "import os; os.write(1, b'no line end' * 10000)"])
def test_workers_are_unharmed_by_what_python_prints_as_it_starts(tmp_path, monkeypatch, talk):
    (tmp_path / "sitecustomize.py").write_text(talk)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    monkeypatch.setenv("PYTHONUNBUFFERED", "1")
    with Pool(2) as pool:
        assert pool.map(len, [(b"x" * 200_000,)], "") == [200_000]


def test_local_workers_open_no_socket_leave_the_host_alone_and_end_with_the_pool():
    main = sys.modules["__main__"]
    environment = dict(os.environ)
    with Pool(2) as pool:
        for _, outcome in pool.attempt(lambda: os.getpid(), [()] * 4, ""):
            worker = psutil.Process(outcome.result)
            assert not worker.net_connections("inet")
            assert sys.modules["__main__"] is main and dict(os.environ) == environment
    assert not worker.is_running()


def test_workers_end_when_the_program_is_killed():
    script = (
        "import os\nfrom murd._utils.workers import Pool\nwith Pool(2) as pool:\n"
        "    print(*pool.map(os.getpid, [()], ''), flush=True)\n    os.kill(os.getpid(), 9)"
    )
    # The worker shares the program's standard error, so this returns only once it has ended too.
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=120)
    assert done.returncode == -9 and done.stdout.strip().isdigit() and not done.stderr


@pytest.mark.parametrize("workers", [1, 2])
def test_an_error_ends_map(workers):
    with Pool(workers) as pool, pytest.raises(ZeroDivisionError):
        pool.map(lambda n: 1 / n, [(1,), (0,), (2,)], "")


def test_bad_options_are_refused():
    with pytest.raises(MurdError, match="either workers"):
        Pool(2, "tcp://127.0.0.1:1")
    with Pool(None, "nonsense://") as pool, pytest.raises(MurdError, match="Cannot reach a Dask scheduler"):
        pool.map(abs, [(1,)], "")


@pytest.mark.slow
def test_a_scheduler_without_workers_is_announced_and_waited_for(monkeypatch):
    import distributed

    monkeypatch.setattr(dask_workers, "PATIENCE_SECONDS", 0.1)
    said = []
    with (
        distributed.LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster,
        warnings.catch_warnings(),
        Pool(None, cluster.scheduler_address) as pool,
    ):
        warnings.simplefilter("always", MurdWarning)
        warnings.showwarning = lambda message, *_: (said.append(str(message)), cluster.scale(1))
        assert pool.map(abs, [(-1,), (-2,)], "") == [1, 2]
    assert sum("has no workers" in message for message in said) == 1


@pytest.mark.parametrize(
    ("files", "variables", "expected"),
    [
        ({}, {}, 64),
        ({"job/memory.max": str(4 * 2**30), "job/step/memory.max": "max"}, {}, 2),
        ({"memory/old/memory.limit_in_bytes": str(4 * 2**30)}, {}, 2),
        ({"job/cpu.max": "250000 100000"}, {}, 3),
        ({"cpu,cpuacct/old/cpu.cfs_quota_us": "150000", "cpu,cpuacct/old/cpu.cfs_period_us": "50000"}, {}, 3),
        ({"cpu/cpu.cfs_quota_us": "200000", "cpu/cpu.cfs_period_us": "100000"}, {}, 2),
        ({"cpu/old/cpu.cfs_quota_us": "-1", "cpu/old/cpu.cfs_period_us": "100000"}, {}, 64),
        ({}, {"SLURM_CPUS_PER_TASK": "6", "SLURM_CPUS_ON_NODE": "12"}, 6),
        ({}, {"SLURM_MEM_PER_NODE": "4096"}, 2),
        ({}, {"SLURM_CPUS_ON_NODE": "8", "SLURM_MEM_PER_CPU": "1024"}, 5),
        ({}, {"SLURM_MEM_PER_NODE": "100"}, 1),
    ],
)
def test_the_default_count_keeps_to_the_jobs_limits_on_a_large_node(tmp_path, monkeypatch, files, variables, expected):
    for name, text in (files | {"own": "4:memory:/old\n3:cpu,cpuacct:/old\n0::/job/step\n"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr("dask.system.cpu_count", lambda: 64)
    monkeypatch.setattr("distributed.system.memory_limit", lambda: 2**40)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=2**40))
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(os, "environ", variables)
    monkeypatch.setattr(threads, "CGROUPS", tmp_path)
    monkeypatch.setattr(threads, "OWN_CGROUPS", tmp_path / "own")
    assert threads.worker_count() == expected


def test_a_host_with_threads_loses_none_of_their_messages():
    script = (
        "import os, threading\nfrom murd._utils.quiet import silence\n"
        "with silence():\n    os.write(2, b'chatter')\n"
        "go = threading.Event()\nhost = threading.Thread(target=lambda: go.wait() and os.write(2, b'host'))\n"
        "host.start()\nwith silence():\n    go.set()\n    host.join()\n"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr == "host"
