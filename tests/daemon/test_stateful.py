"""One market through any mix of events. `python -m benchmarks.stateful` runs it for longer."""

import pytest

from dlmp.daemon import recovery
from dlmp.daemon.request_handler import RequestHandler
from dlmp.daemon.store.store import Store
from dlmp.engine import isolation
from dlmp.engine.outages import Outages
from dlmp.grid import registration
from dlmp.streamer.align import Aligner
from tests.support.stateful import RATES, Run
from tests.support.stateful.audit import Broken

pytestmark = pytest.mark.slow

# So that a short run meets each of them.
OFTEN = RATES | {"sag": 0.08, "outage": 0.08, "clock jump": 0.08, "registration": 0.1, "kill": 0.25}


@pytest.mark.parametrize("seed", [6, 1], ids=["data clock", "wall clock"])
def test_the_invariants_hold(tmp_path, seed):
    counts = Run(tmp_path, seed, OFTEN).run(28)
    checks = [
        "that all clear",
        "of a dead bus",
        "of a good price",
        "of a standing bid",
        "of a bill",
    ]
    assert all(counts[kind] for kind in [*RATES, *(f"checks {what}" for what in checks)]), counts


def nothing(*_):
    return {}


def untold(self, *_):
    self._owed = []


def believed_first(self, name, report, now_ns, real=RequestHandler._report):
    """A report is refused, but only once it is in the book."""
    time_ns = int(report.time.timestamp()) * 10**9
    self._book.reports[name].add(time_ns, report.p_mw, report.q_mvar, None)
    return real(self, name, report, now_ns)


# Each with steps and a seed that meet it within a few periods.
FAULTS = [
    ("the others clear", isolation, "_fewest", lambda *_: None, {"legal bid": 2}, 10),
    ("dead buses get no setpoint", Outages, "withdrawn", nothing, {"outage": 0.5}, 4),
    ("false reports move nothing", registration, "METER_ERROR", 1e4, {"false report": 2}, 0),
    ("good prices are right", RequestHandler, "_report", believed_first, {"false report": 2}, 10),
    ("requests hold", Store, "bids", nothing, {"legal bid": 2, "kill": 1}, 0),
    ("requests hold", recovery.Notices, "__init__", untold, {"legal bid": 2, "registration": 1}, 2),
    ("the books add up", Outages, "dead_shares", nothing, {"outage": 0.5}, 2),
    ("no future is bound", Aligner, "doubt_leaps", nothing, {"clock jump": 2}, 0),
]


@pytest.mark.parametrize(("invariant", "owner", "name", "fault", "rates", "seed"), FAULTS)
def test_each_invariant_fails_on_a_product_that_breaks_it(
    tmp_path, monkeypatch, invariant, owner, name, fault, rates, seed
):
    monkeypatch.setattr(owner, name, fault)
    with pytest.raises(Broken) as broken:
        Run(tmp_path, seed, rates).run(40)
    assert broken.value.invariant == invariant
