"""The contrasts that a model can be for, each as one record. Intensities have white matter at 1 throughout."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from murd.imaging.tissues import Tissue


@dataclass(frozen=True, kw_only=True)
class Standard:
    """The tone in which networks with anchors see every scan of one contrast."""

    grey: float  # of the structures that anchor it
    fluid: float
    bend: float  # the level up to which a curve follows grey matter's, before it turns towards fluid's
    cortex: float
    depths: tuple[float, float]  # the least and the most distance of grey from white matter that is followed
    fluids: tuple[float, float]  # the same for fluid's level over grey matter's
    fluid_share: float  # how much of fluid's measured level counts; in small ventricles it is partly the person's
    # Where lesions are brighter than grey matter, a bend among them would move their borders. So grey matter's slope
    # goes on to this level.
    brightest_lesion: float | None = None


@dataclass(frozen=True, kw_only=True)
class Contrast:
    name: str  # in tables and manifests, and as inspection reports it
    suffix: str  # in BIDS
    order: tuple[str, str, str]  # "csf", "gm" and "wm", from the darkest to the brightest
    window: float  # the intensity that pictures draw as white
    model: str | None  # the bundled model for it
    standard: Standard
    # The structures that give grey matter's level. Each number is a structure's usual distance from white matter over
    # that of their mean, so that the level stays where one is missing.
    anchors: Mapping[Tissue, float]
    # Where a simulated scanner's tone curve has its knot for fluid: dark fluid as a share of the darker tissue, and
    # bright fluid as a step beyond the brighter one.
    fluid_knot: float
    cavities: tuple[float, float]  # the least and the most distance of a simulated cavity from white matter
    lesions: tuple[float, float] = (-0.7, 1.8)  # the same for a simulated lesion, in steps from white to grey matter
    tissue_model: str | None = None  # the tissue network of new models, if their architecture's does not serve it
    # What new models get in place of their architecture's limits and margins of the same names.
    limits: Mapping[str, list[float]] = field(default_factory=dict)
    margins: Mapping[str, float] = field(default_factory=dict)

    @property
    def grey_side(self) -> int:
        """-1 if grey matter is darker than white matter, and 1 if it is brighter."""
        return 1 if self.order.index("gm") > self.order.index("wm") else -1

    @property
    def fluid_side(self) -> int:
        """-1 if fluid is darker than white matter, and 1 if it is brighter."""
        return 1 if self.order.index("csf") > self.order.index("wm") else -1

    def numbers(self) -> dict[str, Any]:
        """What of it decides a model's output, as a manifest holds it."""
        standard = {name: list(x) if isinstance(x, tuple) else x for name, x in asdict(self.standard).items()}
        anchors = {tissue.name.lower(): depth for tissue, depth in self.anchors.items()}
        return {"name": self.name, "standard": standard, "anchors": anchors}

    def with_numbers(self, numbers: Mapping[str, Any]) -> "Contrast":
        """The contrast with a model's own `numbers`. A ValueError says why they cannot be this contrast's."""
        tissues = {tissue.name.lower(): tissue for tissue in Tissue}
        anchors = numbers["anchors"]
        if not anchors or anchors.keys() - tissues.keys() or min(anchors.values()) <= 0:
            raise ValueError("its anchors must be tissues, each with a number above zero")
        values: dict[str, Any] = {
            name: tuple(x) if isinstance(x, list) else x for name, x in numbers["standard"].items()
        }
        standard = Standard(**values)
        for grey in (standard.grey, standard.bend, standard.cortex):
            levels = {"csf": standard.fluid, "gm": grey, "wm": 1}
            darkest, middle, brightest = (levels[tissue] for tissue in self.order)
            if not 0 < darkest < middle < brightest:
                raise ValueError(f"its standard levels must rise from zero in the order {', '.join(self.order)}")
        if not all(0 < least < most for least, most in (standard.depths, standard.fluids)):
            raise ValueError("its standard's depths and fluids must rise from zero")
        return replace(self, standard=standard, anchors={tissues[name]: depth for name, depth in anchors.items()})


# Published models depend on every number of these. To train with others, list a changed copy in KNOWN_CONTRASTS.
T1W = Contrast(
    name="t1w",
    suffix="T1w",
    order=("csf", "gm", "wm"),
    window=1.3,
    model="t1w",
    standard=Standard(
        grey=0.73, fluid=0.19, bend=0.7, cortex=0.61, depths=(0.12, 0.42), fluids=(0.08, 0.55), fluid_share=0.2
    ),
    # The cerebral cortex is no anchor: it is so thin that atrophy darkens it.
    anchors={Tissue.CAUDATE: 0.95, Tissue.PUTAMEN: 0.63, Tissue.HIPPOCAMPUS: 1.14, Tissue.CEREBELLAR_CORTEX: 1.28},
    fluid_knot=0.4,
    cavities=(0.6, 0.9),
)
T2W = Contrast(
    name="t2w",
    suffix="T2w",
    order=("wm", "gm", "csf"),
    window=2.8,
    model="t2w",
    standard=Standard(
        grey=1.35,
        fluid=2.4,
        bend=1.35,
        cortex=1.35,
        depths=(0.17, 0.65),
        fluids=(1.25, 2.8),
        fluid_share=0.8,
        brightest_lesion=1.7,
    ),
    # Iron makes the putamen as dark as white matter.
    anchors={Tissue.CAUDATE: 0.82, Tissue.HIPPOCAMPUS: 1.17, Tissue.CEREBELLAR_CORTEX: 1.01},
    fluid_knot=1.0,
    cavities=(0.8, 2.0),
)
FLAIR = Contrast(
    name="flair",
    suffix="FLAIR",
    order=("csf", "wm", "gm"),
    window=1.9,
    model="flair",
    standard=Standard(
        grey=1.18,
        fluid=0.2,
        bend=1.18,
        cortex=1.14,
        depths=(0.05, 0.58),
        fluids=(0.04, 0.45),
        fluid_share=0.5,
        brightest_lesion=2.6,
    ),
    # Fluid only darkens this cortex, so its bright part is clear of atrophy. The hippocampus does not predict it.
    anchors={Tissue.CORTEX: 1.0, Tissue.CAUDATE: 1.15, Tissue.CEREBELLAR_CORTEX: 0.85},
    fluid_knot=0.3,
    cavities=(0.6, 0.9),
    lesions=(-1.0, 5.0),
    tissue_model="tissues@2",
    # Sharpness and noise are measured against grey matter's step, which is half of T1w's. A stronger filter would
    # change the size of small lesions.
    limits={
        "sharpness": [-4.0, 10.0],
        "coarse_sharpness": [-3.5, 11.0],
        "noise": [-3.0, 6.0],
        "coarse_noise": [-3.5, 5.5],
        "gain": [-1.2, 1.2],
    },
    margins={"less_noise": 0.0, "softer": 0.0},  # either would fade the smallest lesions
)
KNOWN_CONTRASTS = {contrast.name: contrast for contrast in (T1W, T2W, FLAIR)}


def from_fluid_sign(fluid_sign: int) -> Contrast:
    """The contrast that the sign in a stored file or a public argument stands for."""
    return T1W if fluid_sign < 0 else T2W
