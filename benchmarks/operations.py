"""Slower checks of reloads and replays: `pytest benchmarks/operations.py`."""

import pytest

from dlmp.common.errors import InputError
from dlmp.common.times import to_ns
from dlmp.engine import stages
from dlmp.engine.trace import GivenUp
from tests.daemon import test_reload
from tests.daemon.test_reload import QUICK, SOLAR, names, with_units
from tests.daemon.test_state_replay import largest, replayed
from tests.support.daemons import TOPICS, FakeWall, Market, Rig, at, changed, live, stamp


@pytest.fixture
def market(tmp_path):
    return Market(tmp_path, days=0.1, market=QUICK)


@pytest.fixture
def state(tmp_path):
    return tmp_path / "state"


def test_a_kill_once_a_change_is_accepted(market, state, monkeypatch):
    test_reload.test_a_change_holds_once_from_the_next_period_whenever_the_daemon_dies(
        market, state, "accepted", monkeypatch
    )


def test_a_new_limit_gives_the_prices_of_a_market_that_always_had_it(market, tmp_path):
    messages = [list(market.messages(at(period))) for period in (1.5, 2)]
    with Rig(market.config, tmp_path / "loose") as rig:
        rig.feed(messages[0] + messages[1])
        loose, limits = prices(rig, 2), rig.store.inputs(at(2)).case.load[0].sum().real
    tight = changed(market.config, substation={"p_max_mw": limits - 0.3})
    found = []
    for first in (market.config, tight):
        with Rig(first, tmp_path / str(len(found))) as rig:
            rig.feed(messages[0])
            rig.ask(TOPICS.report("battery"), {"time": stamp(2), "energy_mwh": 0.1})
            rig.ask(TOPICS.report("pump"), {"time": stamp(2), "energy_mwh": 0})
            rig.reload(tight)
            rig.feed(messages[1])
            found.append(prices(rig, 2))
    assert found[0] == pytest.approx(found[1], abs=1e-4)
    assert (found[0] - loose).min() > 10


@pytest.mark.parametrize("running", [True, False])
def test_devices_come_and_go_and_the_window_stays(market, state, running):
    old, new = without_bus(market.config, "3"), without_bus(market.config, "2")
    rig = Rig(old, state)
    rig.feed(market.messages(at(2.2)))
    if running:
        rig.reload(new)
    else:
        rig.store.close()
        rig = Rig(new, state)
    with rig:
        rig.feed(market.messages(at(3.01)))
        rig.feed(market.messages(at(4)))
        assert names(rig, "prices", "bus", 2) == set("12456")
        assert names(rig, "prices", "bus", 3) == set("13456")
        assert rig.store.samples().time_ns[0] == to_ns(at(0))
        assert "window_reset" not in [event.kind for event in rig.store.events()]
        assert ("2" in names(rig, "metered", "name", 2)) == running
        assert b'"periods":[]' in rig.published[-2].messages[TOPICS.price("2")]
        found = prices(rig, 4)
    with Rig(new, state.with_name("always")) as rig:
        rig.feed(Market(state.with_name("again"), days=0.1, market=QUICK).messages(at(4)))
        assert found == pytest.approx(prices(rig, 4), rel=2e-3)


def test_periods_that_are_cleared_late_keep_the_configuration_of_their_time(market, state):
    with Rig(market.config, state, clock := FakeWall(6, at(0))) as rig:
        clock.run_to(at(1.01))
        rig.feed(market.messages(at(1.01)))
        clock.run_to(at(2.5))
        assert rig.reload(with_units(market.config, SOLAR)).start == at(3)
        clock.run_to(at(3.01))
        rig.feed(market.messages(at(3.01)))
        assert ["solar" in names(rig, "setpoints", "participant", k) for k in (2, 3)] == [0, 1]


def without_bus(config, bus):
    config = changed(config, market={"forecast_file": None})
    return config.model_copy(update={"bus": tuple(b for b in config.bus if b.id != bus)})


def prices(rig, period):
    return rig.store.table("prices", at(period), at(period + 1))["price_p"].to_numpy()


def test_lateness_a_timeout_shadow_and_new_devices_are_replayed(tmp_path, monkeypatch):
    market, state = Market(tmp_path, 0.1, market=QUICK), tmp_path / "state"
    market.rewrite(market={"forecast_file": None})
    fewer = market.config.model_copy(update={"bus": market.config.bus[:1] + market.config.bus[2:]})

    def slow(*_):
        raise GivenUp("the solve took over 1 s")

    with Rig(fewer, state, clock := FakeWall(6, at(0))) as rig:
        live(rig, market, clock, at(1))
        with monkeypatch.context() as patch:
            patch.setattr(stages, "_clear", slow)
            live(rig, market, clock, at(2))
        rig.reload(changed(market.config, market={"shadow": True}))
        live(rig, market, clock, at(3))
    clock.run_to(at(4.7))
    with Rig(market.config, state, clock) as rig:
        rig.feed()
        reasons = rig.store.table("clearings")["reason"].tolist()
    assert "took over" in reasons[1] and "too late" in reasons[3]
    results = replayed(state)
    assert [each.result.clearing.reason() for each in results] == reasons
    assert largest(results) < 1e-6


def test_what_was_pruned_is_named_and_the_rest_is_replayed(tmp_path):
    market = Market(tmp_path, 0.2, market={"sample_seconds": 60, "horizon_periods": 1})
    market.rewrite(estimator={"window_minutes": 30}, store={"replay_days": 0.001})
    with Rig(market.config, tmp_path / "state") as rig:
        rig.ask(TOPICS.bid("gen"), {"id": "stands", "p_max_mw": 0.01})
        rig.feed(market.messages(at(1)))
        rig.feed(market.messages(at(12)))
    with pytest.raises(InputError, match=f"(?s){stamp(1)} to .*replay_days.*--start {stamp(8)}"):
        replayed(tmp_path / "state", at(0))
    results = replayed(tmp_path / "state", at(12))
    assert len(results) == 1 and not results[0].comparison.how
