"""Train the `tissues` model on the `train` heads of $MURD_DATA/scans.csv. The same command resumes a run.

python training/tissues.py runs/tissues
python training/tissues.py runs/tissues-flair --flair

With --flair, it trains version 2: version 1 goes on learning, mostly from FLAIR with lesions, simulated and real.
"""

import argparse
import csv
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from publish import DATA_TABLE, FLAIR_TABLE, publish
from tissue_synthesis import HEALTHY, UNLABELLED, Head, load_head, synthesise, synthesise_extreme

from murd.imaging.mask import VIEW_VOXEL_MM
from murd.imaging.tissues import CELL_VOXELS, VIEW_SHAPE, Tissue, network_input, to_cells
from murd.learning.budget import Budget
from murd.learning.descent import Descent
from murd.learning.loop import fit
from murd.networks.backend import keras, tf
from murd.networks.export import export_graph
from murd.networks.tissues import WIDTHS, Tensor, TissueNetwork
from murd.networks.weights import set_weights
from murd.store.folder import StoredModel, read_model
from murd.store.released import FIRST_TISSUE_MODEL
from murd.store.zoo import locate
from murd.tables.scans import read_table

SEED = 0
STEPS = 26_000
LESIONS_FROM = 20_000  # steps; the rest are a second, gentler descent on brains that mostly have a lesion
LEARNING_RATE = 3e-3
TIGHT_SHAPE = (80, 96, 80)  # little more than the brain, at 60 % of a whole view's cost
WHOLE_VIEW_EVERY = 5  # steps; only a whole view shows the face and neck
MASK_ONLY_SHARE = 0.08  # of steps use a head without regions, for its real scalp and T2w contrast
EXTREMES_FROM = 12_740  # steps; by then the network knows ordinary heads
EXTREME_EVERY = 6  # steps
FLAIR_STEPS = 7000
REAL_FLAIR_SHARE = 0.06  # of steps; only two scans have masks of their lesions
SIMULATED_FLAIR_SHARE = 0.62
CELLS_SCORED = 12_000
VALIDATION_SUBJECTS = ("IXI204", "IXI262")
Simulator = Callable[[Head, tuple[int, ...], np.random.Generator], tuple[np.ndarray, np.ndarray]]
Batch = tuple[np.ndarray, np.ndarray, np.ndarray]  # the network's input, the cells that are scored, and their labels


def make_batch(head: Head, shape: tuple[int, ...], rng: np.random.Generator, simulate: Simulator = synthesise) -> Batch:
    view, labels = simulate(head, shape, rng)
    labels = to_cells(labels).reshape(-1, CELL_VOXELS)
    # Scoring every cell would cost more than the network. The brain, and its small parts most, get the attention.
    interest = np.full(UNLABELLED + 1, 5, np.float32)
    interest[Tissue.BACKGROUND] = 1
    interest[[Tissue.VENTRICLES, *range(Tissue.CAUDATE, Tissue.CEREBELLAR_CORTEX)]] = 20
    waits = rng.standard_exponential(len(labels), np.float32) / interest[labels].max(1)
    chosen = np.sort(np.argpartition(waits, CELLS_SCORED)[:CELLS_SCORED])
    return network_input(view), chosen.astype(np.int32), labels[chosen].astype(np.int32)


class TissueTask(Descent):
    def __init__(self, heads: list[Head], held_out: list[Head]) -> None:
        keras.utils.set_random_seed(SEED)
        self.labelled = [head for head in heads if head.levels is not None]
        self.masked = [head for head in heads if head.levels is None]
        self.network = TissueNetwork()
        optimizer = keras.optimizers.Muon(weight_decay=0.03, adam_beta_2=0.99)
        super().__init__([self.network.variables], [optimizer], averaging=0.995)
        rng = np.random.default_rng(SEED)
        self.held_out = [make_batch(head, VIEW_SHAPE, rng) for head in held_out * 12]
        self._score = tf.function(self._losses, autograph=False)

    def replica_batch(self, number: int, step: int) -> Batch:
        rng = np.random.default_rng([SEED, number])
        heads = self.masked if rng.random() < MASK_ONLY_SHARE else self.labelled
        shape = TIGHT_SHAPE if step % WHOLE_VIEW_EVERY else VIEW_SHAPE
        simulate: Simulator = synthesise
        if step >= EXTREMES_FROM and step % EXTREME_EVERY == 0:
            simulate = synthesise_extreme
        elif step >= LESIONS_FROM and step % 2:
            simulate = partial(synthesise, deep_lesion=True)
        return make_batch(heads[rng.integers(len(heads))], shape, rng, simulate)

    def learning_rate(self, step: int, progress: float) -> float:
        if step < LESIONS_FROM:
            return LEARNING_RATE * min((step + 1) / 100, 1, 0.02 + 1.5 * (1 - step / LESIONS_FROM))
        left = (STEPS - step) / (STEPS - LESIONS_FROM)
        return LEARNING_RATE / 3 * min((step + 1 - LESIONS_FROM) / 100, 0.02 + left)

    def step(self, batch: Batch) -> dict[str, Tensor]:
        with tf.GradientTape() as tape:
            losses = self._losses(batch)
            total = sum(losses.values())
        self.descend(0, tape, total)
        return losses

    def validate(self) -> dict[str, float]:
        results = [self._score(batch) for batch in self.held_out]
        losses = {name: float(np.mean([result[name] for result in results])) for name in results[0]}
        return losses | {"score": sum(losses.values())}

    def _losses(self, batch: Batch) -> dict[str, Tensor]:
        cells, chosen, labels = batch
        features = self.network.describe(tf.cast(cells, tf.bfloat16))  # nearly twice as fast as float32
        logits = self.network.classify(tf.gather(tf.reshape(features, (-1, features.shape[-1])), chosen))
        found = tf.nn.softmax(tf.cast(tf.reshape(logits, (-1, len(Tissue))), tf.float32))
        labels = tf.reshape(labels, [-1])
        truth = tf.one_hot(labels, len(Tissue))
        # An unlabelled voxel of the brain may be any tissue.
        unlabelled, healthy = (tf.cast(where, tf.float32) for where in (labels >= HEALTHY, labels == HEALTHY))
        right = tf.reduce_sum(found * truth, 1) + unlabelled * (1 - found[:, Tissue.BACKGROUND])
        right = tf.maximum(right - healthy * found[:, Tissue.ABNORMAL], 0)
        sizes = tf.reduce_sum(truth, 0)
        dice = 2 * tf.reduce_sum(found * truth, 0) / (sizes + tf.reduce_sum(found, 0) + 1)
        present = tf.cast(sizes > 0, tf.float32) * (1 - tf.reduce_max(unlabelled))
        return {
            "cross_entropy": -tf.reduce_mean(tf.math.log(right + 1e-6)),
            "dice": tf.reduce_sum(present * (1 - dice)) / len(Tissue),
        }


