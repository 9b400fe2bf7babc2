"""The architectures, each as one record. Classes are named as text, so that applying a model imports no TensorFlow."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from murd.imaging.slices import Slabbing
from murd.store.released import FIRST_PIPELINE, FIRST_TISSUE_MODEL, RELEASED_NUMBERS

LATENT_SIZE = 16
CONTENT_CELL = 4  # voxels; `paper` halves a slice twice, so its sides must be multiples of this
TISSUE_MAPS = 3  # that the `anchored` content encoder sees: white matter, deep grey matter and the cerebellar cortex


@dataclass(frozen=True, kw_only=True)
class Architecture:
    name: str  # in manifests, and as the `config` of training
    successor: str | None = None  # the record that new runs get in place of this one, by this one's name
    slabbing: Slabbing
    # What a new model's manifest gets, and the form that it is checked against: the engine's `version`, the network
    # that finds the `mask`, the one that finds the `tissues` if that is another, and any numbers that the engine reads.
    pipeline: Mapping[str, Any]
    engine: str  # an `Engine`
    networks: str  # a `Murd`
    sampler: str = "murd.learning.structural.sampling:Sampler"
    task: str = "murd.learning.structural.murd_task:MurdTask"
    settings: Mapping[str, Any] = field(default_factory=dict)  # where its training differs from `Config`'s defaults
    minutes: float = 15  # how long it trains, unless it is given a budget
    exported: bool = True  # whether its models get graphs for LiteRT


_SIX_SLICES = Slabbing((0.0, 0.25, 0.75, 0.75, 0.25, 0.0), 2, 3)
_THREE_SLICES = Slabbing((1 / 3, 1 / 3, 1 / 3))
_PAPER_SMALL = Architecture(
    name="paper-small",
    slabbing=_THREE_SLICES,
    pipeline=FIRST_PIPELINE | {"tissues": FIRST_TISSUE_MODEL},
    engine="murd.inference.v1.engine:BrainStyleEngine",
    networks="murd.networks.paper:PaperSmall",
    sampler="murd.learning.structural.paper.sampling:PaperSampler",
    task="murd.learning.structural.paper.task:PaperTask",
    settings={
        "crops_per_scan": 6,
        "batch": 4,
        "site_every": 1,
        "learning_rate": 3e-3,
        "beta1": 0.5,
        "averaging": 0.998,
        "content_noise": 0.1,
        "weights": {
            "adversarial": 2,
            "r1": 0.003,
            "content": 1,
            "style": 1,
            "cycle": 2,
            "cycle_gradient": 0.5,
            "identity": 5,
            "alignment": 0.01,
            "diversity": 0.2,
            "travelling": 0,
        },
    },
    minutes=120,
)
_FULL_SIZE = {"width": 64, "crop": 128, "crops_per_scan": 4, "learning_rate": 1e-4, "decay": False, "averaging": 0.999}
_RECORDS = (
    Architecture(
        name="compact",
        slabbing=_SIX_SLICES,
        pipeline=FIRST_PIPELINE | RELEASED_NUMBERS["compact"],
        engine="murd.inference.v1.engine:MeasuredStyleEngine",
        networks="murd.networks.compact:Compact",
    ),
    Architecture(
        name="anchored",
        slabbing=_SIX_SLICES,
        pipeline={"version": 2, "mask": FIRST_TISSUE_MODEL} | RELEASED_NUMBERS["anchored"],
        engine="murd.inference.v2.engine:AnchoredEngine",
        networks="murd.networks.anchored:Anchored",
        sampler="murd.learning.structural.anchored_sampling:AnchoredSampler",
        settings={"weights": {"style": 0.5}},
    ),
    Architecture(
        name="spectral",
        slabbing=replace(_SIX_SLICES, trained_together=10),
        pipeline={
            "version": 3,
            "mask": FIRST_TISSUE_MODEL,
            # The filter's gain is a logarithm of power: it at most triples an amplitude.
            "limits": RELEASED_NUMBERS["anchored"]["limits"] | {"gain": [-8.0, 2.2]},
            # So are `less_noise` and `softer`. The networks are told of no summary beyond `known_summary`.
            "margins": RELEASED_NUMBERS["anchored"]["margins"]
            | {"less_noise": 0.64, "softer": 0.06, "known_summary": 4.0},
        },
        engine="murd.inference.v3.engine:SpectralEngine",
        networks="murd.networks.spectral:Spectral",
        sampler="murd.learning.structural.spectral.sampling:SpectralSampler",
        task="murd.learning.structural.spectral.task:SpectralTask",
        settings={
            "width": 24,
            "crops_per_scan": 4,
            "batch": 4,
            "site_batch": 8,
            "site_every": 1,
            "learning_rate": 4e-3,
            "beta1": 0.8,
            "weights": {
                "adversarial": 0.3,
                "r1": 0,
                "content": 1.5,
                "style": 0.15,
                "cycle": 0,
                "cycle_gradient": 0,
                "identity": 0,
                "alignment": 0,
                "diversity": 0,
            },
        },
    ),
    Architecture(
        name="paper",
        successor="paper-2",
        slabbing=_THREE_SLICES,
        pipeline=FIRST_PIPELINE | RELEASED_NUMBERS["paper"],
        engine="murd.inference.v1.engine:LearnedStyleEngine",
        networks="murd.networks.first_paper:FirstPaper",
        settings={
            "width": 64,
            "crop": 192,
            "crops_per_scan": 1,
            "batch": 4,
            "site_every": 1,
            "learning_rate": 1e-4,
            "decay": False,
            "beta1": 0.0,
            "averaging": 0.999,
            "content_noise": 1.0,
            "weights": {
                "adversarial": 1,
                "r1": 1,
                "content": 10,
                "style": 10,
                "cycle": 10,
                "cycle_gradient": 1,
                "identity": 10,
                "alignment": 0.01,
                "diversity": 1,
                "travelling": 0,
            },
        },
        exported=False,
    ),
    replace(
        _PAPER_SMALL,
        name="paper-2",
        networks="murd.networks.paper:Paper",
        settings={**_PAPER_SMALL.settings, **_FULL_SIZE},
        minutes=720,
        exported=False,  # it is for GPUs, where Keras is the faster way
    ),
    _PAPER_SMALL,
)
ARCHITECTURES = {architecture.name: architecture for architecture in _RECORDS}
