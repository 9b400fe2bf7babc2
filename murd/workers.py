"""The same work on many scans, in parallel processes, with one progress bar."""

import os
import warnings
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from murd.errors import MurdWarning
from murd.extras import import_extra
from murd.progress import progress_bar

Result = TypeVar("Result")


def run_all(
    work: Callable[..., Result], jobs: Sequence[tuple], title: str, workers: int | None, show_progress: bool
) -> tuple[list[Result], list[str]]:
    """`work(*job)` for each job, in order, and the text of every MurdWarning that they gave."""
    joblib = import_extra("joblib")
    count = workers or min(joblib.cpu_count(), 8)
    calls = (joblib.delayed(_noting_warnings)(work, job, os.getcwd() if count > 1 else None) for job in jobs)
    one_thread_each = joblib.parallel_config("loky", inner_max_num_threads=1)
    with progress_bar(show_progress and bool(jobs)) as bar, one_thread_each, warnings.catch_warnings():
        # joblib renews a worker whose memory has grown, as a large scan makes it do. No work is lost.
        warnings.filterwarnings("ignore", "A worker stopped while some jobs")
        done = list(bar.track(joblib.Parallel(count, return_as="generator")(calls), len(jobs), description=title))
    return [result for result, _ in done], list(dict.fromkeys(text for _, texts in done for text in texts))


def _noting_warnings(work: Callable[..., Any], job: tuple, folder: str | None) -> tuple[Any, list[str]]:
    if folder is not None:
        os.chdir(folder)  # workers outlive a call, and the caller's relative paths may since have changed meaning
        os.environ["ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS"] = "1"
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", MurdWarning)
        result = work(*job)
    return result, [str(warning.message) for warning in caught if warning.category is MurdWarning]
