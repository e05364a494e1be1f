"""A week with mistyped prices, late meter data, a new participant and a restart.

A second daemon hears the same feeder, and has the right prices from the start. It is made to send
the first one's setpoints, so both settle the same dispatch. Until the restart they are one.
"""

import shutil
from dataclasses import replace
from datetime import timedelta
from unittest.mock import patch

import pytest

from dlmp.common.times import iso, to_ns
from dlmp.config import load_config
from dlmp.config.market import LineTable
from dlmp.engine import stages
from dlmp.engine.validation import assessed
from dlmp.estimators.changes.watch import Watch
from dlmp.grid.participants import Generator, Storage
from dlmp.market.settlement import AMOUNTS
from dlmp.simulators.feeder import Bus, Feeder, Line
from dlmp.simulators.files import write_market
from dlmp.simulators.noise import Meters
from dlmp.simulators.scenario import START, Scenario, market_config
from dlmp.simulators.world import World
from dlmp.streamer.mqtt.measurements import encode
from tests.support.bills import column, dlmp, rows
from tests.support.daemons import TOPICS, Rig, changed

pytestmark = pytest.mark.slow

HOURS, PERIODS, MIDNIGHT = 12, 14, START.replace(hour=0)
JOINS, RESTART, TYPO, HELD = 5, 10, 11, 13
FOLLOWS = 0.98
ENGINE = Generator(id="engine", bus="3", p_max_mw=2, cost_linear=24, cost_quadratic=10)
NEW = Generator(id="new", bus="2", p_max_mw=0.1, cost_linear=5)
BATTERY = Storage(
    id="battery",
    bus="2",
    charge_max_mw=0.05,
    discharge_max_mw=0.05,
    energy_max_mwh=0.6,
    energy_initial_mwh=0.3,
    discharge_cost=30,
)


def at(period):
    return MIDNIGHT + timedelta(hours=HOURS * period)


def scenario():
    feeder = Feeder(
        buses=(Bus("1", 12.0), Bus("2", 12.0, 0.8 + 0.2j), Bus("3", 12.0, 0.3 + 0.1j)),
        lines=(Line("12", "1", "2", 1 + 0.8j), Line("23", "2", "3", 1 + 0.8j)),
    )
    line = LineTable(id="23", device="line", from_bus="2", p_max_mw=0.9)
    config = market_config("small", feeder, "123", [ENGINE, NEW, BATTERY], [line], (0.8, 1.2))
    config = changed(
        config,
        market={"period_minutes": 60 * HOURS, "horizon_periods": 2, "sample_seconds": 1800},
        estimator={"window_minutes": 1440},
        store={"reserve_mb": 0, "recording_minutes": 1440},
        substation={"plausible_prices": (-500, 3000)},
    )
    meters = Meters.perfect()
    return Scenario(
        feeder=feeder, config=config, start=at(-2), meters=meters, frames_per_second=1 / 60
    )


def sending(setpoints):
    """Has a daemon order these, as it would a partial move, whatever its own optimum is."""

    def ordered(*arguments):
        decision = assessed(*arguments)
        return replace(decision, assessment=replace(decision.assessment, partial_moves=setpoints))

    return patch.object(stages, "assessed", ordered)


def run_week(folder):
    """Both daemons' states, and each generator's true power by period."""
    world = World(plan := scenario())
    whole = load_config(write_market(plan, timedelta(days=9), folder))
    config = whole.model_copy(update={"generator": (ENGINE,)})
    states, truth = (folder / "wrong", folder / "right"), []
    rigs = [Rig(config, states[0])]
    for period in range(PERIODS + 1):
        if period in (TYPO, HELD):
            typed = 415 if period == TYPO else 4150
            for rig, price in zip(rigs, (typed, 41.5), strict=True):
                row = {"time": iso(at(period)), "price": price}
                reply = rig.ask(TOPICS.operator("wholesale"), {"prices": [row]})
                assert reply["held"] == (price == 4150)
        if period == JOINS:
            config = whole
            assert rigs[0].reload(config).outcome == "accepted"
        if period == RESTART:
            rigs[0].store.close()
            shutil.copytree(*states)
            rigs = [Rig(config, state) for state in states]
        messages = list(encode(world.advance(to_ns(at(period))), TOPICS))
        report = {"time": iso(at(period)), "energy_mwh": world.energy_mwh["battery"]}
        for rig in rigs:
            rig.ask(TOPICS.report("battery"), report)
        rigs[0].feed(messages)
        dispatch = rigs[0].store.clearing(at(period)).dispatch
        truth.append(dict(zip(dispatch.participants, dispatch.power[0].tolist(), strict=True)))
        for rig in rigs[1:]:
            with sending(dict(truth[-1])):
                rig.feed(messages)
        # The engine never reports, and falls a little short of all that it is asked.
        truth[-1]["engine"] *= FOLLOWS
        world.dispatch(truth[-1])
    for rig in rigs:
        rig.store.close()
    return states, truth[:PERIODS]


