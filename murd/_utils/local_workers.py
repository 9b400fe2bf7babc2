"""Worker processes on this machine, reached through pipes.

A local Dask cluster listens on sockets, through which any user of a shared machine could run code. It, like
multiprocessing, also runs the user's script again in each worker. These workers do neither, and they end when the
program does, even if it is killed.
"""

import os
import pickle
import signal
import subprocess
import sys
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import suppress
from queue import LifoQueue
from typing import IO, Any

from murd._utils.extras import import_extra
from murd._utils.jobs import ONE_THREAD, Outcome, Work, killed_its_workers, run_job
from murd._utils.malloc import keep_freed_memory
from murd._utils.quiet import own_the_process
from murd.errors import MurdError, first_line

_START = "import sys; sys.path[:] = sys.argv[1:]; from murd._utils.local_workers import serve; serve()"
_TRIES = 2  # a worker may die through no fault of its job
_LENGTH_BYTES = 8  # before each message
_GREETING = b"murd's worker is ready\n"  # what comes before it is Python's start-up talk, as from a sitecustomize


class LocalWorkers:
    """Up to `count` processes. Each starts with its first job, and stays until `close`."""

    def __init__(self, count: int) -> None:
        self._workers = [_Worker() for _ in range(count)]
        self._idle: LifoQueue[_Worker] = LifoQueue()
        for worker in self._workers:
            self._idle.put(worker)
        self._threads = ThreadPoolExecutor(count)  # each waits for one worker

    def run(self, work: Work, jobs: Sequence[tuple]) -> Iterator[tuple[int, Outcome]]:
        packed = import_extra("cloudpickle").dumps(work)
        futures = {self._threads.submit(self._run_one, packed, job): index for index, job in enumerate(jobs)}
        try:
            for future in as_completed(futures):
                yield futures.pop(future), future.result()
        finally:
            for future in futures:
                future.cancel()

    def close(self) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)
        for worker in self._workers:
            worker.retire()
        self._threads.shutdown()
        for worker in self._workers:
            worker.stop()

    def _run_one(self, packed: bytes, job: tuple) -> Outcome:
        worker = self._idle.get()
        try:
            return worker.run(packed, job)
        finally:
            self._idle.put(worker)


class _Worker:
    def __init__(self) -> None:
        self._process: Any = None
        self._work: bytes | None = None  # what the process has unpacked
        self._retired = False

    def run(self, packed: bytes, job: tuple) -> Outcome:
        for _ in range(_TRIES):
            is_new = self._process is None
            self._process = self._process or _start_process()
            if self._retired:
                break
            try:
                if is_new:
                    _await_greeting(self._process.stdout)
                _send(self._process.stdin, pickle.dumps((None if packed is self._work else packed, job)))
                self._work = packed
                reply = _receive(self._process.stdout)
            except (OSError, EOFError):
                self.stop()
            else:
                return pickle.loads(reply)
        return killed_its_workers()

    def retire(self) -> None:
        """From another thread: end the job in progress, and take no more."""
        self._retired = True
        if process := self._process:
            process.kill()

    def stop(self) -> None:
        if self._process:
            self._process.kill()
            with suppress(OSError), self._process:  # closes the pipes, and waits
                pass
        self._process = None
        self._work = None


def _start_process() -> subprocess.Popen:
    command = [sys.executable, "-c", _START, *map(str, sys.path)]
    try:
        return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=os.environ | ONE_THREAD)
    except OSError as error:
        raise MurdError(f"Cannot start a worker: {first_line(error)}. Try fewer --workers.") from error


def _await_greeting(pipe: IO[bytes]) -> None:
    if not any(line.endswith(_GREETING) for line in pipe):
        raise EOFError


def serve() -> None:
    """A worker's life: do each job that arrives on standard input, until that is closed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the program, which then ends its workers
    own_the_process()
    keep_freed_memory()
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever a library prints must not get into the replies
    dumps = import_extra("cloudpickle").dumps
    with suppress(EOFError, BrokenPipeError), replies:
        replies.write(_GREETING)
        replies.flush()
        while True:
            packed, job = pickle.loads(_receive(sys.stdin.buffer))
            if packed is not None:
                work = pickle.loads(packed)
            outcome = run_job(work, job)
            if outcome.error:
                outcome = Outcome(None, outcome.warnings, _portable(outcome.error))
            _send(replies, dumps(outcome))


def _portable(error: BaseException) -> BaseException:
    """Some libraries' errors do not survive pickling."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {first_line(error)}")


def _send(pipe: IO[bytes], message: bytes) -> None:
    pipe.write(len(message).to_bytes(_LENGTH_BYTES))
    pipe.write(message)
    pipe.flush()


def _receive(pipe: IO[bytes]) -> bytes:
    length = int.from_bytes(pipe.read(_LENGTH_BYTES))
    message = pipe.read(length)
    if not length or len(message) < length:
        raise EOFError
    return message
