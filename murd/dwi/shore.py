"""The SHORE basis (Merlet and Deriche, 2013), which describes all shells at once. DIPY's, fitted by one matrix."""

import numpy as np

from murd._utils.extras import import_extra
from murd.dwi.acquisition.gradients import Gradients
from murd.dwi.harmonics import HIGHEST_ORDER, highest_order

_ZETA = 700.0  # mm⁻², as in MUSHAC
_SMOOTHNESS = 1e-8


def radial_order(gradients: Gradients, most: int = HIGHEST_ORDER) -> int:
    allowed = min(highest_order(gradients.shells[-1].directions), most)
    return 6 if len(gradients.shells) > 1 and allowed >= 6 else 4


def shore_basis(gradients: Gradients, volumes: np.ndarray, order: int) -> np.ndarray:
    """Shape (1 + volumes, coefficient): a b0, and then these volumes."""
    return import_extra("dipy.reconst.shore").shore_matrix(order, _ZETA, gradients.for_dipy(volumes))


def shore_coefficients(attenuation: list[np.ndarray], gradients: Gradients, order: int) -> np.ndarray:
    shore = import_extra("dipy.reconst.shore")
    design = shore_basis(gradients, np.concatenate([shell.volumes for shell in gradients.shells]), order)
    normal = design.T @ design + _SMOOTHNESS * (shore.n_shore(order) + shore.l_shore(order))
    return np.column_stack([np.ones(len(attenuation[0])), *attenuation]) @ np.linalg.solve(normal, design.T).T


def return_to_origin(attenuation: list[np.ndarray], gradients: Gradients) -> np.ndarray:
    """RTOP in mm⁻³. It is linear in the coefficients, so DIPY is asked once for each."""
    shore = import_extra("dipy.reconst.shore")
    order = radial_order(gradients)
    coefficients = shore_coefficients(attenuation, gradients, order)
    model = shore.ShoreModel(gradients.for_dipy(gradients.shells[0].volumes), radial_order=order, zeta=_ZETA)
    units = np.eye(coefficients.shape[1])
    # DIPY clips at zero, so each weight is read off beside a large first coefficient.
    weights = [shore.ShoreFit(model, unit + 100 * units[0]).rtop_signal() for unit in (*units, 0 * units[0])]
    return np.maximum(coefficients @ (np.array(weights[:-1]) - weights[-1]), 0)
