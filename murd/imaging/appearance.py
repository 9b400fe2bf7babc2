"""What a scanner does to tissue, as 13 numbers that depend little on how much of each tissue there is.

Every measure is a weighted mean over one kind of place (deep white matter, its border, the grey matter beside
it), never over the brain, so cavities and large ventricles hardly move it. All steps are smooth and take
their array functions from `ops`, so that the same code measures a scan in NumPy and gives gradients in Keras.
"""

from typing import Any

import numpy as np

from murd.imaging.contrasts import T1W, T2W, Contrast
from murd.imaging.grid import blur_matrix
from murd.imaging.slices import Stack

# Each measure with its typical value and its typical difference between scanners.
MEASURES = {
    "contrast": (-1.3, 0.2),
    "white_level": (0.0, 0.02),
    "grey": (0.0, 0.06),
    "midtone": (0.05, 0.1),
    "fluid": (0.5, 0.1),
    "sharpness": (-0.85, 0.15),
    "coarse_sharpness": (-1.4, 0.1),
    "sharpness_across_slices": (0.0, 0.15),
    "sharpness_along_rows": (0.0, 0.15),
    "noise": (-2.8, 0.5),
    "coarse_noise": (-3.9, 0.4),
    "noise_across_slices": (0.0, 0.4),
    "noise_along_rows": (0.0, 0.4),
}
TEXTURE = slice(list(MEASURES).index("sharpness"), None)  # the MEASURES that a tone curve is not for
# Where the tissues are known, these take the place of the others. Each has its typical difference between scanners.
LEVELS = {"grey_depth": 0.2, "fluid_level": 0.2}
FEATURES = [*LEVELS, *list(MEASURES)[TEXTURE]]
# What each measure and level is called in a message.
IN_WORDS = {
    "contrast": "contrast of grey and white matter",
    "white_level": "level of deep white matter",
    "grey": "level of grey matter",
    "midtone": "level of tissue borders",
    "fluid": "contrast of fluid",
    "grey_depth": "contrast of grey and white matter",
    "fluid_level": "level of fluid",
    "sharpness": "sharpness",
    "coarse_sharpness": "sharpness",
    "sharpness_across_slices": "sharpness across slices",
    "sharpness_along_rows": "sharpness in one direction",
    "noise": "noise in white matter",
    "coarse_noise": "noise in white matter",
    "noise_across_slices": "noise across slices",
    "noise_along_rows": "noise in one direction",
}
_CENTRES, _SCALES = np.array(list(MEASURES.values()), np.float32).T
_SLICES_MEASURED = 48
_FAR_FLUID = 0.3  # of white matter; its noise does not reach this far from it


def measure_stack(stack: Stack, contrast: Contrast, slices: int = _SLICES_MEASURED) -> np.ndarray:
    centres = stack.spread(slices)
    slabs = stack.slabs(centres, 3).astype(np.float32, copy=False)
    core = stack.core[centres].astype(np.float32)
    return measure(slabs[None], core[None], contrast)[0]


def in_units(appearance: np.ndarray) -> dict[str, float]:
    """The measures by name, as plain ratios; `contrast` is the step from white to grey matter, with white at 1."""
    values = dict(zip(MEASURES, appearance * _SCALES + _CENTRES, strict=True))
    return {name: float(value if name == "white_level" else np.exp(value)) for name, value in values.items()}


def contrast_by_intensity(stack: Stack) -> Contrast:
    """T1w or T2w, by the side of white matter on which most of the brain lies. Intensity tells no others apart."""
    centres = stack.spread(_SLICES_MEASURED)
    values = stack.voxels[centres][stack.core[centres]]
    return T2W if len(values) and np.mean(values > 1.1) > np.mean(values < 0.9) else T1W


