"""What a fit knows of the acquisitions, and how it brings any scan to the shells and voxels that they share."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from murd.dwi.acquisition.gradients import B0_LIMIT, Gradients, Shell
from murd.dwi.acquisition.reading import read_row
from murd.dwi.acquisition.scans import Diffusion, Maps
from murd.dwi.acquisition.shells import is_same_shell, listed, match_shells
from murd.dwi.harmonics import HIGHEST_ORDER
from murd.dwi.preparation import preprocess
from murd.dwi.preparation.preprocess import Preprocessing
from murd.errors import MurdError, warn
from murd.tables.scans import ScanRecord

# Since 2, b-values are mapped, and a tensor is fitted to every low shell. Since 3, b0s may lie above b = 50.
VERSION = 3


@dataclass(frozen=True)
class Protocol:
    """One source site against the target. All plain values, so that it is saved as JSON."""

    maps: list[str]
    spacing: list[float]  # the target's
    shells: list[float]  # the target's b of each shell that is used; none if every scan uses its own
    orders: list[int]  # of spherical harmonics, per shell: the highest that every scan allows
    bvals: list[float]  # the target's gradient table
    directions: list[list[float]]
    version: int = 1
    source_shells: list[float] = field(default_factory=list)  # the source's b of each of `shells`
    left_out: list[float] = field(default_factory=list)  # the b of the shells that are not used
    keeps_other_shells: bool = False  # whether a shell that is none of `shells` passes through
    highest_order: int = HIGHEST_ORDER
    levels: dict[str, float] = field(default_factory=dict)  # the median of each of the source's maps
    steps: dict[str, Any] = field(default_factory=dict)  # of `Preprocessing`
    b0_threshold: float | None = None  # for every scan; without it, each one's table decides
    b0_limit: float = B0_LIMIT  # of the target's gradient table

    @property
    def gradients(self) -> Gradients:
        return Gradients(np.array(self.bvals), np.array(self.directions), self.b0_limit)

    @property
    def preprocessing(self) -> Preprocessing:
        return Preprocessing(**self.steps)

    def describe(self) -> list[str]:
        """A line for each shell that is compared: its b at both sites, and its order."""
        lines = [
            f"b = {own:.0f} against the target's {b:.0f}"
            for own, b in zip(self.source_shells, self.shells, strict=False)
        ]
        return [f"{line}, order {order}" for line, order in zip(lines, self.orders, strict=False)] or lines

    def read(self, row: ScanRecord) -> Diffusion | Maps:
        """A scan as the method is to see it."""
        return self.prepare(read_row(row, self.b0_threshold), self.preprocessing)

    def read_plain(self, row: ScanRecord) -> Diffusion | Maps:
        """A scan with the fit's shells, but without the slow preprocessing."""
        return self.prepare(read_row(row, self.b0_threshold), Preprocessing())

    def prepare(self, scan: Diffusion | Maps, steps: Preprocessing, *, map_b: bool = True) -> Diffusion | Maps:
        if isinstance(scan, Diffusion):
            # Denoising comes first: it gains from every volume, and needs noise that nothing has touched.
            if steps.denoise:
                scan = preprocess.denoised(scan)
            if steps.unring:
                scan = preprocess.unringed(scan)
            scan = preprocess.with_shells(scan, self._wanted_shells(scan, map_b))
        elif steps.denoise or steps.unring:
            raise MurdError(f"{scan.scan.name} is a map, but denoise and unring work on the 4D signal.")
        if steps.grid == "input":
            return scan
        return preprocess.at_voxel_size(scan, np.array(self.spacing if steps.grid == "target" else [steps.grid] * 3))

    def _wanted_shells(self, scan: Diffusion, map_b: bool) -> dict[int, float]:
        """The b that each shell to keep is to have."""
        own = [shell.b for shell in scan.gradients.shells]
        if not self.shells:
            return dict(enumerate(own))
        matches = match_shells(own, self.shells)
        if self.version == 1:  # such a fit learned the step to the target's b, so it suits no other b
            matches = {i: j for i, j in matches.items() if is_same_shell(own[i], self.shells[j])}
            map_b = False
        wanted = {i: self.shells[j] if map_b else own[i] for i, j in matches.items()}
        if self.keeps_other_shells:
            return dict(enumerate(own)) | wanted
        if not matches:
            raise _never_saw(scan.scan.name, own[0], self.shells)
        others = [b for i, b in enumerate(own) if i not in matches]
        if strangers := [b for b in others if not any(is_same_shell(b, known) for known in self.left_out)]:
            warn(
                f"{scan.scan.name} has volumes at b = {listed(strangers)}, which the fit never saw. They are left out."
            )
        return wanted

    def restricted_to(self, bs: Sequence[float]) -> "Protocol":
        """For `prepare` alone: with only those of its shells that a user names by either site's b."""
        numbers = choose_shells(bs, self.shells, self.source_shells or self.shells)
        return replace(
            self,
            shells=[self.shells[n] for n in numbers],
            left_out=[*self.left_out, *self.shells, *self.source_shells],
            keeps_other_shells=False,
        )

    def match(self, gradients: Gradients, name: str) -> list[tuple[int, Shell]]:
        """Each of these shells, after its number in the fit."""
        matches = match_shells([shell.b for shell in gradients.shells], self.shells)
        for index, shell in enumerate(gradients.shells):
            if index not in matches:
                raise _never_saw(name, shell.b, self.shells)
        return list(zip(matches.values(), gradients.shells, strict=True))

    def match_all(self, gradients: Gradients, name: str) -> list[Shell]:
        if len(self.match(gradients, name)) != len(self.shells):
            raise MurdError(
                f"{name} lacks a shell. This method needs all that it was fitted on: {listed(self.shells)}."
            )
        return gradients.shells


def choose_shells(chosen: Sequence[float], shells: Sequence[float], source_shells: Sequence[float]) -> list[int]:
    """The indices of the shells that a user names, by the b of either site."""
    numbers = set()
    for b in chosen:
        near = [
            (abs(b - one), n) for site in (shells, source_shells) for n, one in enumerate(site) if is_same_shell(b, one)
        ]
        if not near:
            raise MurdError(f"shells names b = {b:g}, but the scans share only: {listed(shells) or 'none'}.")
        numbers.add(min(near)[1])
    return sorted(numbers)


def _never_saw(name: str, b: float, shells: Sequence[float]) -> MurdError:
    return MurdError(f"{name} has a shell at b = {b:.0f}, which the fit never saw; it has {listed(shells)}.")
