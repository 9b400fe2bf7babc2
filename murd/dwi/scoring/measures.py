"""The measures that MUSHAC (Ning et al., 2020) compares, and its error."""

import numpy as np
from scipy import ndimage

from murd._utils.extras import import_extra
from murd.dwi import harmonics, shore
from murd.dwi.acquisition.gradients import Gradients
from murd.dwi.acquisition.scans import Diffusion, Maps
from murd.dwi.acquisition.shells import tensor_shells
from murd.dwi.preparation.preprocess import with_shells

PERCENTILES = (10, 50, 90)  # those that MUSHAC draws


def truncated_error(predicted: np.ndarray, truth: np.ndarray) -> float:
    """The mean absolute percentage error, without its largest tenth. NaN where there is nothing to compare."""
    errors = _percentage_errors(predicted, truth)
    return float(errors[errors <= np.percentile(errors, 90)].mean()) if len(errors) else float("nan")


def error_percentiles(predicted: np.ndarray, truth: np.ndarray) -> dict[int, float]:
    """Of the absolute percentage error. Empty where there is nothing to compare."""
    errors = _percentage_errors(predicted, truth)
    return dict(zip(PERCENTILES, np.percentile(errors, PERCENTILES).tolist(), strict=True)) if len(errors) else {}


def _percentage_errors(predicted: np.ndarray, truth: np.ndarray) -> np.ndarray:
    usable = np.isfinite(predicted) & np.isfinite(truth) & (truth != 0)
    return 100 * np.abs(predicted[usable] / truth[usable] - 1)


def squared_error(predicted: np.ndarray, truth: np.ndarray) -> float:
    """The mean, over the voxels that have both values."""
    squares = (predicted - truth) ** 2
    usable = np.isfinite(squares)
    return float(squares[usable].mean()) if usable.any() else float("nan")


def angle(a: np.ndarray, b: np.ndarray) -> float:
    """The mean angle between fibres, in degrees. A fibre has no sign."""
    return float(np.degrees(np.arccos(np.minimum(np.abs(np.sum(a * b, -1)), 1))).mean()) if len(a) else float("nan")


def sharpness(maps: Maps) -> float:
    """The mean slope of FA per mm, over its spread. Scaling leaves it alone, and smoothing lowers it."""
    volume = maps.volume(next(iter(maps.values.values())))
    inner = ndimage.binary_erosion(maps.mask)
    inner = inner if inner.any() else maps.mask
    slope = np.sqrt(sum(part**2 for part in np.gradient(volume, *maps.scan.spacing)))
    return float(slope[inner].mean() / volume[inner].std())


def of_shell(measure: str, b: float) -> str:
    return f"{measure} (b = {b:.0f})"


def shell_maps(scan: Diffusion, shells: list[float]) -> dict[str, np.ndarray]:
    """FA and MD from each shell alone, if there are several. `shells` has the b that names each."""
    maps: dict[str, np.ndarray] = {}
    for number, (b, shell) in enumerate(zip(shells, scan.gradients.shells, strict=True)):
        if len(shells) > 1 and tensor_shells([shell]):
            is_fitted = tensor_shells(scan.gradients.shells) == [number]
            alone = scan if is_fitted else with_shells(scan, {number: shell.b})
            maps |= {of_shell(name, b): values for name, values in alone.maps.values.items()}
    return maps


def signal_measures(scan: Diffusion, shells: list[float], orders: list[int]) -> dict[str, np.ndarray]:
    """R0 and R2 per shell and, with two shells or more, MK and RTOP: a value per voxel."""
    measures: dict[str, np.ndarray] = {}
    for b, order, shell, signal in zip(shells, orders, scan.gradients.shells, scan.attenuation, strict=True):
        energies = harmonics.rish(signal, shell.directions, order).T
        measures |= {of_shell(f"R{2 * n}", b): energy for n, energy in enumerate(energies[:2])}
    if len(shells) > 1 and max(orders) >= 4:
        measures |= {"MK": mean_kurtosis(scan), "RTOP": shore.return_to_origin(scan.attenuation, scan.gradients)}
    return measures


def mean_kurtosis(scan: Diffusion) -> np.ndarray:
    """DIPY's kurtosis model by least squares, for all voxels at once; DIPY's own loop takes minutes for a brain."""
    design_matrix = import_extra("dipy.reconst.dki").design_matrix
    design = design_matrix(scan.gradients.for_dipy(np.concatenate([s.volumes for s in scan.gradients.shells])))
    signal = np.column_stack([np.ones(len(scan.attenuation[0])), *scan.attenuation])
    sizes = np.linalg.norm(design, axis=0)
    terms = np.log(np.maximum(signal, 1e-3)) @ np.linalg.pinv(design / sizes).T / sizes
    sphere = import_extra("dipy.data").get_sphere(name="repulsion100").vertices
    # Along a direction, the log signal is -bD + (bD)²K/6, and the design has six columns for the first term.
    along = design_matrix(Gradients(np.full(len(sphere), 1000.0), sphere).for_dipy(np.arange(len(sphere))))[1:]
    kurtosis = 6 * (terms[:, 6:21] @ along[:, 6:21].T) / np.maximum(-terms[:, :6] @ along[:, :6].T, 1e-6) ** 2
    return np.clip(np.maximum(kurtosis, 0).mean(1), 0, 3)
