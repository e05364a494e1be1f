"""A small feeder with solar, a rated battery and a load that bids, behind rated lines."""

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
