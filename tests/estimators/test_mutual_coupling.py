"""One phase's wiring is judged while clouds move another, which it is coupled to."""

import numpy as np
import pytest

from dlmp.estimators.phasing import each_phase
from dlmp.estimators.window import Window
from dlmp.estimators.wiring import verdicts

ROWS = 720


def feeder(sign):
    """Most of the solar is on phase a, and its current raises the voltage of phase b."""
    random, source = np.random.default_rng(0), np.exp(-2j * np.pi / 3 * np.arange(3))
    load = 0.3 + np.outer(random.standard_normal(ROWS), [0.02, 0.004, 0.004])
    load += 0.001 * random.standard_normal((ROWS, 3))
    current = (load * (1 + 0.3j) / source).conj()
    impedance = np.full((3, 3), 0.02 + 0.05j) + (0.03 + 0.05j) * np.eye(3)
    voltage = np.hstack([np.tile(source, (ROWS, 1)), source - current @ impedance])
    voltage += 1e-5 * random.standard_normal(voltage.shape)
    own = 1e-4 * random.standard_normal((ROWS, 3)) + 0j
    currents, none = np.hstack([current * [1, sign, 1], own]), np.zeros((ROWS, 0), complex)
    buses, time_ns = ("head",) * 3 + ("far",) * 3, np.arange(ROWS) * 5 * 10**9
    return Window(buses, (), (), time_ns, voltage, currents, none, none, tuple("abcabc"))


@pytest.mark.parametrize(("sign", "blamed"), [(1, {}), (-1, {"head": -1})])
def test_the_substation_is_blamed_only_if_its_current_is_reversed(sign, blamed):
    rows = feeder(sign)
    phase_b = each_phase(rows)[1]
    assert verdicts(phase_b, {}, (), 1000, rows.injection[:, [0, 2]]) == blamed
    # Judged alone, the phase shows the very opposite.
    assert verdicts(phase_b, {}, (), 1000) != blamed
