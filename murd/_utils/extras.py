"""Packages that only an extra installs."""

import sys
import warnings
from importlib import import_module
from types import ModuleType

from murd._utils.quiet import mend_log_handlers, silence
from murd.errors import MurdError

_STUDY_PACKAGES = ("cloudpickle", "dask", "distributed", "jinja2", "openpyxl", "pathspec", "psutil")
_SMALLEST_EXTRA = dict.fromkeys(_STUDY_PACKAGES, "study") | {"dcm2niix": "dicom"}


def import_extra(name: str) -> ModuleType:
    if sys.modules.get(name) is not None:
        return import_module(name)
    try:
        with silence(), warnings.catch_warnings():
            # In a notebook, tqdm would ask for ipywidgets whenever a program's threads keep `silence` from acting.
            warnings.filterwarnings("ignore", "IProgress not found")
            module = import_module(name)
    except ImportError as error:
        extra = _SMALLEST_EXTRA.get(name.partition(".")[0], "all")
        advice = f'Install murd again with the extra {extra}. In a clone, run: pip install ".[{extra}]"'
        raise MurdError(f"This needs the package {name}. {advice}") from error
    mend_log_handlers()
    return module
