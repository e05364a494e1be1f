"""A known unbalanced network, live and replayed."""

import json
import re

import pandas as pd
import pytest

import dlmp as api
from tests.support.brokers import Mosquitto, Peer, wait_for
from tests.support.daemons import (
    TOPICS,
    get,
    has_cleared,
    is_online,
    needs_mosquitto,
    process,
    stamp,
)
from tests.support.lane import market_file, recording
from tests.support.views import dlmp, report_data

pytestmark = pytest.mark.slow

PARTS = ["price_p", "price_q", "energy", "loss", "congestion", "voltage"]


def send(peer, frames, start, end):
    """One message for each device and minute."""
    part = frames[frames["time"].between(stamp(start), stamp(end), "left")]
    for (_, device), rows in part.groupby([part["time"].str[:16], "device"]):
        body = rows.drop(columns="device").to_dict("records")
        peer.send(TOPICS.pmu(device), body).wait_for_publish(60)


def heard(peer, kind, keys):
    """The distinct rows of a kind's messages. One that came again, changed, is there twice."""
    rows = [
        {key: body[key] for key in ("cleared_at", *keys)} | period
        for topic, bodies in peer.heard.items()
        for body in bodies
        if topic == "/".join([TOPICS.root, kind, *(body.get(key, "") for key in keys)])
        for period in body["periods"]
    ]
    return indexed(pd.DataFrame(rows).drop_duplicates(), keys)


def indexed(table, keys):
    return table.set_index(["cleared_at", "period_start", *keys]).sort_index()


@needs_mosquitto
def test_the_daemon_publishes_what_a_replay_writes_also_across_a_restart(tmp_path):
    market, frames = market_file(tmp_path, live=True), recording(3)
    log, state, out = tmp_path / "log", tmp_path / "state", tmp_path / "out"
    frames = frames[frames["time"] < stamp(2.2)]
    frames.to_csv(tmp_path / "frames.csv", index=False)
    assert dlmp("replay", tmp_path / "frames.csv", "--config", market, "--out", out) == 0
    kinds = map(TOPICS.every, ("price", "dispatch"))
    with Mosquitto(tmp_path) as broker, Peer(broker.url, TOPICS.status, *kinds) as peer:
        for start, end in ((0, 1.4), (1.4, 2.2)):
            daemon = process(market, broker.url, log, "--state", state)
            try:
                wait_for(lambda: is_online(peer))
                send(peer, frames, start, end)
                wait_for(lambda end=end: has_cleared(peer, int(end)))
                url = re.findall(r"The page is at (\S+)", log.read_text())[-1]
                (page,) = json.loads(get(f"{url}api/market")[1])["runs"]
            finally:
                daemon.kill()
                daemon.wait()
            wait_for(lambda: not is_online(peer))
    assert "Resumed from the clearing" in log.read_text() and "cannot be" not in log.read_text()
    for kind, file, keys, columns in (
        ("price", "prices.csv", ["bus", "phase"], [*PARTS, "quality"]),
        ("dispatch", "dispatch.csv", ["participant"], ["p_mw", "q_mvar", "price_p"]),
    ):
        replayed = indexed(pd.read_csv(out / file), keys)[columns]
        live = heard(peer, kind, keys)[columns]
        pd.testing.assert_frame_equal(live, replayed, rtol=0, atol=2e-6)

    # Not merely equal: they are the network's own, with the lateral's current binding.
    first = heard(peer, "price", ["bus", "phase"]).loc[stamp(2), stamp(2)]
    assert first["congestion"]["lane2", "b"] > 10 > abs(first["congestion"]["farm", "a"])
    nodes = list(zip(page["buses"], page["phases"], strict=True))
    assert page["prices"]["price_p"][1] == first["price_p"][nodes].tolist()
    assert dlmp("report", state, "--reference", out, "--out", tmp_path / "report.html") == 0
    found = report_data(tmp_path / "report.html")["runs"][0]["comparison"]
    assert found["prices"] == 2 * len(nodes) and found["worst"] <= 2e-6
    table = next(api.replay(tmp_path / "frames.csv", market)).price_table()
    assert set(zip(table["bus"], table["phase"], strict=True)) == set(nodes)


def test_check_counts_the_nodes_and_refuses_a_meter_that_is_not_there(tmp_path, capsys):
    assert dlmp("check", market_file(tmp_path, live=True)) == 0
    assert "26 nodes at 11 buses, by phase. Buses with a device: 2." in capsys.readouterr().out
    assert dlmp("check", market_file(tmp_path, True, '[bids]\nown_meter = ["roof"]')) == 2
    assert "the bus of 'roof' has no device" in capsys.readouterr().err
