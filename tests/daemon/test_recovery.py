import json
import threading
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest
import tomli_w

from dlmp.common.times import to_ns
from dlmp.config.network import NetworkTable
from dlmp.daemon import recovery
from dlmp.daemon.store.audit import largest_difference
from dlmp.daemon.store.schema import StoreError
from dlmp.daemon.timeout import MAX_DEATHS
from dlmp.daemon.worker import HungError
from dlmp.engine.hierarchy.member import LastAward
from dlmp.market.deterministic import Deterministic
from dlmp.market.hierarchy.quotes import Quote
from tests.support.daemons import PERIOD, TOPICS, FakeWall, Market, Rig, at, changed, live, stamp

pytestmark = pytest.mark.slow

HOUR = timedelta(hours=1)
REQUESTS = [
    (TOPICS.bid("gen"), {"id": "a", "cost_linear": 3, "cost_quadratic": 90}),
    (TOPICS.bid("pump"), {"id": "a", "deadline": stamp(4), "p_max_mw": 0.05}),
    (TOPICS.report("battery"), {"id": "a", "p_mw": 0.0, "energy_mwh": 0.05}),
    (TOPICS.operator("wholesale"), {"prices": [{"time": stamp(3), "price": 70}]}),
    (
        TOPICS.operator("forecast"),
        {"forecasts": [{"time": stamp(3), "name": "6", "p_mw": 1, "q_mvar": 0}]},
    ),
]


@pytest.fixture
def market(tmp_path):
    return Market(tmp_path, days=3)


@pytest.fixture
def state(tmp_path):
    return tmp_path / "state"


def cleared(rig):
    return rig.store.table("clearings").set_index("period_start")


def kinds(rig):
    return [event.kind for event in rig.store.events()]


def test_kills_change_no_price_and_no_setpoint(tmp_path):
    tables = []
    for kills in ([], [0.2, 0.4, 1, 1.4, 2.8]):
        market = Market(folder := tmp_path / str(len(kills)))
        rig = Rig(market.config, folder)
        for period in (0.2, 0.4, 1, 1.4, 2, 2.8, 4):
            rig.feed(market.messages(at(period)))
            if period == 0.4:
                assert all(rig.ask(*request)["accepted"] for request in REQUESTS)
            if period in kills:
                rig.store.close()
                rig = Rig(market.config, folder)
        with rig:
            assert cleared(rig)["quality"].tolist() == ["good"] * 3 + ["degraded"]
            # The forecast that was sent is twice what the meter then read.
            assert "more than its forecast" in cleared(rig)["reason"][at(4)]
            assert cleared(rig)["wholesale_p"][at(3)] == 70
            names = ("prices", "setpoints", "metered")
            tables.append([rig.store.table(n).select_dtypes("number").to_numpy() for n in names])
    for steady, killed in zip(*tables, strict=True):
        assert killed == pytest.approx(steady, abs=1e-5, nan_ok=True)


def test_what_was_owed_is_published_after_a_restart_byte_for_byte(market, state):
    with Rig(market.config, state) as rig:
        rig.feed(market.messages(at(1)))
        rig.feed(market.messages(at(3)), publish=False)
        owed = list(rig.queues.outbox)
    with Rig(market.config, state) as rig:
        rig.feed()
        assert rig.published == owed and len(owed) == 2
    with Rig(market.config, state) as rig:
        assert not rig.queues.outbox and rig.queues.latest == owed[-1]


@pytest.mark.parametrize("names", [{"model": "ac"}, {"model": "pls"}, {"policy": "lpv"}])
def test_other_models_and_policies_are_stored_and_resumed(market, state, names, caplog):
    feeder, path = market.scenario.feeder, market.path.with_name("network.toml")
    ends = [{"id": n.id, "from_bus": n.from_bus, "to_bus": n.to_bus} for n in feeder.lines]
    network = {
        "substation": {"bus": "1"},
        "bus": [{"id": bus.id, "nominal_kv": bus.nominal_kv} for bus in feeder.buses],
        "line": [line | {"r_ohm": 1, "x_ohm": 0.8} for line in ends],
    }
    path.write_text(tomli_w.dumps(network))
    config = market.config.model_copy(update={"network": NetworkTable(file=path)})
    for period in (1, 2):
        with Rig(config.overridden(**names), state) as rig:
            rig.feed(market.messages(at(period)))
            assert rig.store.inputs(at(period)).assessment.model is not None
            assert largest_difference(rig.store, at(period)) < 1e-5
            assert "window_reset" not in kinds(rig) and "cannot be stored" not in caplog.text


