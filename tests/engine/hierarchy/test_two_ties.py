"""The example's town and campus as running markets, on their known networks and their meters."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from datetime import timedelta
from pathlib import Path

import numpy as np
import pandas as pd

from dlmp.config import Config
from dlmp.daemon.exchange import Exchange
from dlmp.daemon.store import codec
from dlmp.engine.assessment import reproduce
from dlmp.engine.hierarchy.study import Hierarchy
from dlmp.engine.replay import Replay
from dlmp.engine.stages import Driver
from dlmp.engine.study import Study
from dlmp.grid.participants import Generator
from dlmp.grid.power_flow import power_flow
from dlmp.market.hierarchy.central import Central
from tests.support.hierarchies import START

EXAMPLE = Path(__file__).parents[3] / "examples" / "hierarchy"
PERIOD = timedelta(minutes=2)


def town_and_campus():
    top = Study.load(EXAMPLE / "town.toml")
    tables = {"substation": top.config.substation.model_copy(update={"price": 40})}
    config = top.config.model_copy(update=tables | {"child": top.config.child[:1]})
    for operator in Hierarchy.of(replace(top, config=config)).operators:
        units = tuple(u for u in operator.case.participants[0] if isinstance(u, Generator))
        yield replace(operator, case=replace(operator.case, participants=(units,)))


def voltages(central):
    """Phasors of the whole network, by bus, as its loads wander."""
    rng, network = np.random.default_rng(0), central.model.network
    for _ in range(24):
        loads = central.case.load[0] * rng.normal(1, 0.005, len(network.buses))
        buses = tuple(replace(b, load=x) for b, x in zip(network.buses, loads, strict=True))
        flow = power_flow(replace(network, buses=buses))
        yield dict(zip(flow.buses, flow.voltage_pu * np.exp(1j * rng.normal()), strict=True))


def market(folder, operator, central, samples):
    name, network, rows = operator.name, operator.model.network, []
    for step, whole in enumerate(samples):
        voltage = {bus: whole[central.bus(name, bus)] for bus in network.index}
        current = dict.fromkeys(voltage, 0j)
        for line in network.branches:
            flow = (voltage[line.from_bus] - voltage[line.to_bus]) / line.impedance
            current[line.from_bus] += flow
            current[line.to_bus] -= flow
        for bus in network.buses:
            base = 1e3 * bus.nominal_kv / 3**0.5
            v, i = voltage[bus.id] * base, current[bus.id] * 1e6 / 3 / base
            time = (START + timedelta(seconds=5 * step)).isoformat()
            rows.append((time, bus.id, abs(v), np.angle(v, True), abs(i), np.angle(i, True)))
    recording, forecast = folder / f"{name}.csv", folder / f"{name}-forecast.csv"
    columns = ["time", "device", "v_mag", "v_ang", "i_mag", "i_ang"]
    pd.DataFrame(rows, columns=columns).to_csv(recording, index=False)
    loads = [
        ((START + PERIOD).isoformat(), b.id, b.load.real, b.load.imag)
        for b in network.buses
        if b.load
    ]
    pd.DataFrame(loads, columns=["time", "name", "p_mw", "q_mvar"]).to_csv(forecast, index=False)
    tables = {"name": name, "model": "ac", "period_minutes": 2, "horizon_periods": 1}
    config = Config(
        market=tables | {"forecast_file": forecast},
        substation={"bus": network.buses[0].id, "price": 40},
        network={"file": EXAMPLE / f"{name}.toml"},
        bus=[{"id": b.id, "device": b.id, "nominal_kv": b.nominal_kv} for b in network.buses],
        generator=operator.case.participants[0],
        parent=operator.parent and {"name": operator.parent},
        child=[{"name": child, "buses": buses} for child, buses in operator.children.items()],
        hierarchy={"wait_seconds": 60},
    )
    replay, exchange = Replay(config, [recording]), Exchange(config, wall=False)
    return config, replay, exchange


def test_running_markets_with_two_ties_reach_the_central_prices(tmp_path):
    operators = list(town_and_campus())
    central = Central(operators)
    samples = list(voltages(central))
    configs, replays, exchanges = zip(
        *(market(tmp_path, o, central, samples) for o in operators), strict=True
    )
    for sender, receiver in (exchanges, exchanges[::-1]):

        def deliver(sender=sender, receiver=receiver):
            while sender.outbox:
                receiver.put(*sender.outbox.popleft(), False)

        sender.wake = deliver
    runs = [
        r.results(driver=Driver(exchange=e.clearing))
        for r, e in zip(replays, exchanges, strict=True)
    ]
    with ThreadPoolExecutor(2) as pool:
        results = list(pool.map(list, runs))
    for operator, config, (result,) in zip(operators, configs, results, strict=True):
        prices = result.clearing.prices
        assert result.clearing.reason() == "" and prices.buses == operator.case.buses
        assert (
            abs(prices.price_p + 1j * prices.price_q - central.prices(operator.name)).max() < 0.005
        )
        again = reproduce(config, *codec.decode(codec.encode((result.case, result.assessment))))
        assert np.array_equal(again.prices.price_p, prices.price_p)
    assert prices.congestion.max() > 20
