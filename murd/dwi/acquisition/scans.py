"""A diffusion scan, and the maps that it gives or that a user brings."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from murd._utils.extras import import_extra
from murd.dwi.acquisition.gradients import Gradients
from murd.dwi.acquisition.shells import tensor_shells
from murd.errors import MurdError
from murd.imaging.read import Scan
from murd.metrics.tissue import TISSUES

MD_UNIT = 1e-3  # mm²/s
FREE_WATER = 3.0  # its diffusivity at body temperature, in units of MD_UNIT
TISSUE_LABELS = tuple(TISSUES.values())
MAP_NAMES = ("FA", "MD", "AD", "RD")
MOST_ATTENUATION = 1.5  # above 1 is noise, and far above it is a voxel without a b0 signal
_LEAST_ATTENUATION = 1e-3  # a tensor is fitted to logarithms
_TINY_B0 = np.finfo(np.float32).tiny ** 0.5
_VOXELS_AT_ONCE = 2**15  # so that no step needs a second copy of the scan
_WHITE_FA = 0.25
_FLUID_DIFFUSIVITY = 1.6  # times the brain's median


@dataclass(frozen=True)
class Masked:
    """Voxels are handled as rows: one for each voxel of the mask."""

    scan: Scan
    mask: np.ndarray

    def volume(self, rows: np.ndarray) -> np.ndarray:
        volume = np.zeros((*self.mask.shape, *rows.shape[1:]), np.float32)
        volume[self.mask] = rows
        return volume

    def blocks(self) -> Iterator[tuple[slice, tuple[np.ndarray, ...]]]:
        """A few rows at a time, each with the indices of their voxels."""
        voxels = np.nonzero(self.mask)
        for start in range(0, len(voxels[0]), _VOXELS_AT_ONCE):
            rows = slice(start, start + _VOXELS_AT_ONCE)
            yield rows, tuple(axis[rows] for axis in voxels)


@dataclass(frozen=True)
class Maps(Masked):
    values: dict[str, np.ndarray]  # by their MAP_NAMES; diffusivities in units of MD_UNIT, so that all are near 1
    md_unit: float = MD_UNIT  # what a diffusivity of 1 is in the user's file

    @property
    def maps(self) -> "Maps":
        return self

    def rows(self, names: Sequence[str]) -> np.ndarray:
        return np.column_stack([self.values[name] for name in names])

    def in_file_units(self) -> np.ndarray:
        """The one map as a volume, or several along a fourth axis."""
        units = [1 if name == "FA" else self.md_unit for name in self.values]
        volume = self.volume(self.rows(list(self.values)) * units)
        return volume[..., 0] if len(units) == 1 else volume


@dataclass(frozen=True)
class Diffusion(Masked):
    gradients: Gradients

    @cached_property
    def b0(self) -> np.ndarray:
        return self.scan.data[..., self.gradients.b0s].mean(-1)

    @cached_property
    def attenuation(self) -> list[np.ndarray]:
        """Per shell, the signal over the mean b0: shape (voxel, direction)."""
        shells = self.gradients.shells
        result = [np.empty((np.count_nonzero(self.mask), len(shell.volumes)), np.float32) for shell in shells]
        for rows, voxels in self.blocks():
            ratios = self.scan.data[voxels] / np.maximum(self.b0[voxels], _TINY_B0)[:, None]
            for shell, attenuation in zip(shells, result, strict=True):
                attenuation[rows] = np.clip(ratios[:, shell.volumes], 0, MOST_ATTENUATION)
        return result

    @property
    def tensors(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """FA, MD and the main direction."""
        return self._tensor_fit[:3]

    @property
    def eigenvalues(self) -> np.ndarray:
        """Of each voxel's tensor, largest first, in units of MD_UNIT."""
        return self._tensor_fit[3]

    @cached_property
    def _tensor_fit(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """By ordinary least squares on the `tensor_shells`."""
        numbers = tensor_shells(self.gradients.shells)
        if not numbers:
            raise MurdError(f"{self.scan.name} has under six distinct directions, which a tensor needs.")
        volumes = np.concatenate([self.gradients.shells[n].volumes for n in numbers])
        b0_count = len(self.gradients.b0s)
        model = import_extra("dipy.reconst.dti").TensorModel(
            self.gradients.for_dipy(volumes, b0_count), fit_method="OLS", min_signal=_LEAST_ATTENUATION
        )
        parts = []
        for rows, _ in self.blocks():
            signal = np.hstack([self.attenuation[n][rows] for n in numbers])
            # Zero has no logarithm, and any fixed stand-in would be an outlier. The voxel's lowest signal is none.
            lowest = np.min(signal, 1, where=signal > 0, initial=1, keepdims=True)
            fit = model.fit(np.hstack([np.ones((len(signal), b0_count)), np.maximum(signal, lowest)]))
            parts.append((np.clip(fit.fa, 0, 1), fit.md / MD_UNIT, fit.evecs[..., 0], fit.evals / MD_UNIT))
        fa, md, direction, eigenvalues = map(np.concatenate, zip(*parts, strict=True))
        return fa.astype(np.float32), md.astype(np.float32), direction, eigenvalues.astype(np.float32)

    @property
    def maps(self) -> Maps:
        return Maps(self.scan, self.mask, {"FA": self.tensors[0], "MD": self.tensors[1]})

    def with_data(self, data: np.ndarray, gradients: Gradients | None = None) -> "Diffusion":
        return Diffusion(replace(self.scan, data=data), self.mask, gradients or self.gradients)

    def with_attenuation(self, attenuation: Sequence[np.ndarray], *, in_place: bool = False) -> "Diffusion":
        """New signal inside the mask. The b0s stay as they are. `in_place` saves a copy, and spends this scan."""
        data = self.scan.data if in_place else self.scan.data.copy()
        changes = list(zip(self.gradients.shells, attenuation, self.attenuation, strict=True))
        for rows, voxels in self.blocks():
            signal = data[voxels]
            floor = np.minimum(signal, 0)  # a method adds no negative signal, and hides none that was there
            for shell, new, old in changes:
                signal[:, shell.volumes] += self.b0[voxels][:, None] * (new[rows] - old[rows])
            for volume in self.gradients.traces:
                _, new, old = changes[self.gradients.nearest_shell(self.gradients.bvals[volume])]
                signal[:, volume] *= (new[rows].mean(1) + 1e-3) / (old[rows].mean(1) + 1e-3)
            data[voxels] = np.maximum(signal, floor)
        return self.with_data(data)

    def with_gradients(self, gradients: Gradients, attenuation: Sequence[np.ndarray]) -> "Diffusion":
        """The scan as these gradients would give it, from their attenuation inside the mask."""
        # Outside the mask there is no prediction, and the mean of the nearest shell stands in.
        levels = [self.b0, *(self.scan.data[..., shell.volumes].mean(-1) for shell in self.gradients.shells)]
        bs = np.array([0, *(shell.b for shell in self.gradients.shells)])
        data = np.stack([levels[np.abs(bs - b).argmin()] for b in gradients.bvals], -1)
        for rows, voxels in self.blocks():
            signal = data[voxels]
            for shell, new in zip(gradients.shells, attenuation, strict=True):
                signal[:, shell.volumes] = self.b0[voxels][:, None] * np.maximum(new[rows], 0)
            for volume in gradients.traces:
                new = attenuation[gradients.nearest_shell(gradients.bvals[volume])]
                signal[:, volume] = self.b0[voxels] * np.maximum(new[rows], 0).mean(1)
            data[voxels] = signal
        return self.with_data(data, gradients)


def as_signal(scan: Diffusion | Maps) -> Diffusion:
    if not isinstance(scan, Diffusion):
        raise not_a_signal(scan.scan.name)
    return scan


def not_a_signal(name: str) -> MurdError:
    return MurdError(f"{name} is a map, but this method works on the 4D signal. Give that, or use a method on maps.")


def tissues_from_maps(maps: dict[str, np.ndarray]) -> np.ndarray:
    """Each voxel's label among TISSUES. Without FA, all tissue counts as white."""
    labels = np.full(len(next(iter(maps.values()))), TISSUES["wm"])
    if "FA" in maps:
        labels[maps["FA"] <= _WHITE_FA] = TISSUES["gm"]
    for name in maps.keys() - {"FA"}:
        labels[maps[name] > _FLUID_DIFFUSIVITY * np.median(maps[name])] = TISSUES["csf"]
    return labels
