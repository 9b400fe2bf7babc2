"""MICA (Wrobel et al., 2020): each shell's attenuation is warped so that its distribution is the target's."""

import numpy as np

from murd.dwi.acquisition.scans import Diffusion
from murd.dwi.method import Fitted, Request, SignalMethod, Study

_LEVELS = np.linspace(0.1, 99.9, 200)


class Mica(SignalMethod):
    @classmethod
    def fit(cls, study: Study) -> Fitted:
        sources, targets = study.measure(_quantiles, "Histograms")
        return Fitted({"quantiles/source": np.mean(sources, 0), "quantiles/target": np.mean(targets, 0)})

    def attenuation(self, scan: Diffusion, request: Request) -> list[np.ndarray]:
        warped = []
        for (n, _), signal in zip(self.protocol.match(scan.gradients, scan.scan.name), scan.attenuation, strict=True):
            source, target = (self.arrays[f"quantiles/{name}"][n] for name in ("source", "target"))
            # Beyond the ends, the shift of the end goes on.
            warped.append(signal + np.interp(signal, source, target - source).astype(np.float32))
        return warped


def _quantiles(scan: Diffusion) -> np.ndarray:
    return np.array([np.percentile(signal, _LEVELS) for signal in scan.attenuation])
