"""One head's first scan, made to look like its second, by MURD and by simple baselines. A table of docs/results.md.

python -m evaluation.structural.traveller
"""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
from scipy import ndimage

import murd
from evaluation.shared import publish_table, scans
from murd import classical, metrics
from murd.harmonizer import pipeline_of
from murd.imaging.read import read_scan

BLURRED, SPECTRUM, MURD = "Histogram matching with the best blur", "`--method spectrum`", "MURD"
_BLURS_MM = np.arange(0, 1.25, 0.05)  # Gaussian SDs; the best lies well within these
_RIM = 3  # voxels, where the two scans' masks disagree
_SCORES = {
    "MAE": (metrics.mae, 4),
    "SSIM": (metrics.ssim, 3),
    "MS-SSIM": (metrics.ms_ssim, 3),
    "PSNR, dB": (metrics.psnr, 2),
}


class Traveller:
    """The two scans, which lie on one grid, and each method's version of the first."""

    def __init__(self) -> None:
        self.rows = scans(lambda row: row.split == "travel")
        self.first, self.second = (pipeline_of("t1w").inspect(row.path) for row in self.rows)
        self.spacing = self.first.scan.spacing
        self.inner = ndimage.binary_erosion(self.first.mask & self.second.mask, iterations=_RIM)

    def ways(self) -> dict[str, Callable[[], np.ndarray]]:
        return {
            "Bias correction only": lambda: self.first.data,
            "Histogram matching": partial(self._matched, 0),
            BLURRED: lambda: self._matched(self.best_blur),
            "`t1w@2`": partial(self._guided, "t1w@2"),
            SPECTRUM: partial(self._guided, "t1w", method="spectrum"),
            MURD: partial(self._guided, "t1w"),
            "MURD, `--noise match`": partial(self._guided, "t1w", noise="match"),
        }

    @cached_property
    def best_blur(self) -> float:
        """It is chosen against the second scan itself, which no user could do."""
        return max(_BLURS_MM, key=lambda mm: metrics.psnr(self.second.data, self._matched(mm), mask=self.inner))

    def scores(self, version: np.ndarray) -> list[str]:
        goal = self.second.data
        scaled = version * goal[self.inner].mean() / version[self.inner].mean()  # no method wins by its units
        cells = [f"{score(goal, scaled, mask=self.inner):.{digits}f}" for score, digits in _SCORES.values()]
        tissues = self._tissues(scaled)
        sharpness = metrics.sharpness(scaled, tissues) / metrics.sharpness(goal, self._goal_tissues)
        return [*cells, f"{sharpness:.2f}", f"{metrics.dice(tissues, self._goal_tissues):.3f}"]

    @cached_property
    def _goal_tissues(self) -> np.ndarray:
        return self._tissues(self.second.data)

    def _tissues(self, volume: np.ndarray) -> np.ndarray:
        both = self.first.mask & self.second.mask
        return metrics.segment(volume * both, both, self.spacing) * self.inner

    def _matched(self, blur_mm: float) -> np.ndarray:
        mask = self.first.mask
        blurred = ndimage.gaussian_filter(self.first.data, blur_mm / self.spacing) * mask
        blurred[mask] = classical.match_histogram(blurred[mask], classical.profile(self.second.data[self.second.mask]))
        return blurred

    def _guided(self, model: str, method: str = "murd", noise: str = "remove") -> np.ndarray:
        scan, reference = (row.path for row in self.rows)
        return read_scan(murd.load(model).harmonize(scan, reference=reference, method=method, noise=noise)).data


def main() -> None:
    traveller = Traveller()
    rows = [[name, *traveller.scores(way())] for name, way in traveller.ways().items()]
    print(f"The best blur is {traveller.best_blur:.2f} mm.")
    publish_table("docs/results.md", "traveller", [["Method", *_SCORES, "Sharpness", "Dice"], *rows], ["t1w", "t1w@2"])


if __name__ == "__main__":
    main()
