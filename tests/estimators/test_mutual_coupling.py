"""One phase's wiring is judged while clouds move another, which it is coupled to."""

import numpy as np
import pytest

from dlmp.estimators.phasing import each_phase
from dlmp.estimators.window import Window
from dlmp.estimators.wiring import verdicts

ROWS = 720


def feeder(sign, solar):
    """`solar` is on phase a, and its current raises the voltage of phase b."""
    random, source = np.random.default_rng(0), np.exp(-2j * np.pi / 3 * np.arange(3))
    load = 0.3 + np.outer(random.standard_normal(ROWS), [solar, 0.004, 0.004])
    load += 0.001 * random.standard_normal((ROWS, 3))
    current = (load * (1 + 0.3j) / source).conj()
    impedance = np.full((3, 3), 0.02 + 0.05j) + (0.03 + 0.05j) * np.eye(3)
    voltage = np.hstack([np.tile(source, (ROWS, 1)), source - current @ impedance])
    voltage += 1e-5 * random.standard_normal(voltage.shape)
    own = 1e-4 * random.standard_normal((ROWS, 3)) + 0j
    currents, none = np.hstack([current * [1, sign, 1], own]), np.zeros((ROWS, 0), complex)
    buses, time_ns = ("head",) * 3 + ("far",) * 3, np.arange(ROWS) * 5 * 10**9
    return Window(buses, (), (), time_ns, voltage, currents, none, none, tuple("abcabc"))


def judged(rows):
    return verdicts(each_phase(rows)[1], {}, (), 1000, rows.injection[:, [0, 2]])


def test_a_sound_substation_is_not_blamed_where_another_phase_outweighs_its_own():
    rows = feeder(1, 0.02)
    assert verdicts(each_phase(rows)[1], {}, (), 1000) == {"head": -1}
    assert not judged(rows)


@pytest.mark.parametrize(("sign", "blamed"), [(1, {}), (-1, {"head": -1})])
def test_a_current_reversed_on_one_phase_of_the_substation_is_found(sign, blamed):
    assert judged(feeder(sign, 0.004)) == blamed