def meter_file(path, truth, periods):
    """Half hours of energy, stamped at their ends."""
    lines = [
        f"{iso(at(period) + timedelta(minutes=30 * k))},{name},{-500 * power.real:.6f}"
        for period in periods
        for name, power in truth[period].items()
        for k in range(1, 2 * HOURS + 1)
    ]
    path.write_text("\n".join(["time,name,kwh", *lines]))
    return "--meters", path, "--meter-stamp", "end"


def test_the_last_run_is_that_of_a_market_that_had_the_right_inputs(tmp_path, monkeypatch):
    # Nothing switches here, and the search for that would take a third of the time.
    monkeypatch.setattr(Watch, "scan", lambda *_: None)
    (wrong, right), truth = run_week(tmp_path)

    def settle(state, out, *options):
        week = "--start", iso(at(0)), "--end", iso(at(PERIODS))
        assert dlmp("settle", state, *week, "--out", tmp_path / out, *options) == 0
        for name in (*AMOUNTS, "total"):
            assert sum(column(tmp_path / out / "statements.csv", name).values()) == 0
        return column(tmp_path / out / "statements.csv", "total")

    early = meter_file(tmp_path / "early.csv", truth, range(6))
    first = settle(wrong, "1", *early, "--record", "initial")
    gaps = [row["gap"] for row in rows(tmp_path / "1/gaps.csv")]
    assert sum("4150 was held" in gap for gap in gaps) == 1
    assert sum("meter of participant engine missed 100.0%" in gap for gap in gaps) == PERIODS - 6
    for period in (TYPO, HELD):
        options = "--start", iso(at(period)), "--price", 41.5, "--reason", "typing error"
        assert dlmp("correct", wrong, *options) == 0
    second = settle(wrong, "2", "--record", "prices")
    late = meter_file(tmp_path / "late.csv", truth, range(6, PERIODS))
    last = settle(wrong, "3", *late, "--record", "final")
    assert second["2"] - first["2"] > 1000 and second["engine"] - last["engine"] > 10
    wanted = settle(right, "0", *meter_file(tmp_path / "all.csv", truth, range(PERIODS)))

    assert last == wanted
    assert rows(tmp_path / "3/statements.csv") == rows(tmp_path / "0/statements.csv")
    prices = {
        out: {
            (row["period_start"], row["account"]): row for row in rows(tmp_path / out / "lines.csv")
        }
        for out in "013"
    }
    assert prices["3"].keys() == prices["0"].keys()
    for key, row in prices["3"].items():
        assert float(row["price_p"]) == pytest.approx(float(prices["0"][key]["price_p"]), abs=1e-4)
    # The wrong price filled the line, so a mere shift of the prices would be far out.
    assert float(prices["1"][iso(at(TYPO)), "engine"]["price_p"]) < 60
    uplift = column(tmp_path / "3/statements.csv", "services")
    forgone = 0
    for period in (TYPO, HELD):
        price = float(prices["0"][iso(at(period)), "engine"]["price_p"])
        best_mw = (price - ENGINE.cost_linear) / (2 * ENGINE.cost_quadratic)
        # What it forwent, but no more than its setpoint asked it to.
        made_mw = truth[period]["engine"].real
        off_mw = min(abs(made_mw - best_mw), abs(made_mw / FOLLOWS - best_mw))
        forgone += HOURS * ENGINE.cost_quadratic * off_mw**2
    assert forgone > 10 and float(uplift["engine"]) == pytest.approx(forgone, abs=0.1)

    made = sum(HOURS * own["engine"].real for own in truth)
    assert float(column(tmp_path / "3/statements.csv", "metered_mwh")["engine"]) == pytest.approx(
        made
    )
    joined = next(row for row in rows(tmp_path / "3/statements.csv") if row["account"] == "new")
    assert int(joined["periods"]) == PERIODS - JOINS and not rows(tmp_path / "3/gaps.csv")
    billed = [column(tmp_path / run / "differences.csv", "difference") for run in "123"]
    assert {account: sum(run[account] for run in billed) for account in last} == last
    for run in "123":
        assert dlmp("settle", wrong, "--run", run, "--out", tmp_path / "again") == 0
        for path in (tmp_path / run).iterdir():
            assert (tmp_path / "again" / path.name).read_bytes() == path.read_bytes(), path
