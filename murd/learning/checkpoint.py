"""A run's whole state in one file, so that an interruption can never leave half of it."""

import json
import math
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import safetensors
import safetensors.numpy

from murd._utils.files import write_bytes
from murd.errors import MurdError, first_line
from murd.learning.task import Task
from murd.networks.weights import get_weights, set_weights
from murd.tables.write import write_csv

CHECKPOINT_FILE = "checkpoint.safetensors"
LOG_FILE = "losses.csv"
FORMAT_VERSION = 1


@dataclass
class Run:
    """How far training has come."""

    settings: str  # a digest of data, configuration and seed
    step: int = 0
    seconds: float = 0.0
    best_step: int = 0
    best_score: float = math.inf
    log: list[dict[str, float]] = field(default_factory=list)
    best: dict[str, np.ndarray] = field(default_factory=dict)


def save_checkpoint(folder: Path, task: Task, run: Run) -> None:
    tensors = get_weights(task.state()) | {f"best/{name}": value for name, value in run.best.items()}
    facts = {name: value for name, value in vars(run).items() if name != "best"}
    metadata = {"format_version": str(FORMAT_VERSION), "run": json.dumps(facts)}
    write_bytes(folder / CHECKPOINT_FILE, safetensors.numpy.save(tensors, metadata))
    write_csv(folder / LOG_FILE, run.log)


def suits(folder: Path, settings: str) -> bool:
    """Whether a run with these settings can start in the folder, or go on there."""
    path = folder / CHECKPOINT_FILE
    return not path.exists() or _read(path)[0].settings == settings


def resume(folder: Path, task: Task, settings: str) -> Run:
    """Restore `task` from the folder's checkpoint, or start a new run if there is none."""
    path = folder / CHECKPOINT_FILE
    if not path.exists():
        return Run(settings)
    run, tensors = _read(path)
    if run.settings != settings:
        raise MurdError(f"{path} belongs to a run with other scans, configuration or seed. Use another folder.")
    run.best = {name.removeprefix("best/"): tensors.pop(name) for name in list(tensors) if name.startswith("best/")}
    set_weights(task.state(), tensors, path)
    return run


def _read(path: Path) -> tuple[Run, dict[str, np.ndarray]]:
    try:
        with safetensors.safe_open(path, "numpy") as file:
            metadata = file.metadata()
        if metadata["format_version"] != str(FORMAT_VERSION):
            raise MurdError(f"{path} is from another version of murd. Finish the run there, or use another folder.")
        return Run(**json.loads(metadata["run"])), safetensors.numpy.load_file(path)
    except (safetensors.SafetensorError, OSError, KeyError, TypeError, ValueError) as error:
        raise MurdError(f"{path} is damaged ({first_line(error)}). Delete it to start again.") from error
