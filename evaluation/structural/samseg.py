"""One scan's volumes by FreeSurfer's SAMSEG, and its cortical thickness by CAT's code. Neither is a dependency."""

import re
import subprocess
from pathlib import Path

import nibabel as nib
import numpy as np
from nibabel.processing import resample_to_output
from scipy import ndimage

from murd.metrics.tissue import TISSUES

# Their names in samseg.stats, after "Left-" or "Right-".
STRUCTURES = {
    "Cortex": "Cerebral-Cortex",
    "White matter": "Cerebral-White-Matter",
    "Hippocampus": "Hippocampus",
    "Thalamus": "Thalamus",
    "Ventricles": "Lateral-Ventricle|Inf-Lat-Vent",
}
THICKNESS = "Thickness"
# FreeSurfer's labels.
_CORTEX = (3, 42)
_WHITE_MATTER = (2, 41)
_FLUID = (24, 4, 43, 5, 44)
# What lies beneath the cortex counts as white matter for its thickness: nuclei, ventricles, plexus and lesions.
_BENEATH_CORTEX = (4, 43, 10, 49, 11, 50, 12, 51, 13, 52, 26, 58, 28, 60, 31, 63, 77)
_AMAP_LEVELS = (1, 1.5, 2, 2.5, 3)  # of its five classes, from fluid to white matter
_NEAR_CORTEX = 2  # voxels; this far from SAMSEG's cortex, CAT may move the borders


def measure(scan: Path, folder: Path, program: Path) -> dict[str, float]:
    """The STRUCTURES in ml, and the THICKNESS in mm. SAMSEG runs with its defaults, unless `folder` has its result."""
    if not (folder / "samseg.stats").exists():
        subprocess.run([program, "-i", scan, "-o", folder, "--threads", "1"], check=True, stdout=subprocess.DEVNULL)
    stats = (folder / "samseg.stats").read_text()
    volumes = {name: _millilitres(stats, pattern) for name, pattern in STRUCTURES.items()}
    labels, corrected = (nib.MGHImage.from_filename(folder / name) for name in ("seg.mgz", "mode01_bias_corrected.mgz"))
    at_1_mm = (resample_to_output(image, 1, order=order).get_fdata() for image, order in ((corrected, 3), (labels, 0)))
    return volumes | {THICKNESS: _thickness(*at_1_mm)}


def _millilitres(stats: str, names: str) -> float:
    return sum(map(float, re.findall(rf"(?:Left|Right)-(?:{names}), ([\d.]+)", stats))) / 1000


def _thickness(brain: np.ndarray, labels: np.ndarray) -> float:
    """The mean projection-based thickness, from AMAP's partial volumes. From k-means, AMAP would be unstable."""
    import cat_surf

    cortex = np.isin(labels, _CORTEX)
    start = np.zeros(labels.shape, np.uint8)
    start[np.isin(labels, _FLUID)] = TISSUES["csf"]
    start[cortex] = TISSUES["gm"]
    start[np.isin(labels, _WHITE_MATTER)] = TISSUES["wm"]
    shares = cat_surf.vol_amap((brain * (start > 0)).astype(np.float32), start)[0].astype(np.float32)
    mixed = shares @ np.array(_AMAP_LEVELS) / np.maximum(shares.sum(-1), 1)
    tissues = np.where(ndimage.binary_dilation(cortex, iterations=_NEAR_CORTEX), mixed, start)
    tissues[np.isin(labels, _BENEATH_CORTEX)] = TISSUES["wm"]
    thickness = cat_surf.vol_thickness_pbt(np.maximum(tissues, TISSUES["csf"]).astype(np.float32))[0]
    return float(thickness[cortex & (thickness > 0)].mean())
