import time
from contextlib import ExitStack
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest

from dlmp.common.errors import InputError
from dlmp.common.times import to_ns
from dlmp.config import load_config, write_config
from dlmp.config.hierarchy import ChildTable, HierarchyTable, ParentTable
from dlmp.daemon.exchange import Exchange
from dlmp.daemon.store.audit import TOLERANCE, largest_difference
from dlmp.daemon.store.ledger import Ledger
from dlmp.engine.hierarchy.messages import encode
from dlmp.engine.pipeline import Pipeline
from dlmp.market.hierarchy.operator import Turn
from dlmp.market.hierarchy.quotes import Bid, Close, Quote
from dlmp.streamer.mqtt import measurements
from dlmp.streamer.mqtt.topics import Topics
from tests.support import bills
from tests.support.brokers import Mosquitto, Peer, wait_for
from tests.support.daemons import MINUTE_NS, PERIOD, Market, at, needs_mosquitto, process, stamp

pytestmark = pytest.mark.slow

ACL = Path(__file__).parents[2] / "deploy" / "mosquitto" / "acl"
LEVELS = ("top", "middle", "leaf")


def placed(folder, name, parent=None, child=None, **hierarchy):
    market = Market(
        folder,
        days=0.1,
        market={"name": name, "horizon_periods": 2},
        mqtt={"solve_seconds": 1200, "username": name},
    )
    place = {
        "parent": parent and ParentTable(name=parent),
        "child": (ChildTable(name=child, buses=("2",)),) if child else (),
        "hierarchy": HierarchyTable(**hierarchy),
    }
    market.config = market.config.model_copy(update=place)
    write_config(market.config, market.path)
    return market


@needs_mosquitto
def test_three_daemons_agree_and_the_rest_go_on_when_one_is_killed(tmp_path):
    # Each operator has only the rights that the shipped rules give it.
    own = "".join(f"user {name}\ntopic readwrite dlmp/{name}/#\n" for name in LEVELS)
    (acl := tmp_path / "acl").write_text(ACL.read_text() + own)
    with ExitStack() as stack:
        broker = stack.enter_context(Mosquitto(tmp_path, f"allow_anonymous true\nacl_file {acl}"))
        peer = stack.enter_context(
            Peer(broker.url, "dlmp/+/status", "dlmp/+/price/#", user=("dlmp", None))
        )
        markets, daemons = {}, {}
        for name, parent, child in zip(LEVELS, (None, *LEVELS), (*LEVELS[1:], None), strict=False):
            folder = tmp_path / name
            markets[name] = placed(
                folder, name, parent, child, wait_seconds=200, deadline_seconds=600
            )
            daemons[name] = process(
                markets[name].path, broker.url, folder / "log", "--state", folder / "state"
            )
            stack.callback(daemons[name].wait)
            stack.callback(daemons[name].kill)
        wait_for(
            lambda: all(peer.last(Topics(n).status).get("state") == "online" for n in LEVELS), 300
        )

        def clear(period, names):
            until_ns = to_ns(at(period)) + MINUTE_NS // 2
            for name in names:
                world = markets[name].world
                while world.time_ns < until_ns:
                    frames = world.advance(min(world.time_ns + MINUTE_NS, until_ns))
                    for message in measurements.encode(frames, Topics(name)):
                        peer.send(*message)
            wait_for(
                lambda: all(
                    peer.last(Topics(n).status).get("cleared_at") == stamp(period) for n in names
                ),
                300,
            )

        def price(name, bus, period=0):
            return peer.last(Topics(name).price(bus))["periods"][period]

        clear(1, LEVELS)
        assert [price(name, "1")["reason"] for name in LEVELS] == [""] * 3
        for parent, child in pairwise(LEVELS):
            assert price(child, "1")["energy"] == pytest.approx(
                price(parent, "2")["price_p"], abs=0.005
            )
            assert price(child, "1")["price_p"] > price(parent, "1")["price_p"] + 0.5
        advised = price("middle", "2", 1)["price_p"]

        daemons["middle"].kill()
        daemons["middle"].wait()
        clear(2, ("top", "leaf"))
        assert price("top", "2")["quality"] == "degraded"
        assert "middle made no bid in time" in price("top", "2")["reason"]
        assert price("leaf", "1")["quality"] == "held"
        assert price("leaf", "1")["price_p"] == pytest.approx(advised, rel=0.05)
    for name, periods in zip(LEVELS, ((1, 2), (1,), (1, 2)), strict=True):
        with Ledger(tmp_path / name / "state") as ledger:
            assert all(largest_difference(ledger, at(period)) < TOLERANCE for period in periods)
    # Prices that were agreed with a neighbour cannot be cleared again alone.
    correction = tmp_path / "leaf/state", "--start", stamp(1), "--price", 50, "--reason", "a test"
    assert [bills.dlmp("correct", *correction, *flat) for flat in ([], ["--flat"])] == [2, 0]


def test_no_wait_outlasts_the_deadline_or_a_neighbours_signs_of_life(tmp_path):
    config = placed(tmp_path, "top", child="leaf", wait_seconds=0.1, deadline_seconds=0.4).config
    exchange, topic = Exchange(config, wall=False), Topics("top").child_bid("leaf")
    bid = Bid(round=0, quote=Quote.flat(np.array([30j, 40]), np.ones(1), 1.0), quality=())
    asking = Turn({}, ("leaf",))

    def ask(period, *payloads, retained=False):
        for payload in payloads:
            exchange.put(topic, payload, retained)
        with exchange.clearing(at(period)) as carry:
            return carry(asking).messages

    assert not ask(1)
    assert not ask(2, encode(bid, at(1), PERIOD), encode(bid, at(2), 2 * PERIOD), b"{")
    assert not ask(3, encode(bid, at(3), PERIOD), retained=True)
    assert not ask(4, encode(Close(round=0), at(4), PERIOD), encode(bid, at(5), PERIOD))
    assert ask(5)["leaf"].quote.price[1, 0] == 40
    assert ask(6, *[encode(bid, at(6), PERIOD)] * 2) and not ask(6)

    # A child that hangs goes on giving signs of life.
    exchange.wake = lambda: exchange.put(topic, encode(None, at(7), PERIOD), False)
    with exchange.clearing(at(7)) as carry:
        assert not carry(asking).messages
        time.sleep(0.2)
        assert carry(asking).hurry


def test_a_replay_has_no_neighbours_and_says_so(tmp_path):
    market = placed(tmp_path, "middle", "top", "leaf")
    pipeline = Pipeline(market.config)
    for frames in market.world.run(to_ns(at(1))):
        pipeline.ingest(frames)
    (result,) = pipeline.advance(to_ns(at(1)))
    assert result.clearing.quality() == "fallback" and result.clearing.prices.loss.max() > 0.5
    assert "top made no award" in result.clearing.reason()


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ('[[child]]\nname = "a"\nbuses = ["9"]', "must be metered"),
        ('[[child]]\nname = "a"\nbuses = ["1"]', "a bus of its own"),
        ('[[child]]\nname = "small"\nbuses = ["2"]', "more than one operator"),
        ('[[child]]\nname = "a"\nbuses = ["2", "3"]', "knows no angles"),
        ('[parent]\nname = "a"\nbuses = ["2"]', "must start with '1'"),
    ],
)
def test_a_place_that_cannot_work_is_refused(tmp_path, tables, message):
    path = Market(tmp_path, days=0.01).path
    path.write_text(f"{path.read_text()}\n{tables}\n")
    with pytest.raises(InputError, match=message):
        Pipeline(load_config(path))