def measure(slabs: Any, core: Any, contrast: Contrast, ops: Any = np) -> Any:
    """Standardised MEASURES per scan, from slabs (scan, crop, row, column, depth) and their brain masks."""
    middle = slabs.shape[-1] // 2
    # From here on, 0 is white matter and larger is towards grey matter.
    below, here, above = (contrast.grey_side * (slabs[..., middle + offset] - 1) for offset in (-1, 0, 1))
    calm = _blur(0.25 * below + 0.5 * here + 0.25 * above, 0.7, ops)
    rows, columns, curve_rows, curve_columns = _differences(here)
    calm_rows, calm_columns, calm_curve_rows, calm_curve_columns = _differences(calm)
    below, here, above, calm, core = (a[..., 1:-1, 1:-1] for a in (below, here, above, calm, core))
    across, curve_across = 0.5 * (above - below), above + below - 2 * here

    def mean(weights: Any, values: Any, fallback: float) -> Any:
        total = ops.sum(weights * values, axis=(1, 2, 3), keepdims=True) + fallback
        return total / (ops.sum(weights, axis=(1, 2, 3), keepdims=True) + 1)

    def step(x: Any) -> Any:
        return 0.5 + 0.5 * ops.tanh(x)

    # Fluid that lies on the far side from grey matter, as in FLAIR, would pass for white matter.
    not_fluid = 1 if contrast.fluid_side == contrast.grey_side else step(10 * (calm + _FAR_FLUID))
    core = core * not_fluid

    # Grey matter is what lies just outside white matter, and white matter ends halfway to grey.
    grey_step: Any = 0.27
    for _ in range(3):
        depth = calm / grey_step
        white = not_fluid * step(6 * (0.5 - depth))
        near = _blur(white, 2.0, ops)
        grey = core * (1 - white) * step(3 * (1.7 - depth))
        grey_step = ops.maximum(mean(grey * near * (1 - near) ** 3, calm, 0.27), 0.03)

    depth = calm / grey_step
    deep = core * step(25 * (near - 0.9))
    # Ventricles, cavities and wide sulci are the person's, so their walls are left out.
    surroundings = _blur(calm, 3.0, ops)
    border = core * near * (1 - near) * ops.exp(-16 * (depth - 0.5) ** 2) * step(8 * (0.95 - surroundings / grey_step))
    calm_slope = ops.sqrt(calm_rows**2 + calm_columns**2 + 1e-6)
    edges = core * calm_slope * step(12 * (0.55 - surroundings))

    def level(weights: Any) -> Any:
        return ops.log(ops.maximum(mean(weights, calm, 0.3), 0.02))

    def size(weights: Any, squares: Any) -> Any:
        """The log of a typical magnitude; averaging square roots keeps a few strong edges from deciding it."""
        return 2 * ops.log(mean(weights, ops.sqrt(ops.sqrt(squares + 1e-7)), 0.2))

    def anisotropy(weights: Any, along_rows: Any, along_columns: Any, through: Any) -> list[Any]:
        a, b, c = (mean(weights, ops.abs(x), 1e-4) for x in (along_rows, along_columns, through))
        ratio = 2 * c / (a + b)
        # Thick slices have no neighbours and a ratio of zero; they count as neutral.
        return [step(25 * (ratio - 0.2)) * ops.log(ratio + 0.01), ops.log(a / b)]

    measures = [
        ops.log(grey_step),
        mean(deep, calm, 0.0),
        level(grey) - ops.log(grey_step),
        level(edges) - ops.log(grey_step),
        level(edges * (1 - white) * depth**2) - level(edges),
        size(border, rows**2 + columns**2 + across**2) - ops.log(grey_step),
        size(border, calm_slope**2) - ops.log(grey_step),
        *anisotropy(border, rows, columns, across),
        size(deep, (curve_rows + curve_columns + curve_across) ** 2),
        size(deep, (calm_curve_rows + calm_curve_columns) ** 2),
        *anisotropy(deep, curve_rows, curve_columns, curve_across),
    ]
    return (ops.concatenate(measures, axis=-1)[:, 0, 0] - _CENTRES) / _SCALES


def _blur(images: Any, sigma: float, ops: Any) -> Any:
    rows, columns = (blur_matrix(n, sigma) for n in images.shape[-2:])
    return ops.matmul(rows, ops.matmul(images, columns.T))


def _differences(images: Any) -> tuple[Any, Any, Any, Any]:
    """First and second differences along rows and columns, without the outermost pixels."""
    up, down, left, right = images[..., 2:, 1:-1], images[..., :-2, 1:-1], images[..., 1:-1, 2:], images[..., 1:-1, :-2]
    twice = 2 * images[..., 1:-1, 1:-1]
    return 0.5 * (up - down), 0.5 * (left - right), up + down - twice, left + right - twice
