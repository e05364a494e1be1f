"""Shadow mode prices and reports, and nothing that it does can move equipment or be billed."""

import json

import pytest

import dlmp
from dlmp.config.field import OpenAdrTable
from dlmp.config.hierarchy import ChildTable
from dlmp.daemon.openadr.vtn import Vtn
from dlmp.daemon.store.accounts import settle_ledger
from dlmp.daemon.store.audit import largest_difference
from dlmp.grid.participants import Generator
from dlmp.web.run import Span
from dlmp.web.stored import read_store
from dlmp.web.view import market_view
from tests.support import views
from tests.support.daemons import TOPICS, FakeWall, Market, Rig, at, changed, live, stamp

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("seldom_scans")]


@pytest.fixture
def market(tmp_path):
    return Market(tmp_path, days=0.1, market={"sample_seconds": 30, "horizon_periods": 2})


def shadowed(config):
    return changed(config, market={"shadow": True})


def setpoints(rig, publication):
    """The participants that it would give one, as the link sends it."""
    messages = publication.messages | rig.queues.withdrawn(publication)
    bodies = [json.loads(text) for topic, text in messages.items() if "/dispatch/" in topic]
    assert len(bodies) == 4
    return {body["participant"] for body in bodies if body["periods"]}


def test_no_route_carries_an_order(market, tmp_path, monkeypatch):
    offered = []
    monkeypatch.setattr(Vtn, "offer", lambda _, events: offered.extend(events))
    tables = {
        "openadr": OpenAdrTable(program_id="p", currency="USD", vtn="http://127.0.0.1"),
        "child": (ChildTable(name="below", buses=("3",)),),
    }
    config = changed(shadowed(market.config), estimator={"probe_mvar": 0.005})
    with Rig(config.model_copy(update=tables), tmp_path / "state") as rig:
        first = rig.queues.latest
        assert first.status.shadow and not setpoints(rig, first)
        rig.feed(market.messages(at(1)))
        (sent,) = rig.published
        assert not (setpoints(rig, sent) or rig.queues.exchange.outbox)
        # The VTN is only told to delete what an earlier run left.
        assert offered and all(list(event) == ["eventName"] for event in offered)
        for each in (first, sent):
            events = [json.loads(each.messages[TOPICS.openadr(bus)]) for bus in "123456"]
            assert not any(event["intervals"] for event in events)
        price = json.loads(sent.messages[TOPICS.price("4")])
        assert sent.status.shadow and price["shadow"] and price["periods"][0]["loss"]
        assert "probe_mvar" not in rig.store.clearing(at(1)).dispatch.extra


def test_unsent_setpoints_move_nothing_and_are_not_billed(market, tmp_path):
    rows = [{"time": stamp(k), "price": price} for k, price in enumerate((300, 300, 5, 300, 5))]
    with Rig(shadowed(market.config), tmp_path / "state") as rig:
        rig.ask(TOPICS.operator("wholesale"), {"prices": rows})
        rig.feed(market.messages(at(2.5)))
        wanted = rig.store.clearing(at(1)).dispatch_table().set_index("participant")[:4]
        assert wanted["p_mw"]["battery"] > 0.05 and wanted["p_mw"]["gen"] > 0.1
        assert rig.store.inputs(at(2)).case.energy_mwh["battery"] == 0.2
        assert all(set(power) == {"pump"} for power in rig.pipeline.state.setpoints.power)
        assert largest_difference(rig.store, at(2)) < 1e-5
        rig.reload(market.config)
        rig.feed(market.messages(at(4)))
        assert [len(setpoints(rig, each)) for each in rig.published] == [0, 0, 4, 4]
        assert rig.store.shadow() == [at(1), at(2)] and not rig.store.dispatched(at(1))
        assert [period.start for period in rig.store.periods(None, None)] == [at(3)]
        settled = settle_ledger(rig.store, None, None, 0, None)
        assert "2 periods ran in shadow" in settled.first_gap
        assert {own.periods for own in settled.statements} == {1}
        # Only where setpoints were sent does the substation's device check the model.
        assert views.dlmp("replay", tmp_path / "state", "--out", tmp_path / "again") == 0
        for run in ("state", "again"):
            periods = dlmp.benefit(tmp_path / run).periods
            assert periods["counted"].all()
            assert periods["measured_mwh"].notna().tolist() == [False, False, True]
        (view,) = market_view({"": read_store(rig.store, Span())}).runs
        assert [period.shadow for period in view.periods[:4]] == [True, True, False, False]
        assert view.dispatch["p_mw"][0][0] == pytest.approx(wanted["p_mw"]["gen"])


