"""Which architecture to train, where the user has not said."""

from collections.abc import Sequence

from murd._utils.defaults import DEFAULT_CONFIG
from murd.errors import UnusableScan, collect_warnings
from murd.imaging.contrasts import KNOWN_CONTRASTS
from murd.inference.inspection.scan import Examination
from murd.learning.structural.cohort import TrainingScan
from murd.learning.structural.config import Config, default_config

_FOR_PEOPLE = "spectral"
_SCANS_TRIED = 5  # most of them decide, so that one odd scan does not


def likely_configs(entries: Sequence[TrainingScan]) -> dict[Config, str]:
    """Each with its reason. A new run takes the first; a run that is resumed may have begun with a later one."""
    for_people, for_anything = default_config(_FOR_PEOPLE), default_config(str(DEFAULT_CONFIG))
    tried = entries[:: len(entries) // _SCANS_TRIED + 1]
    known = sum(_shows_known_contrast(entry, for_people.blueprint().tissue_model) for entry in tried)
    resumed = "this run began with it"
    if 2 * known > len(tried):
        return {for_people: "the scans show human brains in a known contrast", for_anything: resumed}
    return {for_anything: "the scans show no human brains in a known contrast", for_people: resumed}


def _shows_known_contrast(entry: TrainingScan, tissue_model: str) -> bool:
    try:
        with collect_warnings():  # they are given when the scan is prepared
            anatomy = Examination(entry.image, entry.mask).anatomy(tissue_model)
    except UnusableScan:
        return False
    return anatomy is not None and anatomy.contrast in KNOWN_CONTRASTS
