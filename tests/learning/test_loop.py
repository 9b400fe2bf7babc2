import csv

import numpy as np
import pytest

from murd import MurdError
from murd.learning import loop
from murd.learning.budget import Budget
from murd.learning.checkpoint import resume
from murd.learning.task import Task
from murd.networks.backend import keras, tf


class Line(Task):
    """Moves one number towards noisy copies of 3."""

    def __init__(self, fault_at=None, fault=None, best=3.0):
        self.value, optimizer = keras.Variable(0.0), keras.optimizers.Adam(0.2)
        optimizer.build([self.value])
        super().__init__({"value": self.value}, [optimizer], averaging=0.8)
        self.fault_at, self.fault, self.best = fault_at, fault, best

    def batch(self, step):
        return np.random.default_rng(step).normal(3, 0.1)

    def update(self, batch, step, progress):
        if step == self.fault_at:
            self.fault(self)
        error = float(self.value.numpy()) - batch
        self.optimizers[0].apply([tf.constant(2 * error, tf.float32)], [self.value])
        return {"square": error**2}

    def validate(self):
        return {"score": abs(float(self.value.numpy()) - self.best)}


def interrupt(task):
    raise KeyboardInterrupt


def test_an_interrupted_run_ends_where_an_unbroken_one_does(tmp_path):
    unbroken = loop.fit(Line(), Budget(steps=60), tmp_path / "a", "same")
    with pytest.raises(KeyboardInterrupt):
        loop.fit(Line(33, interrupt), Budget(steps=60), tmp_path / "b", "same")
    resumed = loop.fit(Line(5, interrupt), Budget(steps=60), tmp_path / "b", "same")
    assert resumed.best == unbroken.best
    assert resumed.best["value"] == pytest.approx(3, abs=0.2)
    logs = [[row["square"] for row in csv.DictReader((tmp_path / n / "losses.csv").open())] for n in "ab"]
    assert logs[0] == logs[1]


def test_nan_stops_the_run_and_keeps_the_last_good_checkpoint(tmp_path):
    with pytest.raises(MurdError, match="step 25: square turned NaN.*checkpoint.safetensors"):
        loop.fit(Line(25, lambda task: task.value.assign(np.nan)), Budget(steps=100), tmp_path, "same")
    task = Line()
    assert resume(tmp_path, task, "same").step == 20
    assert np.isfinite(task.value.numpy())


def test_validation_chooses_the_weights_not_the_last_step(tmp_path):
    run = loop.fit(Line(best=1.0), Budget(steps=50), tmp_path, "same")
    assert run.best_step <= 10 and run.best["value"] < 2


def test_averaging_blends_and_then_gives_the_weights_back():
    task = Line()
    task.value.assign(10.0)
    task.average(step=1000)
    with task.averaged():
        assert task.value.numpy() == pytest.approx(2.0)
    assert task.value.numpy() == 10


def test_a_budget_in_minutes_follows_the_clock(tmp_path, monkeypatch):
    ticks = iter(range(10**6))
    monkeypatch.setattr(loop, "time", type("Clock", (), {"monotonic": lambda: next(ticks), "perf_counter": float}))
    assert loop.fit(Line(), Budget(minutes=0.5), tmp_path, "same").step == 30


def test_a_checkpoint_that_is_foreign_or_damaged_is_refused(tmp_path):
    loop.fit(Line(), Budget(steps=1), tmp_path, "one")
    with pytest.raises(MurdError, match="other scans, configuration or seed"):
        loop.fit(Line(), Budget(steps=2), tmp_path, "another")
    (tmp_path / "checkpoint.safetensors").write_bytes(b"junk")
    with pytest.raises(MurdError, match="checkpoint.safetensors is damaged"):
        loop.fit(Line(), Budget(steps=2), tmp_path, "one")


def test_a_long_run_is_validated_between_its_tenths_too(tmp_path):
    task = Line()
    task.validation_steps = 7
    log = loop.fit(task, Budget(steps=100), tmp_path, "same").log
    assert {row["step"] for row in log if "validation_score" in row} == {*range(7, 100, 7), *range(10, 101, 10)}


@pytest.mark.parametrize(("megabytes", "saves_between_tenths"), [(0, True), (30, False)])
def test_a_large_checkpoint_is_written_more_seldom(tmp_path, monkeypatch, megabytes, saves_between_tenths):
    steps = []

    def save(folder, task, run):
        steps.append(run.step)
        with open(folder / "checkpoint.safetensors", "wb") as file:
            file.truncate(megabytes * 10**6)

    ticks = iter(range(0, 10**6, 10))
    monkeypatch.setattr(loop, "time", type("Clock", (), {"monotonic": lambda: next(ticks), "perf_counter": float}))
    monkeypatch.setattr(loop, "save_checkpoint", save)
    loop.fit(Line(), Budget(steps=60), tmp_path, "same")
    assert any(step % 6 for step in steps) == saves_between_tenths


def test_costly_validations_keep_their_distance_but_the_last_step_has_one(tmp_path):
    task = Line()
    task.validation_gap = 30
    log = loop.fit(task, Budget(steps=100), tmp_path, "same").log
    assert [row["step"] for row in log if "validation_score" in row] == [30, 60, 90, 100]
