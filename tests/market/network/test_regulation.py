"""Generators that keep their setpoints, against PYPOWER's power flow."""

import numpy as np
import pytest

import dlmp
from tests.support.matpower import published, their_flow, write_case

pytestmark = pytest.mark.filterwarnings("ignore:::pypower")
MARKET = '[network]\nfile = "c.m"\ngenerators = false\n'


def cleared(case, folder, more="[substation]\nprice = 20\n"):
    write_case(case, folder / "c.m")
    (folder / "m.toml").write_text(MARKET + more)
    return dlmp.clear(folder / "m.toml")


def voltages(clearing):
    return clearing.limit_table().query("kind == 'voltage'").value


def nine():
    case = published("case9")
    case["gen"][:, 5] = 1.04, 1.025, 1.01
    return case


@pytest.mark.parametrize("more", ["", "[substation]\nprice = 20\n"])
def test_voltages_are_the_power_flows(more, tmp_path):
    clearing = cleared(nine(), tmp_path, more)
    np.testing.assert_allclose(voltages(clearing), their_flow(nine())["bus"][1:, 7], atol=2e-6)
    assert not clearing.flags


def test_prices_are_the_slacks_answer_to_more_load_with_the_voltages_held(tmp_path):
    prices, case = cleared(nine(), tmp_path).prices, nine()
    for column, price in ((2, prices.price_p), (3, prices.price_q)):
        case["bus"][4, column] += 0.01
        more = their_flow(case)["gen"][0, 1]
        case["bus"][4, column] -= 0.01
        rise = (more - their_flow(case)["gen"][0, 1]) / 0.01
        assert price[0, 4] == pytest.approx(20 * rise, abs=1e-3)
    assert prices.price_q[0, 1:3] == pytest.approx(0, abs=1e-5)


def test_a_generator_at_its_reactive_limit_lets_go_and_says_so(tmp_path):
    case = nine()
    case["gen"][1, 3] = their_flow(case)["gen"][1, 2] - 5
    clearing = cleared(case, tmp_path)
    case["bus"][1, 1], case["gen"][1, 2] = 1, case["gen"][1, 3]
    np.testing.assert_allclose(voltages(clearing), their_flow(case)["bus"][1:, 7], atol=2e-6)
    assert clearing.reason().startswith("the voltage setpoint of bus 2 gives way")
