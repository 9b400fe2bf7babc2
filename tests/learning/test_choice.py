import phantoms
import pytest

from murd.learning.structural.choice import likely_configs
from murd.learning.structural.cohort import TrainingScan


@pytest.mark.parametrize(
    ("makers", "order"),
    [
        ([phantoms.head], ["spectral", "compact"]),
        ([phantoms.brain, phantoms.head, phantoms.soft_brain], ["compact", "spectral"]),
    ],
)
def test_people_get_spectral_and_other_scans_compact_unless_a_run_began_otherwise(makers, order):
    found = likely_configs([TrainingScan(make(), "site") for make in makers])
    assert [config.architecture for config in found] == order
