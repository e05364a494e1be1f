import numpy as np
import pytest

from dlmp.common.errors import InputError
from dlmp.files.networks.read import read_network
from dlmp.grid.power_flow import power_flow
from dlmp.simulators.choices import chosen_scenario
from dlmp.simulators.imported import imported_feeder
from dlmp.simulators.powerflow import PowerFlow
from tests.support.matpower import published, write_case


def voltages(feeder):
    return PowerFlow(feeder).solve(-np.array([[bus.load_mva for bus in feeder.buses]])).voltage[0]


def test_the_feeder_has_the_networks_voltages(tmp_path):
    """With taps, a phase shift, a conductance, an open line and a second slack bus."""
    case = published("case14")
    case["branch"][7, 9], case["branch"][5, 10], case["bus"][8, 4], case["bus"][1, 1] = 4, 0, 3, 3
    network = read_network(write_case(case, tmp_path / "c.m"))
    expected = power_flow(network).voltage_pu
    np.testing.assert_allclose(voltages(imported_feeder(network)), expected, atol=1e-4)


def test_the_market_names_the_file_for_the_known_models(tmp_path):
    path = write_case(published("case30"), tmp_path / "c.m")
    config = chosen_scenario(network=path, metered=12).config
    assert (config.network.file, len(config.bus)) == (path.resolve(), 12)
    assert config.participants


def test_a_network_that_needs_voltage_control_is_given_sources(tmp_path):
    path = write_case(published("case118"), tmp_path / "c.m")
    scenario = chosen_scenario(network=path)
    expected = abs(power_flow(read_network(path)).voltage_pu)
    np.testing.assert_allclose(abs(voltages(scenario.feeder)), expected, atol=1e-6)
    assert scenario.config.network is None


def test_the_options_of_a_random_feeder_are_refused(tmp_path):
    with pytest.raises(InputError, match="do not go with --network"):
        chosen_scenario(network=tmp_path / "c.m", buses=10)
