"""The results of an evaluation, as plain data."""

from dataclasses import asdict, dataclass, field
from typing import Any

FORMAT_VERSION = 1
SEGMENTERS = ("adaptive", "fixed")
METHOD_TITLES = {"raw": "No harmonization", "histogram": "N4 + histogram matching", "murd": "MURD"}


@dataclass(frozen=True)
class Estimate:
    """A figure, with the amount of data behind it and its uncertainty.

    Attributes:
        value: The figure.
        n: The number of scans or pairs of scans behind it.
        subjects: The number of people behind it.
        interval: The two ends of its 95 % interval, or None if there is none.
    """

    value: float
    n: int
    subjects: int
    interval: tuple[float, float] | None


@dataclass(frozen=True)
class KeptEffect:
    """A covariate's effect within sites, before and after a method, on the tissue that shows it best.

    Attributes:
        tissue: That tissue, which is "csf", "gm" or "wm".
        before: The effect before, in % of the brain for one unit of the covariate, or between its groups.
        after: The effect afterwards, in the same units.
        kept: The effect afterwards in % of that before, or None if there was no clear effect before.
        verdict: "stayed", "shrank", "grew" or "uncertain". Without a clear effect before, it is "appeared" or
            "not seen".
    """

    tissue: str
    before: Estimate
    after: Estimate
    kept: Estimate | None
    verdict: str


@dataclass
class Report:
    """What `murd.evaluate` found. Printed, it says whether the site's share fell and the covariates' effects stayed.

    Attributes:
        answer: Those sentences, by method.
        model: The name and version of the model.
        target: The site that the scans were harmonized to, or the label of that style.
        methods: The names of the methods, which are "raw", "histogram", "murd" and those given as `outputs`.
        extractor: The network behind FID and KID, or None if they were left out.
        figures: An `Estimate` for each `figures[method][metric]`.
        reference: The target site's own figures, as an `Estimate` by metric.
        chance: The accuracy that the site classifier would reach by guessing, or None if it was left out.
        volumes: The mean volume in ml, as an `Estimate` for each `volumes[method][site][tissue]`.
        effects: Pearson's r or Cohen's d across all sites, as an `Estimate` for each `effects[method][effect][tissue]`.
        flags: The reasons to distrust a method's figures, by method.
        left_out: The reason, for each part of the report that could not be made.
        notes: The warnings that were given on the way.
        scans: A dictionary for each scan and method. These are the rows of per_scan.csv.
        kept_effects: A `KeptEffect` for each `kept_effects[method][effect][segmenter]`.
        adjusted_for: The covariates that the site's share allows for.
        fixed_site: The site at which the fixed segmenter learned its thresholds.
        source: "site" if each site got one correction, and otherwise "scan".
        keep: The covariates whose effects were to be kept.
        caveats: Sentences on how to read the answer.
    """

    answer: dict[str, list[str]] = field(default_factory=dict, kw_only=True)
    model: str
    target: str
    methods: list[str]
    extractor: str | None = None
    figures: dict[str, dict[str, Estimate]] = field(default_factory=dict, repr=False)
    reference: dict[str, Estimate] = field(default_factory=dict, repr=False)
    chance: float | None = None
    volumes: dict[str, dict[str, dict[str, Estimate]]] = field(default_factory=dict, repr=False)
    effects: dict[str, dict[str, dict[str, Estimate]]] = field(default_factory=dict, repr=False)
    flags: dict[str, list[str]] = field(default_factory=dict)
    left_out: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list, repr=False)
    scans: list[dict[str, Any]] = field(default_factory=list, repr=False)
    kept_effects: dict[str, dict[str, dict[str, KeptEffect]]] = field(default_factory=dict, repr=False)
    adjusted_for: list[str] = field(default_factory=list, repr=False)
    fixed_site: str | None = field(default=None, repr=False)
    source: str = field(default="scan", repr=False)
    keep: list[str] = field(default_factory=list, repr=False)
    caveats: list[str] = field(default_factory=list, repr=False)

    def __str__(self) -> str:
        lines = []
        for method, sentences in self.answer.items():
            lines += [f"{METHOD_TITLES.get(method, method)}:", *(f"  {sentence}" for sentence in sentences)]
        return "\n".join([*lines, *self.caveats])

    def _repr_html_(self) -> str:
        from murd.scoring.page import notebook_summary

        return notebook_summary(self)

    @property
    def summary(self) -> dict[str, dict[str, float]]:
        """The value of each of the `figures` as a plain number, as in `summary[method][metric]`."""
        return {method: {k: v.value for k, v in self.figures.get(method, {}).items()} for method in self.methods}

    def as_json(self) -> dict[str, Any]:
        """Turn the report into plain dictionaries and lists.

        Returns:
            The content of metrics.json, which is every attribute but `scans`.
        """
        content = {name: value for name, value in asdict(self).items() if name != "scans"}
        return {"format_version": FORMAT_VERSION, "answer": self.answer, "summary": self.summary, **content}