def test_frames_sent_again_clear_nothing_twice(market, state):
    messages = list(market.messages(at(2)))
    with Rig(market.config, state) as rig:
        rig.feed(messages)
    with Rig(market.config, state) as rig:
        rig.feed([*messages, *market.messages(at(3))])
        assert [each.status.cleared_at for each in rig.published] == [at(3)]


def test_changed_metering_starts_a_new_window_and_keeps_the_ledger(market, state):
    messages = list(market.messages(at(2)))
    with Rig(market.config, state) as rig:
        rig.feed(messages)
    with Rig(changed(market.config, market={"sample_seconds": 10}), state) as rig:
        rig.feed([*messages, *market.messages(at(3))])
        assert list(cleared(rig).index) == [at(1), at(2), at(3)]
        assert "window_reset" in kinds(rig)


def test_a_full_disk_publishes_and_acknowledges_nothing_and_loses_nothing(market, state):
    with Rig(market.config, state) as rig:
        rig.feed(market.messages(at(1)))
        rig.store._database.execute("PRAGMA max_page_count = 1")
        with pytest.raises(StoreError, match="disk is full"):
            rig.feed(market.messages(at(2)))
        assert not rig.queues.outbox and rig.store.last() == at(1)
        rows = [{"time": stamp(t / 8), "price": 1} for t in range(2000)]
        with pytest.raises(StoreError):
            rig.ask(TOPICS.operator("wholesale"), {"prices": rows})
        assert not rig.queues.replies and rig.queues.requests.done == 0
    with Rig(market.config, state) as rig:
        assert cleared(rig)["quality"].tolist() == ["good", "good"]


def test_a_hung_solve_costs_its_period_and_a_second_ends_the_process(market, state, monkeypatch):
    release = threading.Event()
    monkeypatch.setattr(Deterministic, "clear", lambda *_: release.wait(120))
    with Rig(changed(market.config, mqtt={"solve_seconds": 1.5}), state) as rig:
        try:
            rig.feed(market.messages(at(1)))
            with pytest.raises(HungError):
                rig.feed(market.messages(at(2)))
        finally:
            release.set()
        assert cleared(rig)["quality"].tolist() == ["fallback"] * 2
        assert "took over 1.5 s" in cleared(rig)["reason"][at(1)]
        assert json.loads(rig.published[0].messages[TOPICS.dispatch("gen")])["periods"] == []
        assert largest_difference(rig.store, at(1)) < 1e-6


def test_a_fault_in_a_policy_costs_only_its_period(market, state, monkeypatch):
    with Rig(market.config, state) as rig:
        with monkeypatch.context() as patch:
            patch.setattr(Deterministic, "clear", lambda *_: 1 / 0)
            rig.feed(market.messages(at(1)))
        rig.feed(market.messages(at(2)))
        assert cleared(rig)["quality"].tolist() == ["fallback", "good"]


def test_a_period_that_keeps_killing_the_process_falls_back(market, state):
    with Rig(market.config, state) as rig:
        for _ in range(MAX_DEATHS):
            rig.store.count_attempt(1)
        rig.feed(market.messages(at(1)))
        rig.feed(market.messages(at(2)))
        assert cleared(rig)["quality"].tolist() == ["fallback", "good"]


def test_a_long_gap_in_the_data_is_passed_over(market, state):
    with Rig(market.config, state) as rig:
        rig.feed(market.messages(at(1)))
        market.world.time_ns = to_ns(at(250))
        rig.feed(market.messages(at(251)))
        rig.feed(market.messages(at(252)))
        assert len(cleared(rig)) < 110 and list(cleared(rig).index[-2:]) == [at(251), at(252)]


