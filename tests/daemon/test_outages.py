"""A feeder that loses its supply, and stamps that leap, as the daemon meets them."""

import json
from dataclasses import replace

import numpy as np
import pytest

from dlmp.common.times import SECOND_NS, to_ns
from dlmp.market.clearing import DECIMALS
from dlmp.market.settlement import gaps, lines
from dlmp.streamer.mqtt.measurements import encode
from tests.support.brokers import Mosquitto, Peer, wait_for
from tests.support.daemons import (
    MINUTE_NS,
    TOPICS,
    FakeWall,
    Market,
    Rig,
    at,
    has_cleared,
    is_online,
    needs_mosquitto,
    running,
)

pytestmark = pytest.mark.slow

EVERYONE = {"gen", "peak", "battery", "pump"}


@pytest.fixture
def market(tmp_path):
    return Market(tmp_path / "market")


def sent(market, minute, dead="", silent="", ahead=0):
    """The messages up to a minute from the start. Buses are named by their digits."""
    world, end_ns = market.world, to_ns(at(0)) + round(minute * 60) * SECOND_NS
    while world.time_ns < end_ns:
        frames = world.advance(min(world.time_ns + MINUTE_NS, end_ns))
        buses = {bus.device: bus.id for bus in market.config.bus}
        bus = np.array([buses[name] for name in frames.devices])[frames.device]
        values = frames.values * ~np.isin(bus, list(dead))[:, None]
        frames = replace(frames, values=values, time_ns=frames.time_ns + ahead * MINUTE_NS)
        yield from encode(frames.rows(~np.isin(bus, list(silent))), TOPICS)


def withdrawn(rig):
    messages = [json.loads(each.payload) for each in rig.queues.withdrawals.values()]
    assert all(message["reason"] and not message["periods"] for message in messages)
    return {message["participant"] for message in messages}


@pytest.mark.parametrize(
    ("dead", "silent", "hit"),
    [("123456", "", EVERYONE), ("1", "", EVERYONE), ("56", "2", EVERYONE - {"gen"})],
)
@pytest.mark.parametrize("wall", [False, True])
def test_setpoints_are_withdrawn_at_once_and_none_follow(market, tmp_path, dead, silent, hit, wall):
    clock = FakeWall(6, at(0)) if wall else None

    def feed(rig, minute, **faults):
        done = (market.world.time_ns - to_ns(at(0))) // MINUTE_NS
        for now in [*range(done + 1, int(minute)), minute]:
            if clock:
                clock.run_to(at(now / 15))
            rig.feed(sent(market, now, **faults))

    with Rig(market.config, tmp_path / "state", clock) as rig:
        feed(rig, 20)
        assert rig.store.dispatched(at(1)) == EVERYONE and not withdrawn(rig)
        feed(rig, 20 + 10 / 60, dead=dead, silent=silent)
        assert withdrawn(rig) == hit
        assert rig.store.shares(at(1), "stood") == pytest.approx(dict.fromkeys(hit, 1 / 3))
    with Rig(market.config, tmp_path / "state", clock) as rig:
        assert withdrawn(rig) == hit
        # The dead devices' batteries run out.
        for minute in (33, 48):
            feed(rig, minute, silent=dead if len(dead) < 6 else "3456", dead=dead)
        assert rig.store.last() >= at(2)
        assert not hit & (rig.store.dispatched(at(2)) | rig.store.dispatched(at(3)))


@pytest.mark.parametrize("bus", "14")
def test_one_frame_of_zeros_withdraws_nothing(market, tmp_path, bus):
    with Rig(market.config, tmp_path / "state") as rig:
        rig.feed(sent(market, 20))
        rig.feed(sent(market, 20 + 5 / 60, dead=bus))
        rig.feed(sent(market, 23))
        assert rig.store.dispatched(at(1)) and not withdrawn(rig)


def test_a_bus_that_dies_before_a_clearing_is_published_is_not_sent_it(market, tmp_path):
    with Rig(market.config, tmp_path / "state") as rig:
        rig.feed([*sent(market, 15.5), *sent(market, 16, dead="4")])
        assert list(rig.queues.withdrawn(rig.published[-1])) == [TOPICS.dispatch("gen")]


