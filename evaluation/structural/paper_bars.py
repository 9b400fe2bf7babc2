"""Is `t1w-paper` safe and steady on scanners that it has not seen, and do its sites differ? The table of its card.

python -m evaluation.structural.paper_bars
"""

from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np

from evaluation.shared import SITES, first_of_each_site, publish_table, scans
from murd.errors import collect_warnings
from murd.harmonizer import pipeline_of
from murd.inference.pipeline import ONLY_RETONED, Pipeline
from murd.inference.preprocess import WHITE_MATTER, Corrected

POWER = 0.75
_FAR_APART = ("siemens-3t", "philips-1.5t")


@dataclass(frozen=True)
class Figures:
    fallbacks: int
    shares_left: list[float]  # by the site that the two are sent to
    between_sites: float


def measure(model: Pipeline, path: Path) -> Figures:
    scan = model.inspect(path)
    copy = model.inspect(nib.Nifti1Image(np.maximum(scan.scan.data, 0) ** POWER, scan.scan.affine))

    def sent(corrected: Corrected, site: str, strength: float = 1.0) -> np.ndarray:
        return model.translate(corrected, model.style(site), strength=strength)[scan.mask] / WHITE_MATTER

    with collect_warnings() as warnings:
        untouched = sent(scan, SITES[0], 0), sent(copy, SITES[0], 0)
        results = {site: (sent(scan, site), sent(copy, site)) for site in SITES}
    return Figures(
        fallbacks=sum(ONLY_RETONED in str(warning) for warning in warnings),
        shares_left=[_difference(*pair) / _difference(*untouched) for pair in results.values()],
        between_sites=_difference(*(results[site][0] for site in _FAR_APART)),
    )


def _difference(first: np.ndarray, second: np.ndarray) -> float:
    return float(np.mean(np.abs(first - second)))


def main() -> None:
    model = pipeline_of("t1w-paper")
    unseen = scans(lambda row: row.split in ("test", "unseen") and row.site not in SITES and not row.mask)
    found = {f"`{row.site}`": measure(model, row.path) for row in first_of_each_site(unseen, 1)}
    rows: list[list[object]] = [
        ["Scanner", "Fallbacks", *(f"Share left, to `{site}`" for site in SITES), "Between sites, %"]
    ]
    for name, one in found.items():
        shares = (f"{share:.2f}" for share in one.shares_left)
        rows.append([name, one.fallbacks, *shares, f"{100 * one.between_sites:.1f}"])
    publish_table("model_cards/t1w-paper.md", "bars", rows, ["t1w-paper"])


if __name__ == "__main__":
    main()