def test_a_minutes_batch_is_not_late_by_the_wall_clock(market, state):
    with Rig(market.config, state, clock := FakeWall(6, at(0))) as rig:
        for minute in range(1, 16):
            clock.run_to(at(minute / 15) - timedelta(seconds=15))
            rig.feed()
            clock.run_to(at(minute / 15))
            rig.feed(market.messages(at(minute / 15)))
        assert not rig.pipeline.drops.total()
        # With no more frames, each period still gets its price, on time.
        for period in (1, 2, 3):
            clock.run_to(at(period) + timedelta(seconds=4))
            rig.feed()
            assert rig.store.last() == at(period)


def test_a_step_of_the_clock_alone_moves_no_clearing(market, state):
    with Rig(market.config, state, clock := FakeWall(6, at(0))) as rig:
        live(rig, market, clock, at(1))
        for step, period in ((5 * HOUR, 2), (-10 * HOUR, 3), (5 * HOUR, 4)):
            clock.step(step)
            live(rig, market, clock, at(period))
            assert list(cleared(rig).index) == [at(t + 1) for t in range(period)]
        assert set(cleared(rig)["quality"]) == {"good"}
        assert [k for k in kinds(rig) if "clock" in k] == ["clock_step"] * 2 + ["clock_back"]


def test_a_clock_that_is_wrong_from_the_start_clears_nothing_until_it_is_set(market, state):
    with Rig(market.config, state, clock := FakeWall(6, at(1.2) + 5 * HOUR)) as rig:
        rig.feed(market.messages(at(1.2)))
        assert rig.store.last() is None and not rig.metrics.status.time_trusted
        clock.step(timedelta(seconds=20) - 5 * HOUR)
        rig.feed(market.messages(at(1.2) + timedelta(seconds=20)))
        assert "clock_followed" in kinds(rig) and rig.store.last() == at(1)


def test_missed_periods_are_flagged_and_move_no_stored_energy(market, state):
    with Rig(market.config, state, clock := FakeWall(6, at(0))) as rig:
        live(rig, market, clock, at(1))
    with Rig(market.config, state, FakeWall(6, at(4.2))) as rig:
        rig.feed()
        assert rig.store.last() == at(1)
        rig.feed(market.messages(at(4.2)))
        assert cleared(rig)["quality"].tolist() == ["good", "degraded", "degraded", "good"]
        energies = [rig.store.inputs(at(t)).case.energy_mwh["battery"] for t in (1, 2, 3, 4)]
        assert energies[0] != energies[1] == energies[2] == energies[3]
        followed = [p.positions[0].scheduled is not None for p in rig.store.periods(None, None)]
        assert followed == [True, False, False]
        assert largest_difference(rig.store, at(2)) < 1e-6


def test_an_outage_of_days_is_passed_over(market, state):
    with Rig(market.config, state, clock := FakeWall(6, at(0))) as rig:
        live(rig, market, clock, at(1))
    market.world.time_ns = to_ns(at(200))
    with Rig(market.config, state, clock := FakeWall(6, at(200))) as rig:
        live(rig, market, clock, at(200) + PERIOD)
        assert list(cleared(rig).index) == [at(1), at(201)]
        assert "window_reset" in kinds(rig)


def test_a_parents_award_is_not_stored_since_a_restart_may_change_the_horizon(tmp_path):
    market = Market(tmp_path)
    with Rig(market.config, tmp_path / "state") as rig:
        rig.feed(market.messages(at(1)))
        award = LastAward(at(1), Quote.flat(np.ones(8, complex), np.ones(1), 1.0))
        rig.pipeline.restore(replace(rig.pipeline.state, award=award))
        with rig.store.transaction():
            recovery.save(rig.store, rig.pipeline)
    with Rig(market.config, tmp_path / "state") as rig:
        assert rig.pipeline.state.award is None and rig.pipeline.state.last_model