def test_an_outage_is_not_billed_and_moves_no_stored_energy(market, tmp_path):
    with Rig(market.config, tmp_path / "state") as rig:
        rig.feed(sent(market, 18))
        report = {"p_mw": 0.1, "q_mvar": 0, "time": at(1).isoformat()}
        rig.ask(TOPICS.report("peak"), report)
        rig.feed(sent(market, 30, dead="123456"))
    with Rig(market.config, tmp_path / "state") as rig:
        rig.feed(sent(market, 46))
        (period,) = rig.store.periods(at(1), at(2))
        (calm,) = rig.store.periods(at(2), at(3))
        before, after = (rig.store.inputs(at(k)).case.energy_mwh["battery"] for k in (1, 2))
        dispatch = rig.store.clearing(at(1)).dispatch
    assert period.injection["3"] == pytest.approx(0.2 * calm.injection["3"], rel=0.1)
    assert "bus 3 was de-energised for 80.0% of the period" in gaps(period)
    own = {line.account: line for line in lines(period, 100) if line.kind == "participant"}
    asked_mw = dispatch.power[0, dispatch.participants.index("gen")].real
    assert own["gen"].metered_mwh == pytest.approx(round(asked_mw, DECIMALS) * 3 / 60) != 0
    assert own["peak"].metered_mwh == pytest.approx(0.1 * 3 / 60)
    assert own["peak"].deviation_mwh and not any(line.penalty for line in own.values())
    planned = dispatch.energy_mwh[0, dispatch.participants.index("battery")]
    assert abs(planned - before) > 1e-4
    assert after - before == pytest.approx(0.2 * (planned - before))


def test_a_period_that_is_partly_measured_is_a_gap(market, tmp_path):
    with Rig(market.config, tmp_path / "state") as rig:
        rig.feed([*sent(market, 18), *sent(market, 21, silent="3"), *sent(market, 31)])
        (period,) = rig.store.periods(at(1), at(2))
    assert list(gaps(period)) == ["bus 3 was not measured for 20.0% of the period"]


@needs_mosquitto
def test_a_broker_that_returns_is_not_given_the_old_setpoints(market, tmp_path):
    topic = TOPICS.dispatch("gen")
    with Mosquitto(tmp_path) as broker, running(market.config, broker.url):
        with Peer(broker.url, topic, TOPICS.status) as peer:
            wait_for(lambda: is_online(peer))
            market.send(peer, at(1.2))
            wait_for(lambda: has_cleared(peer, 1))
            assert peer.last(topic)["periods"]
            for message in sent(market, 18.5, dead="4"):
                peer.send(*message)
            wait_for(lambda: not peer.last(topic)["periods"])
        broker.stop()
        broker.start()
        with Peer(broker.url, topic, TOPICS.status) as peer:
            wait_for(lambda: is_online(peer) and peer.last(topic))
            assert not peer.last(topic)["periods"]


@pytest.mark.parametrize("steady", ["", "26"])
def test_stamps_that_leap_and_come_back_bind_no_future(market, tmp_path, steady):
    with Rig(market.config, tmp_path / "state") as rig:
        rig.feed(sent(market, 20))
        devices = {TOPICS.pmu(bus.device) for bus in market.config.bus if bus.id in steady}
        for topic, payload in sent(market, 24, ahead=120):
            rig.feed([(topic, payload.replace(b"T17:", b"T15:") if topic in devices else payload)])
        assert rig.store.last() == at(1)
    with Rig(market.config, tmp_path / "state") as rig:
        rig.feed(sent(market, 31))
        assert rig.store.last() == at(2)
        assert rig.store.dispatched(at(2)) == EVERYONE


def test_a_restart_does_not_take_a_recorded_leap_for_the_present(market, tmp_path):
    # Its frames are in a file of their own, which is read before any with a true stamp.
    for minute, ahead in ((20, 0), (24, 120), (31, 0)):
        with Rig(market.config, tmp_path / "state") as rig:
            rig.feed(sent(market, minute, ahead=ahead))
    with Rig(market.config, tmp_path / "state") as rig:
        assert rig.pipeline.data_time_ns == to_ns(at(0)) + 31 * MINUTE_NS
        assert rig.store.last() == at(2)


def test_a_true_gap_is_cleared_once_the_streams_have_gone_on(market, tmp_path):
    with Rig(market.config, tmp_path / "state") as rig:
        rig.feed(sent(market, 20))
        for message in sent(market, 31, ahead=120):
            rig.feed([message])
        assert len(rig.store.table("clearings")) == 10
        assert rig.store.dispatched(at(10)) == EVERYONE
