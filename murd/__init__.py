"""MURD makes brain MRI from different scanners comparable.

It splits a scan into anatomy and a scanner's style, which is its contrast, sharpness and noise. It then redraws the
same anatomy in another style.

Example:
    >>> import murd
    >>> image = murd.load("t1w").harmonize("scan.nii.gz", to="siemens-3t")
    >>> image.to_filename("out.nii.gz")
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from murd._utils.version import __version__ as __version__
from murd.errors import MurdError, MurdWarning

if TYPE_CHECKING:
    from murd.catalogue import list_models, pull
    from murd.classical.combat.fit import CombatFit
    from murd.classical.combat.tables import combat
    from murd.classical.combat.transformer import CombatTransformer
    from murd.harmonizer import Harmonizer, load, train
    from murd.inspection import Inspection, inspect
    from murd.plotting import plot
    from murd.scoring.run import evaluate
    from murd.study.run import harmonize_study
    from murd.study.study_fit import StudyFit
    from murd.style import Style, blend, interpolate

__all__ = [
    "CombatFit",
    "CombatTransformer",
    "Harmonizer",
    "Inspection",
    "MurdError",
    "MurdWarning",
    "StudyFit",
    "Style",
    "blend",
    "combat",
    "evaluate",
    "harmonize_study",
    "inspect",
    "interpolate",
    "list_models",
    "load",
    "plot",
    "pull",
    "train",
]

# Imported on first use, so that `import murd` and `murd --help` are instant.
_HOMES = {
    "Harmonizer": "harmonizer",
    "load": "harmonizer",
    "list_models": "catalogue",
    "pull": "catalogue",
    "Inspection": "inspection",
    "inspect": "inspection",
    "plot": "plotting",
    "Style": "style",
    "blend": "style",
    "interpolate": "style",
    "train": "harmonizer",
    "harmonize_study": "study.run",
    "StudyFit": "study.study_fit",
    "combat": "classical.combat.tables",
    "CombatFit": "classical.combat.fit",
    "CombatTransformer": "classical.combat.transformer",
    "evaluate": "scoring.run",
}


def __getattr__(name: str) -> Any:
    if name in ("classical", "dwi", "metrics"):
        return import_module(f"murd.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'murd' has no attribute {name!r}")
    return getattr(import_module(f"murd.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