def test_a_start_in_shadow_withdraws_what_stands_and_one_out_of_it_sends_nothing_old(
    market, tmp_path
):
    state, clock = tmp_path / "state", FakeWall(6, at(0))
    with Rig(market.config, state, clock) as rig:
        live(rig, market, clock, at(1))
        assert len(setpoints(rig, rig.published[0])) == 4
        moved = rig.pipeline.state.energy.change_mwh["battery"]
        live(rig, market, clock, at(1.24))
    with Rig(shadowed(market.config), state, clock) as rig:
        assert not setpoints(rig, rig.queues.latest) and rig.queues.latest.status.shadow
        live(rig, market, clock, at(2))
        (period,) = rig.store.periods(None, None)
        assert [each.stood for each in period.positions] == pytest.approx([0.25] * 4, abs=0.01)
        stored = rig.store.inputs(at(2)).case.energy_mwh["battery"]
        assert abs(moved) > 0.005 and stored == pytest.approx(0.2 + moved / 4, abs=3e-4)
    with Rig(market.config, state, clock) as rig:
        assert not setpoints(rig, rig.queues.latest) and not rig.queues.latest.status.shadow


def test_setpoints_that_waited_for_the_broker_are_not_sent_once_in_shadow(market, tmp_path):
    with Rig(market.config, tmp_path / "state") as rig:
        rig.feed(market.messages(at(1.5)), publish=False)
        rig.reload(shadowed(market.config))
        rig.feed(market.messages(at(2)))
        assert [setpoints(rig, each) for each in rig.published] == [set(), set()]
        assert set(rig.store.shares(at(1), "stood").values()) == {0}
    assert views.dlmp("replay", tmp_path / "state", "--out", tmp_path / "again") == 0
    for run in ("state", "again"):
        with pytest.raises(dlmp.InputError, match=r"no period can be counted: .*withdrawn"):
            dlmp.benefit(tmp_path / run)


def test_the_benefit_of_a_shadow_period_takes_the_sun_from_solars_reports(market, tmp_path):
    """Its forecast is 0.3 MW. The engine's report is no dispatch, so it must not count."""
    sun = Generator(id="sun", bus="2", p_max_mw=0.4, available_mw=0.3)
    config = market.config.model_copy(update={"generator": (market.config.generator[0], sun)})
    with Rig(shadowed(config), tmp_path / "state") as rig:
        rig.feed(market.messages(at(1)))
        for name, p_mw in (("sun", 0.1), ("gen", 0)):
            rig.ask(TOPICS.report(name), {"time": stamp(1), "p_mw": p_mw})
        rig.feed(market.messages(at(2)))
        asked, case = rig.store.clearing(at(1)).dispatch.power[0, 0], rig.store.inputs(at(1)).case
    found = dlmp.benefit(tmp_path / "state")
    earned = found.accounts.set_index("account").loc["sun"]
    assert earned["flat"] == pytest.approx(0.1 / 4 * case.price[0].real, rel=1e-3)
    assert earned["market"] == pytest.approx(earned["flat"], rel=0.05)
    assert found.figure("own_cost")[0] >= config.generator[0].hourly_cost(asked) / 4 - 1e-6 > 0.1
    assert not any("no meter" in note for note in found.notes)
