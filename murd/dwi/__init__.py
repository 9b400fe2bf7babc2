"""Harmonizing diffusion MRI: the raw signal, or FA and MD maps. It needs the `all` extra.

Example:
    >>> harmonizer = murd.dwi.fit("dwi.csv", method="mica", source="a", target="b")
    >>> harmonizer.apply("a2.nii").save("out.nii.gz")
"""

from murd.dwi.fitting import fit
from murd.dwi.harmonizer import Harmonizer, load
from murd.dwi.result import Result
from murd.dwi.scoring.run import evaluate

__all__ = ["Harmonizer", "Result", "evaluate", "fit", "load"]
