"""Where the package keeps the ICBM152 template, a stripped average brain at 1 mm."""

from pathlib import Path

TEMPLATE = Path(__file__).parents[1] / "data" / "icbm152_t1.nii.gz"
