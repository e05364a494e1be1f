"""Smart meters' readings, added up over their phases."""

import numpy as np

from dlmp.estimators.readings import MeterLog, Reading
from dlmp.grid.nodes import Node


def test_some_of_a_participants_phases_are_not_its_total():
    log = MeterLog()
    for name, phase in (("whole", "a"), ("whole", "c"), ("part", "a"), ("part", "b")):
        log.add(Node(name, phase), Reading(0, 10, 2 + 1j, np.nan))
    ((whole, part),) = log.power({"whole": "ac", "part": "abc"}, np.array([5]), 10)
    assert whole == 4 + 2j
    assert np.isnan(part)
