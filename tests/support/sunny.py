"""A small feeder with solar, a rated battery and a load that bids, behind rated lines."""

from dataclasses import replace
from itertools import starmap

from dlmp.config.market import LineTable
from dlmp.grid.participants import BidStep, FlexibleLoad, Generator, Storage
from dlmp.simulators.feeder import Bus, Feeder, Line
from dlmp.simulators.scenario import Scenario, market_config
from tests.support.scenarios import with_table

SOLAR = Generator(
    id="sun",
    bus="4",
    p_max_mw=2.4,
    available_mw=0,
    q_min_mvar=-1,
    q_max_mvar=1,
    s_max_mva=1.7,
)
BATTERY = Storage(
    id="battery",
    bus="5",
    charge_max_mw=0.2,
    discharge_max_mw=0.2,
    energy_max_mwh=0.4,
    energy_initial_mwh=0.2,
    discharge_cost=0.2,
    q_min_mvar=-0.2,
    q_max_mvar=0.2,
    s_max_mva=0.2,
)
MILL = FlexibleLoad(
    id="mill",
    bus="6",
    p_max_mw=0.6,
    desired_mw=0.5,
    desired_mvar=0.15,
    bid_price=80,
    bid_steps=(BidStep(0.1, 45), BidStep(0.35, 15)),
)


def sunny(units=(SOLAR, BATTERY, MILL), export_mva=0.9, import_mva=0.75, **head):
    """Line 23 carries the solar out, and line 56 feeds the load that bids."""
    buses = list("123456")
    feeder = Feeder(
        buses=(Bus("1", 12.0), *(Bus(b, 12.0, (0.1 + 0.04j) * int(b)) for b in buses[1:])),
        lines=tuple(Line(a + b, a, b, 1 + 0.8j) for a, b in zip("12325", buses[1:], strict=True)),
    )
    lines = [
        LineTable(id="23", device="line23", from_bus="2", s_max_mva=export_mva),
        LineTable(id="56", device="line56", from_bus="5", s_max_mva=import_mva),
    ]
    config = market_config("sunny", feeder, buses, units, lines, (0.9, 1.1))
    scenario = with_table(Scenario(feeder=feeder, config=config), "market", horizon_periods=3)
    return with_table(scenario, "substation", **head)


def with_inverters(scenario):
    """Any scenario, with solar in place of every other generator, and every rating in MVA."""
    config = scenario.config

    def rated(k, unit):
        if k % 2 or unit.id.startswith("relief"):
            return replace(unit, s_max_mva=unit.p_max_mw)
        size = 1.5 * unit.p_max_mw
        own = {"cost_linear": 0, "cost_quadratic": 0, "available_mw": 0}
        return replace(unit, p_max_mw=size, s_max_mva=0.8 * size, **own)

    def battery(unit):
        mw = unit.discharge_max_mw
        return replace(unit, q_min_mvar=-mw / 2, q_max_mvar=mw / 2, s_max_mva=mw)

    def bidding(k, unit):
        steps = (BidStep(unit.desired_mw / 2, 26),)
        return unit if k % 2 else replace(unit, bid_price=70, bid_steps=steps, deadline=None)

    def line(table):
        if table.p_max_mw is None:
            return table
        return table.model_copy(update={"s_max_mva": 1.3 * table.p_max_mw})

    tables = {
        "generator": tuple(starmap(rated, enumerate(config.generator))),
        "storage": tuple(map(battery, config.storage)),
        "flexible_load": tuple(starmap(bidding, enumerate(config.flexible_load))),
        "line": tuple(map(line, config.line)),
    }
    return replace(scenario, config=config.model_copy(update=tables))
