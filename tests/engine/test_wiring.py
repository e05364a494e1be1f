"""Who is blamed for currents that do not add up, and who is cleared."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from benchmarks.alarms import feeder, run
from dlmp.common.times import duration_ns
from dlmp.config import Config
from dlmp.engine.findings import Findings
from dlmp.engine.monitor import NetworkMonitor
from dlmp.estimators.wiring import flips
from dlmp.simulators.study import study33
from tests.support.scenarios import samples

PERIOD_NS = duration_ns(timedelta(minutes=15))
# Each unit takes over what the other gives up.
SWAPS = {
    minute: {"der18": 0.2 + 0.3 * (k % 2), "der25": 0.7 - 0.6 * (k % 2)}
    for k, minute in enumerate((0, 16, 31, 46))
}


def judged(config, window, findings=None):
    """The faults at the end of each period."""
    monitor, found, faults = NetworkMonitor(config, lambda event: None), findings or Findings(), []
    for period in np.unique(window.time_ns // PERIOD_NS).tolist():
        monitor.samples.add(window.rows(window.time_ns // PERIOD_NS == period))
        found = monitor.check_wiring(found, (period + 1) * PERIOD_NS)
        faults.append(monitor.faults(found))
    return faults


def scaled(window, bus, factor, minutes=(0, 60)):
    current = window.current.copy()
    current[12 * minutes[0] : 12 * minutes[1], window.buses.index(bus)] *= factor
    return replace(window, current=current)


@pytest.fixture(scope="module", params=[False, True], ids=["full", "partial"])
def swapping(request):
    scenario = study33(partial=request.param, switching=False)
    return scenario.config, samples(scenario, 60, SWAPS)


@pytest.mark.parametrize("minutes", [(20, 50), (0, 35), (10, 60)])
def test_only_a_miswired_device_is_blamed_while_another_is_silent(swapping, minutes):
    config, window = swapping
    window = scaled(window, "25", np.nan, minutes)
    assert judged(config, window) == [{}] * 4
    assert list(judged(config, scaled(window, "18", -1))[-1]) == ["pmu18"]


def test_later_samples_clear_a_device_that_was_turned(swapping):
    config, window = swapping
    faults = judged(config, scaled(window, "18", np.exp(2.1j), (0, 25)))
    assert (list(faults[1]), faults[-1]) == (["pmu18"], {})


def test_a_wrong_ratio_is_not_cleared_by_a_calm_spell(swapping):
    config, window = swapping
    calm = window.rows(slice(12 * 47, None))
    found = Findings(miswired={"18": 2 + 0j})
    assert list(judged(config, scaled(calm, "18", 2), found)[-1]) == ["pmu18"]


def test_a_unit_that_turns_round_as_a_silent_one_steps_is_not_reversed():
    window = scaled(samples(study33(), 5), "19", np.nan)
    turned = scaled(window, "18", -1, (3, 5))
    assert flips(turned) == [(36, 17)]
    voltage = turned.voltage.copy()
    voltage[36:, 17] += 0.01
    assert not flips(replace(turned, voltage=voltage))


def line_as_bus(config):
    (line,) = config.line
    bus = {"id": line.id, "device": line.device, "nominal_kv": config.line_kv(line)}
    tables = config.model_dump(exclude_defaults=True)
    return Config.model_validate(tables | {"bus": [*tables["bus"], bus], "line": []})


@pytest.mark.parametrize("sign", [1, -1])
def test_a_lines_meter_taken_for_a_bus_is_named_and_no_other(swapping, sign):
    config, window = swapping
    window = replace(
        window,
        buses=(*window.buses, *window.lines),
        voltage=np.hstack([window.voltage, window.line_voltage]),
        current=np.hstack([window.current, sign * window.line_current]),
    )
    window = window.columns(np.ones(len(window.buses), bool), np.zeros(1, bool))
    faults = judged(line_as_bus(config), window)
    assert set().union(*faults) == {"line6-7"}
    assert "[[line]] in place of its [[bus]]" in faults[-1]["line6-7"]


@pytest.mark.parametrize(("seed", "gain"), [(2010, -1), (2012, 2)])
def test_of_units_that_step_together_the_one_that_explains_the_sum_is_blamed(seed, gain):
    scenario = feeder(seed, "precise")
    bus, config = scenario.config.generator[0].bus, scenario.config
    faults = judged(config, scaled(run(scenario, 4), bus, gain))
    assert list(faults[-1]) == [f"pmu{bus}"]
