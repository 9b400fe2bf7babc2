"""The one training loop: budget, progress, weight averaging, validation, checkpoints and the loss log."""

import math
import time
from collections import defaultdict, deque
from collections.abc import Generator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from murd._utils.progress import progress_bar
from murd.errors import MurdError
from murd.learning.budget import Budget
from murd.learning.checkpoint import CHECKPOINT_FILE, Run, resume, save_checkpoint
from murd.learning.task import Task
from murd.networks.devices import training_devices

VALIDATIONS = 10
CHECKPOINT_SECONDS = 30
_CHECKPOINT_BYTES_A_SECOND = 300_000  # large checkpoints come more seldom, to spare a shared disk
_LOG_STEPS = 50
_BATCHES_AHEAD = 24


def fit(task: Task, budget: Budget, folder: Path, settings: str, *, show_progress: bool = True) -> Run:
    """Train until the budget is spent, resuming from `folder`. `Run.best` holds the weights to keep."""
    run = resume(folder, task, settings)
    save_checkpoint(folder, task, run)
    checkpoint_bytes = (folder / CHECKPOINT_FILE).stat().st_size
    between_checkpoints = max(CHECKPOINT_SECONDS, checkpoint_bytes / _CHECKPOINT_BYTES_A_SECOND)
    if show_progress:
        print(f"Training on {training_devices()}.", flush=True)
    recent: dict[str, list[float]] = defaultdict(list)
    saved = clock = time.monotonic()
    # NumPy's idle threads spin, which would take cores from TensorFlow.
    with progress_bar(show_progress) as bar, closing(_batches(task, run.step)) as batches, threadpool_limits(1):
        line = bar.add_task("Training", total=1)
        while (before := budget.spent(run.step, run.seconds)) < 1:
            asked = time.perf_counter()
            batch = next(batches)
            recent["input_wait"].append(time.perf_counter() - asked)
            losses = task.update(batch, run.step, before)
            _stop_unless_finite(losses, run, folder)
            task.average(run.step)
            for name, value in losses.items():
                recent[name].append(value)
            now = time.monotonic()
            run.step = run.step + 1
            run.seconds = run.seconds + now - clock
            clock = now

            validating = _is_time_to_validate(task, run, before, budget.spent(run.step, run.seconds))
            if validating or run.step % _LOG_STEPS == 0:
                row = {"step": run.step, "seconds": run.seconds} | {k: float(np.mean(v)) for k, v in recent.items()}
                run.log.append(row | (_validate(task, run, folder) if validating else {}))
                recent.clear()
            if validating or now - saved > between_checkpoints:
                # A step's losses come before its update, so they do not vouch for the weights after it.
                _stop_unless_finite(
                    {"weights": sum(float(v.numpy().sum()) for v in task.variables.values())}, run, folder
                )
                save_checkpoint(folder, task, run)
                saved = now
            bar.update(line, completed=budget.spent(run.step, run.seconds), description=f"Training, step {run.step}")
    return run


def _is_time_to_validate(task: Task, run: Run, spent_before: float, spent: float) -> bool:
    if spent >= 1 or (task.validation_steps and run.step % task.validation_steps == 0):
        return True
    if int(spent * VALIDATIONS) == int(spent_before * VALIDATIONS):
        return False
    latest = max((row["step"] for row in run.log if "validation_score" in row), default=0)
    return run.step - latest >= task.validation_gap


def _validate(task: Task, run: Run, folder: Path) -> dict[str, float]:
    with task.averaged() as weights:
        values = {f"validation_{name}": value for name, value in task.validate().items()}
        _stop_unless_finite(values, run, folder)
        task.draw(folder / "samples" / f"step-{run.step:07d}.png")
    if task.keeps_last or values["validation_score"] <= run.best_score:
        run.best = weights
        run.best_score = values["validation_score"]
        run.best_step = run.step
    return values


def _stop_unless_finite(values: dict[str, float], run: Run, folder: Path) -> None:
    broken = [name for name, value in values.items() if not math.isfinite(value)]
    if broken:
        raise MurdError(
            f"Training stopped at step {run.step}: {', '.join(broken)} turned NaN or infinite. The last good "
            f"checkpoint is kept in {folder / CHECKPOINT_FILE}. Check the scans, or train with a lower learning_rate."
        )


def _batches(task: Task, start: int) -> Generator[Any, None, None]:
    """Batches in order, made in a second thread while the networks work."""
    pool = ThreadPoolExecutor(1)
    pending = deque(pool.submit(task.batch, step) for step in range(start, start + _BATCHES_AHEAD))
    try:
        for step in count(start + _BATCHES_AHEAD):
            yield pending.popleft().result()
            pending.append(pool.submit(task.batch, step))
    finally:
        pool.shutdown(cancel_futures=True)
