"""What a model of the paper's design must do before it is published as `t1w-paper`.

python -m evaluation.structural.paper_bars runs/t1w-paper [SCAN ...]

Without scans, it takes up to two stripped scans of each scanner that the model has not seen. While choosing between
designs, give it the `train` scans that the run held out instead. The exit status is 1 if any scan misses a bar.
"""

import argparse
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np

from evaluation.shared import SITES, first_of_each_site, markdown_table, scans
from murd.errors import collect_warnings
from murd.harmonizer import pipeline_of
from murd.inference.pipeline import Pipeline
from murd.inference.preprocess import WHITE_MATTER, Corrected

POWER = 0.75
LARGEST_SHARE_LEFT = 0.5  # of the difference between a scan and its copy raised to POWER
LEAST_BETWEEN_SITES = 0.02  # of white matter; with less, an interpolation between the two would show nothing
_FAR_APART = ("siemens-3t", "philips-1.5t")
_SCANS_A_SITE = 2
_FALLBACK = "A tone curve was applied instead"


@dataclass(frozen=True)
class Figures:
    fallbacks: int
    shares_left: list[float]  # by the site that the two are sent to
    between_sites: float

    @property
    def met(self) -> bool:
        steady = max(self.shares_left) <= LARGEST_SHARE_LEFT
        return not self.fallbacks and steady and self.between_sites >= LEAST_BETWEEN_SITES


def measure(model: Pipeline, path: Path) -> Figures:
    scan = model.inspect(path)
    copy = model.inspect(nib.Nifti1Image(np.maximum(scan.scan.data, 0) ** POWER, scan.scan.affine))

    def sent(corrected: Corrected, site: str, strength: float = 1.0) -> np.ndarray:
        return model.translate(corrected, model.style(site), strength=strength)[scan.mask] / WHITE_MATTER

    with collect_warnings() as warnings:
        untouched = sent(scan, SITES[0], 0), sent(copy, SITES[0], 0)
        results = {site: (sent(scan, site), sent(copy, site)) for site in SITES}
    return Figures(
        fallbacks=sum(_FALLBACK in str(warning) for warning in warnings),
        shares_left=[_difference(*pair) / _difference(*untouched) for pair in results.values()],
        between_sites=_difference(*(results[site][0] for site in _FAR_APART)),
    )


def _difference(first: np.ndarray, second: np.ndarray) -> float:
    return float(np.mean(np.abs(first - second)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("model")
    parser.add_argument("scans", type=Path, nargs="*")
    arguments = parser.parse_args()
    model = pipeline_of(arguments.model)
    unseen = scans(lambda row: row.split in ("test", "unseen") and row.site not in SITES and not row.mask)
    paths = arguments.scans or [row.path for row in first_of_each_site(unseen, _SCANS_A_SITE)]
    found = {path.name: measure(model, path) for path in paths}
    rows: list[list[object]] = [
        ["Scan", "Fallbacks", *(f"Share left, to `{site}`" for site in SITES), "Between sites, %", "Bars met"]
    ]
    for name, one in found.items():
        shares = (f"{share:.2f}" for share in one.shares_left)
        rows.append([name, one.fallbacks, *shares, f"{100 * one.between_sites:.1f}", "yes" if one.met else "no"])
    print(markdown_table(rows))
    raise SystemExit(not all(one.met for one in found.values()))


if __name__ == "__main__":
    main()