class FlairTask(TissueTask):
    def __init__(self, heads: list[Head], held_out: list[Head], real_flair: list[Head]) -> None:
        super().__init__(heads, held_out)
        self.real_flair = real_flair
        set_weights(self.network.variables, read_model(locate(FIRST_TISSUE_MODEL)).weights, FIRST_TISSUE_MODEL)
        rng = np.random.default_rng(SEED)
        self.held_out[::2] = [make_batch(head, VIEW_SHAPE, rng, _simulate_flair) for head in held_out * 6]

    def replica_batch(self, number: int, step: int) -> Batch:
        rng = np.random.default_rng([SEED, number, 1])
        draw = rng.random()
        if draw > REAL_FLAIR_SHARE + SIMULATED_FLAIR_SHARE:  # so that it still knows other scans for what they are
            return super().replica_batch(STEPS + number, STEPS + step)
        heads = self.real_flair if draw < REAL_FLAIR_SHARE else self.labelled
        shape = TIGHT_SHAPE if step % WHOLE_VIEW_EVERY else VIEW_SHAPE
        return make_batch(heads[rng.integers(len(heads))], shape, rng, _simulate_flair)

    def learning_rate(self, step: int, progress: float) -> float:
        return LEARNING_RATE / 3 * min((step + 1) / 100, 1.02 - progress)


_simulate_flair = partial(synthesise, flair=True)


def flair_with_lesion_masks() -> list[Head]:
    with FLAIR_TABLE.open(newline="") as file:
        masks = [record["lesions"] for record in csv.DictReader(file)]
    rows = zip(read_table(FLAIR_TABLE).rows, masks, strict=True)
    return [load_head(row, FLAIR_TABLE.parent / mask) for row, mask in rows if mask and row.split == "train"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--flair", action="store_true", help="train version 2 from version 1")
    arguments = parser.parse_args()
    folder = arguments.folder
    rows = [row for row in read_table(DATA_TABLE).where("split", "train").rows if row.mask]
    heads = [load_head(row) for row in rows if row.subject not in VALIDATION_SUBJECTS]
    held_out = [load_head(row) for row in rows if row.subject in VALIDATION_SUBJECTS]
    task = FlairTask(heads, held_out, flair_with_lesion_masks()) if arguments.flair else TissueTask(heads, held_out)
    run = fit(task, Budget(steps=FLAIR_STEPS if arguments.flair else STEPS), folder, settings=f"tissues, seed {SEED}")

    # Training saw the weights at this precision. Without the further digits, the wheel is a megabyte smaller.
    weights = {name: tf.cast(tf.cast(value, tf.bfloat16), tf.float32).numpy() for name, value in run.best.items()}
    set_weights(task.network.variables, weights, folder)
    manifest: dict[str, Any] = {
        "kind": "tissues",
        "name": "tissues",
        "version": 1,
        "architecture": {"name": "tissue-unet", "widths": list(WIDTHS)},
        "input": {"contrast": "any", "voxel_mm": VIEW_VOXEL_MM, "shape": list(VIEW_SHAPE)},
        "labels": [tissue.name.lower() for tissue in Tissue],
        "licence": "CC-BY-SA-3.0",
        "parent": None,
        "training": {
            "data": f"{len(task.labelled)} heads from IXI with model-labelled regions, and {len(task.masked)} from "
            "OpenfMRI ds000011 and the Ljubljana MS database with model-labelled masks",
            "held_out": len(held_out),
            "seed": SEED,
            "steps": run.step,
            "minutes": round(run.seconds / 60, 2),
            "chosen_step": run.best_step,
        },
    }
    summary = "Labels the tissues of a head or brain, in any contrast"
    if isinstance(task, FlairTask):
        first = read_model(locate(FIRST_TISSUE_MODEL))
        parent = {"name": "tissues", "version": 1, "digest": first.digest()}
        manifest |= {"version": 2, "parent": parent, "marks_lesions": True}
        manifest["training"]["data"] += f", and {len(task.real_flair)} FLAIR brains of the Ljubljana 3D MS database"
        summary += "; in FLAIR, its lesions too"
    graphs = {name: export_graph(*entry) for name, entry in task.network.entry_points().items()}
    publish(StoredModel(manifest, weights, graphs=graphs), summary)


if __name__ == "__main__":
    main()
