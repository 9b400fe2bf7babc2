"""MUSHAC's baselines. They predict other directions and grids, and remove no scanner effect."""

import numpy as np

from murd.dwi import harmonics, shore
from murd.dwi.acquisition.gradients import Gradients, Shell
from murd.dwi.acquisition.scans import Diffusion
from murd.dwi.acquisition.shells import SAME_SHELL, at_other_b, can_map, listed, tensor_shells
from murd.dwi.method import Fitted, Request, SignalMethod, Study
from murd.errors import MurdError


class ShInterpolation(SignalMethod):
    enhances = True
    compares_sites = False

    @classmethod
    def fit(cls, study: Study) -> Fitted:
        return Fitted()

    def attenuation(self, scan: Diffusion, request: Request) -> list[np.ndarray]:
        wanted = request.gradients or scan.gradients
        return [self._predict(scan, wanted, shell) for shell in wanted.shells]

    def _predict(self, scan: Diffusion, wanted: Gradients, shell: Shell) -> np.ndarray:
        index = _shell_for(scan, shell)
        own = scan.gradients.shells[index]
        signal = scan.attenuation[index]
        b = scan.gradients.bvals[own.volumes]
        order = min(harmonics.highest_order(own.directions), self.protocol.highest_order)
        if order >= 2:
            coefficients = at_other_b(signal, b, own.b) @ harmonics.fit_matrix(own.directions, order)
            signal = coefficients @ harmonics.synthesis_matrix(shell.directions, order)
            return at_other_b(signal, own.b, wanted.bvals[shell.volumes])
        # Order 0 would give every direction the mean, so the measured values pass through.
        if own.directions.shape != shell.directions.shape or not np.allclose(
            own.directions, shell.directions, atol=1e-3
        ):
            raise too_few_directions(scan.scan.name, own.b)
        return at_other_b(signal, b, wanted.bvals[shell.volumes])


class ShoreInterpolation(ShInterpolation):
    """All shells are fitted together, so it predicts the b-values between them too."""

    def attenuation(self, scan: Diffusion, request: Request) -> list[np.ndarray]:
        own = scan.gradients.shells
        wanted = request.gradients or scan.gradients
        if not tensor_shells(own):
            raise too_few_directions(scan.scan.name, own[-1].b)
        known_b = reachable_bvals(scan, wanted)
        order = shore.radial_order(scan.gradients, self.protocol.highest_order)
        coefficients = shore.shore_coefficients(scan.attenuation, scan.gradients, order)
        predicted = []
        for shell in wanted.shells:
            basis = shore.shore_basis(Gradients(known_b, wanted.directions), shell.volumes, order)[1:]
            signal = (coefficients @ basis.T).astype(np.float32)
            predicted.append(at_other_b(signal, known_b[shell.volumes], wanted.bvals[shell.volumes]))
        return predicted


def reachable_bvals(scan: Diffusion, wanted: Gradients) -> np.ndarray:
    """A model is no guide beyond what was measured, so such a shell is predicted at a measured b and then mapped."""
    own = scan.gradients.shells
    bvals = wanted.bvals.copy()
    for shell in wanted.shells:
        if len(own) == 1 or shell.b > (1 + SAME_SHELL) * own[-1].b:
            bvals[shell.volumes] = own[_shell_for(scan, shell)].b
    return bvals


def too_few_directions(name: str, b: float) -> MurdError:
    return MurdError(
        f"At b = {b:.0f}, {name} is fitted with under six directions, too few to predict others. "
        "Leave that shell out, or keep the scan's own directions."
    )


def _shell_for(scan: Diffusion, wanted: Shell) -> int:
    """The index of the scan's shell from which `wanted` can be predicted."""
    own = [shell.b for shell in scan.gradients.shells]
    usable = [index for index, b in enumerate(own) if can_map(b, wanted.b)]
    if not usable:
        raise MurdError(
            f"The table to predict has a shell at b = {wanted.b:.0f}, too far from those of {scan.scan.name}: "
            f"{listed(own)}."
        )
    return min(usable, key=lambda index: abs(own[index] - wanted.b))
