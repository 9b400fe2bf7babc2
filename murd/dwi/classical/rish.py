"""Scaling in a template: LinearRISH (Karayumak et al., 2019), its adaptive form, and the method of moments."""

from functools import partial

import numpy as np

from murd.dwi import harmonics
from murd.dwi.acquisition.scans import Diffusion
from murd.dwi.method import Fitted, Request, SignalMethod, Study
from murd.dwi.preparation.protocol import Protocol
from murd.dwi.preparation.template import Arrays, Moved, Template, Warp

_NEAREST = 3  # training subjects, as in MUSHAC


class LinearRish(SignalMethod):
    """Each order's coefficients are scaled so that its energy matches the target's. Fibres do not turn."""

    @staticmethod
    def features(protocol: Protocol, scan: Diffusion) -> np.ndarray:
        """Per shell of the fit, each order's energy; zero for a shell that the scan lacks."""
        parts = [np.zeros((len(scan.attenuation[0]), order // 2 + 1), np.float32) for order in protocol.orders]
        for (n, shell), signal in zip(protocol.match(scan.gradients, scan.scan.name), scan.attenuation, strict=True):
            parts[n] = harmonics.rish(signal, shell.directions, protocol.orders[n])
        return np.column_stack(parts)

    @classmethod
    def fit(cls, study: Study) -> Fitted:
        template, sources, targets = study.in_template(partial(cls.features, study.protocol))
        return Fitted(template.arrays() | {"scales": _scales(template, sources, targets)})

    def attenuation(self, scan: Diffusion, request: Request) -> list[np.ndarray]:
        shells = self.protocol.match(scan.gradients, scan.scan.name)
        warp = Template.from_arrays(self.arrays).meet(scan.maps)
        widths = [len(self._feature_names(order)) for order in self.protocol.orders]
        scales = np.split(warp.to_scan(self._scales_for(scan, warp)), np.cumsum(widths)[:-1], 1)
        return [
            self._scaled(signal, shell.directions, self.protocol.orders[n], scales[n])
            for (n, shell), signal in zip(shells, scan.attenuation, strict=True)
        ]

    def scale_maps(self) -> Arrays:
        shells = zip(self.protocol.shells, self.protocol.orders, strict=True)
        names = [f"scale_b{b:.0f}_{name}" for b, order in shells for name in self._feature_names(order)]
        return dict(zip(names, np.moveaxis(self.arrays["scales"], -1, 0), strict=True))

    @staticmethod
    def _feature_names(order: int) -> list[str]:
        return [f"order{one}" for one in range(0, order + 1, 2)]

    def _scales_for(self, scan: Diffusion, warp: Warp) -> np.ndarray:
        return self.arrays["scales"]

    @staticmethod
    def _scaled(signal: np.ndarray, directions: np.ndarray, order: int, scales: np.ndarray) -> np.ndarray:
        # Only the change is synthesised, so whatever the harmonics miss is not smoothed away.
        change = (signal @ harmonics.fit_matrix(directions, order)) * ((scales - 1) @ harmonics.band_matrix(order).T)
        result = change @ harmonics.synthesis_matrix(directions, order)
        return np.add(result, signal, out=result)


class AdaptiveRish(LinearRish):
    """The scale maps come from the three training subjects most like the scan, as in MUSHAC."""

    @classmethod
    def fit(cls, study: Study) -> Fitted:
        template, sources, targets = study.in_template(partial(cls.features, study.protocol))
        arrays = template.arrays() | {"scales": _scales(template, sources, targets)}
        for name, group in (("source", sources), ("target", targets)):
            arrays[f"{name}/roots"] = np.sqrt([volume for volume, _ in group]).astype(np.float16)
            arrays[f"{name}/cover"] = np.array([cover for _, cover in group], np.float16)
        return Fitted(arrays, {"pairs": study.pairs})

    def _scales_for(self, scan: Diffusion, warp: Warp) -> np.ndarray:
        own, cover = warp.to_template(self.features(self.protocol, scan))

        def nearest(name: str, energy: np.ndarray) -> list[int]:
            inside = cover > 0.9
            present = own.any((0, 1, 2))
            gaps = (self.arrays[f"{name}/roots"][:, inside].astype(np.float32) ** 2 - energy[inside])[..., present]
            return np.argsort(np.mean(gaps**2, (1, 2)))[:_NEAREST].tolist()

        def moved(name: str, chosen: list[int]) -> list[Moved]:
            roots, covers = (self.arrays[f"{name}/{part}"][chosen].astype(np.float32) for part in ("roots", "cover"))
            return list(zip(roots**2, covers, strict=True))

        sources = nearest("source", own)
        partners = dict(self.facts["pairs"])
        # Without their own second scans, the targets are those most like the scan after plain LinearRISH.
        paired = all(index in partners for index in sources)
        targets = [partners[i] for i in sources] if paired else nearest("target", own * self.arrays["scales"] ** 2)
        return _scales(warp.template, moved("source", sources), moved("target", targets))


class Moments(LinearRish):
    """Each voxel's spherical mean and spherical variance are matched, per shell."""

    @staticmethod
    def features(protocol: Protocol, scan: Diffusion) -> np.ndarray:
        return np.column_stack([m for signal in scan.attenuation for m in (signal.mean(1) ** 2, signal.var(1))])

    @staticmethod
    def _feature_names(order: int) -> list[str]:
        return ["mean", "spread"]

    @staticmethod
    def _scaled(signal: np.ndarray, directions: np.ndarray, order: int, scales: np.ndarray) -> np.ndarray:
        mean = signal.mean(1, keepdims=True)
        return scales[:, :1] * mean + scales[:, 1:] * (signal - mean)


def _scales(template: Template, sources: list[Moved], targets: list[Moved]) -> np.ndarray:
    """Features are energies, and the signal is scaled by the root of their ratio."""
    return np.sqrt(template.site_ratio(sources, targets))
