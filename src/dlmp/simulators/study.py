"""The 33-bus study of the measurement-based method.

The network is from M. E. Baran and F. F. Wu, "Network reconfiguration in distribution systems for
loss reduction and load balancing", IEEE Transactions on Power Delivery 4(2), 1989. Participants,
limits and metering follow the paper that docs/simulator.md credits. The daily profiles and the
lines that switch are our own choice.
"""

from datetime import datetime, timedelta

from dlmp.config.market import LineTable
from dlmp.grid.participants import FlexibleLoad, Generator, Participant, Storage
from dlmp.simulators.feeder import Bus, Event, Feeder, Line
from dlmp.simulators.scenario import DAILY_LOAD, START, Scenario, market_config

_KV = 12.66
# Each bus, the bus that feeds it, that line's ohms, and the bus's load in kVA.
_BUSES = (
    (2, 1, 0.0922 + 0.047j, 100 + 60j),
    (3, 2, 0.493 + 0.2511j, 90 + 40j),
    (4, 3, 0.366 + 0.1864j, 120 + 80j),
    (5, 4, 0.3811 + 0.1941j, 60 + 30j),
    (6, 5, 0.819 + 0.707j, 60 + 20j),
    (7, 6, 0.1872 + 0.6188j, 200 + 100j),
    (8, 7, 0.7114 + 0.2351j, 200 + 100j),
    (9, 8, 1.03 + 0.74j, 60 + 20j),
    (10, 9, 1.044 + 0.74j, 60 + 20j),
    (11, 10, 0.1966 + 0.065j, 45 + 30j),
    (12, 11, 0.3744 + 0.1238j, 60 + 35j),
    (13, 12, 1.468 + 1.155j, 60 + 35j),
    (14, 13, 0.5416 + 0.7129j, 120 + 80j),
    (15, 14, 0.591 + 0.526j, 60 + 10j),
    (16, 15, 0.7463 + 0.545j, 60 + 20j),
    (17, 16, 1.289 + 1.721j, 60 + 20j),
    (18, 17, 0.732 + 0.574j, 90 + 40j),
    (19, 2, 0.164 + 0.1565j, 90 + 40j),
    (20, 19, 1.5042 + 1.3554j, 90 + 40j),
    (21, 20, 0.4095 + 0.4784j, 90 + 40j),
    (22, 21, 0.7089 + 0.9373j, 90 + 40j),
    (23, 3, 0.4512 + 0.3083j, 90 + 50j),
    (24, 23, 0.898 + 0.7091j, 420 + 200j),
    (25, 24, 0.896 + 0.7011j, 420 + 200j),
    (26, 6, 0.203 + 0.1034j, 60 + 25j),
    (27, 26, 0.2842 + 0.1447j, 60 + 25j),
    (28, 27, 1.059 + 0.9337j, 60 + 20j),
    (29, 28, 0.8042 + 0.7006j, 120 + 70j),
    (30, 29, 0.5075 + 0.2585j, 200 + 600j),
    (31, 30, 0.9744 + 0.963j, 150 + 70j),
    (32, 31, 0.3105 + 0.3619j, 210 + 100j),
    (33, 32, 0.341 + 0.5302j, 60 + 40j),
)
_TIES = (
    (21, 8, 2 + 2j),
    (9, 15, 2 + 2j),
    (12, 22, 2 + 2j),
    (18, 33, 0.5 + 0.5j),
    (25, 29, 0.5 + 0.5j),
)
_COST_PER_MWH = {6: 10.0, 7: 40.0, 12: 20.0, 18: 15.0, 22: 25.0, 25: 35.0, 33: 45.0}
_STORAGE_BUSES = (11, 28)
_FLEXIBLE_BUSES = (3, 6, 12, 15, 18, 19, 22, 25)
_FLEXIBLE_SHARE = 0.2
PARTLY_METERED = (1, 3, 6, 7, 9, 11, 12, 15, 18, 19, 22, 25, 28, 31, 33)
_SWITCHING = timedelta(hours=1, minutes=16)
_DEADLINE = timedelta(hours=2.75)
# Enough to keep every limit until the market first clears.
_INITIAL_MVA = 0.4 + 0.1j


def study33(
    *,
    seed: int = 0,
    partial: bool = False,
    storage: bool = True,
    flexible: bool = True,
    switching: bool = True,
    start: datetime = START,
) -> Scenario:
    """The study, with every bus metered or, if `partial`, the paper's fifteen."""
    load = {bus: kva / 1e3 for bus, _, _, kva in _BUSES}
    desire = {bus: _FLEXIBLE_SHARE * load[bus] for bus in _FLEXIBLE_BUSES if flexible}
    feeder = Feeder(
        buses=(Bus("1", _KV), *(Bus(str(b), _KV, load[b] - desire.get(b, 0)) for b in load)),
        lines=(
            *(Line(f"{a}-{b}", str(a), str(b), ohm) for b, a, ohm, _ in _BUSES),
            *(Line(f"{a}-{b}", str(a), str(b), ohm, closed=False) for a, b, ohm in _TIES),
        ),
    )
    generators = [_generator(bus, cost) for bus, cost in _COST_PER_MWH.items()]
    participants: list[Participant] = [
        *generators,
        *(_battery(bus) for bus in _STORAGE_BUSES if storage),
        *(_flexible(bus, mva, start + _DEADLINE) for bus, mva in desire.items()),
    ]
    metered = [str(bus) for bus in (PARTLY_METERED if partial else range(1, 34))]
    line = LineTable(id="6-7", device="line6-7", from_bus="6", p_max_mw=0.5, q_max_mvar=0.5)
    event = Event(start + _SWITCHING, opens=("11-12", "28-29"), closes=("12-22", "25-29"))
    return Scenario(
        feeder=feeder,
        config=market_config("feeder33", feeder, metered, participants, [line]),
        start=start,
        seed=seed,
        events=(event,) if switching else (),
        initial={unit.id: _INITIAL_MVA for unit in generators},
    )


def _generator(bus: int, cost: float) -> Generator:
    return Generator(
        id=f"der{bus}",
        bus=str(bus),
        p_max_mw=1.2,
        q_min_mvar=-0.12,
        q_max_mvar=0.12,
        cost_linear=cost,
        cost_quadratic=cost / 10,
    )


def _battery(bus: int) -> Storage:
    return Storage(
        id=f"battery{bus}",
        bus=str(bus),
        charge_max_mw=1.0,
        discharge_max_mw=1.0,
        energy_max_mwh=4.0,
        charge_efficiency=0.95,
        discharge_efficiency=0.95,
    )


def _flexible(bus: int, desire_mva: complex, deadline: datetime) -> FlexibleLoad:
    return FlexibleLoad(
        id=f"flex{bus}",
        bus=str(bus),
        p_max_mw=round(3 * max(DAILY_LOAD.values) * desire_mva.real, 6),
        desired_mw=round(desire_mva.real, 6),
        desired_mvar=round(desire_mva.imag, 6),
        deadline=deadline,
    )
