"""A daemon on an unbalanced network: its ledger, its settlement, its meters and a restart."""

import json
import shutil
import sqlite3
from contextlib import closing
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from dlmp.common.errors import InputError
from dlmp.common.times import to_ns
from dlmp.config import load_config
from dlmp.daemon.replay.run import StateReplay
from dlmp.daemon.store.accounts import settle_ledger
from dlmp.daemon.store.audit import largest_difference
from dlmp.daemon.store.ledger import Ledger
from dlmp.files.meter_file import read_meters
from dlmp.grid.nodes import Node
from tests.support.bills import dlmp
from tests.support.daemons import TOPICS, Rig, at, changed, stamp
from tests.support.lane import market_file, recording

pytestmark = pytest.mark.slow
FORECAST = TOPICS.operator("forecast")
FARM = """
[[generator]]
id = "digester"
bus = "farm"
phases = "ac"
connection = "delta"
p_max_mw = 0.01
"""


def feed(rig, frames, first, end):
    for start in np.arange(first, end, 1 / 15):
        rows = frames[(frames["time"] >= stamp(start)) & (frames["time"] < stamp(start + 1 / 15))]
        own = rows.groupby("device")
        rig.feed(
            [(TOPICS.pmu(name), part.to_json(orient="records").encode()) for name, part in own]
        )


@pytest.fixture(scope="module")
def frames():
    return recording(3)


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    return load_config(market_file(tmp_path_factory.mktemp("lane"), True, FARM)).overridden()


@pytest.fixture(scope="module")
def cleared(config, frames, tmp_path_factory):
    with Rig(config, state := tmp_path_factory.mktemp("state")) as rig:
        feed(rig, frames, 0, 1)
        rig.ask(TOPICS.report("roof"), {"time": stamp(1), "p_mw": 0.02})
        feed(rig, frames, 1, 2)
    return state


@pytest.fixture
def state(cleared, tmp_path):
    return shutil.copytree(cleared, tmp_path / "state")


def test_each_node_and_participant_is_settled_at_its_own_price(state, frames, tmp_path):
    with Ledger(state) as ledger:
        settled, clearing = settle_ledger(ledger, None, None, 0, tmp_path), ledger.clearing(at(1))
    lines = pd.read_csv(tmp_path / "lines.csv").set_index("account")
    assert set(lines.index) == {"roof", "mill", "digester", "farm.a", "farm.c", "head"}
    prices = clearing.price_table().set_index(["period_start", "bus", "phase"]).loc[at(1)]
    for account, node in {"roof": ("lane2", "b"), "farm.c": ("farm", "c")}.items():
        assert lines.loc[account, "price_p"] == pytest.approx(prices.loc[node, "price_p"], abs=2e-6)
    # It is at no bound, so it is paid its marginal cost.
    mill = lines.loc["mill"]
    assert mill["price_p"] == pytest.approx(30 + 40 * 4 * mill["scheduled_mwh"], abs=0.05)
    assert (mill["source"], lines.loc["roof", "source"]) == ("setpoint", "report")
    rows = frames[(frames["time"] >= stamp(1)) & (frames["time"] < stamp(2))]
    mw = rows.eval("v_mag * i_mag / 1e6") * np.cos(np.radians(rows["v_ang"] - rows["i_ang"]))
    mwh, energy = mw.groupby(rows["device"]).sum() / 360, lines["metered_mwh"]
    assert energy["head"] == pytest.approx(mwh["head"], abs=1e-5)
    assert energy[["farm.a", "farm.c", "digester"]].sum() == pytest.approx(mwh["farm"], abs=1e-5)
    assert sum(own.total for own in settled.statements) == 0
    assert settled.unbilled
    assert pd.read_csv(tmp_path / "gaps.csv")["gap"].tolist() == [
        "mill is settled on its setpoint alone: its bus has no device",
        "roof is settled on its reports alone: its bus has no device",
    ]


def test_a_late_smart_meter_is_billed_if_it_reads_every_phase(config, state, frames, tmp_path):
    with Rig(config, state) as rig:
        rig.ask(TOPICS.meter("roof"), {"time": stamp(1), "p_kw": -12})
        for period, phases in ((1, "a"), (2, "ac")):
            rows = [{"time": stamp(period), "phase": p, "p_kw": -8, "q_kvar": 4} for p in phases]
            assert rig.ask(TOPICS.meter("digester"), rows) is None
        feed(rig, frames, 2, 3)
    with Ledger(state) as ledger:
        settle_ledger(ledger, None, None, 0, tmp_path)
    lines = pd.read_csv(tmp_path / "lines.csv").set_index("account")
    roof, unit = lines.loc["roof"], lines.loc["digester"]
    assert (roof["source"].iloc[0], roof["metered_mwh"].iloc[0]) == ("smart_meter", 0.003)
    assert unit["source"].tolist() == ["setpoint", "smart_meter"]
    assert unit[["metered_mwh", "metered_mvarh"]].iloc[1].tolist() == [0.004, -0.002]
    assert (tmp_path / "gaps.csv").read_text().count("roof is settled") == 1


def test_an_audit_finds_one_changed_price(state):
    changes = [
        "prices SET price_p = price_p + 1 WHERE bus = 'mill' AND phase = 'b'",
        """setpoints SET extra = '{"price_p":1,"price_q":0}' WHERE participant = 'mill'""",
    ]
    with Ledger(state) as ledger, closing(sqlite3.connect(ledger.path)) as database:
        assert largest_difference(ledger, at(2)) < 1e-5
        for change, least in zip(changes, (0.9, 30), strict=True):
            database.executescript(f"DROP TRIGGER no_update_{change.split()[0]}; UPDATE {change};")
            assert largest_difference(ledger, at(2)) > least


def test_a_restart_keeps_the_model_and_prunes_and_stores_the_network_once(config, frames, state):
    new = changed(config, bids={"own_meter": ("digester",)}, estimator={"window_minutes": 60})
    with Rig(new, state) as rig:
        assert rig.pipeline.state.last_model.model.phases
        parts = rig.store._rows("SELECT digest FROM parts")
        send_readings(rig, "church", [{"time": stamp(t), "p_kw": 280} for t in (-4, -3)])
        feed(rig, frames, 2, 3)
        assert rig.store.clearing(at(3)).dispatch.participants
        assert [event.kind for event in rig.store.events()] == ["config_changed"]
        assert rig.store._rows("SELECT digest FROM parts") == parts and len(parts) == 4
        assert [reading.start_ns for _, reading in rig.store.readings()] == [to_ns(at(-3))]
        assert list(rig.pipeline.schedule.readings.rows[Node("church")]) == [to_ns(at(-3))]
        period = next(rig.store.periods(at(2), None))
        own = next(each for each in period.positions if each.participant == "digester")
        assert own.metered == period.injection["farm.a"] + period.injection["farm.c"]


def test_forecasts_by_phase_are_the_same_after_a_restart(config, tmp_path):
    state = tmp_path / "state"

    def send(*rows):
        keys = ("name", "phase", "p_mw")
        rows = [dict(zip(keys, row, strict=True), time=stamp(4), q_mvar=0) for row in rows]
        return rig.ask(FORECAST, {"forecasts": rows})

    def expected():
        nodes, usual = [Node("farm", "a"), Node("farm", "c")], np.ones((1, 2), complex)
        return rig.pipeline.schedule.node_forecasts(nodes, usual, at(4), at(1) - at(0)).tolist()

    with Rig(config, state) as rig:
        for row in [("farm", "b", 1), ("farm", "x", 1), ("mill", "a", 1)]:
            assert not send(row)["accepted"]
        assert "a total and a phase" in send(("farm", "a", 1), ("farm", None, 2))["reason"]
        for row in [("farm", "c", 0.3), ("farm", None, 0.4), ("Farm", "A", 0.2)]:
            assert send(row)["accepted"]
        assert expected() == [[0.2, 1]]
    with Rig(config, state) as rig:
        assert expected() == [[0.2, 1]]


def send_readings(rig, name, body):
    return rig.ask(TOPICS.meter(name), json.dumps(body).encode())


def test_readings_are_those_of_a_file_and_outlast_a_restart(config, tmp_path):
    state = tmp_path / "state"
    config = changed(config, market={"meter_minutes": 5, "meter_stamp": "end"})
    rows = [
        {"time": stamp(1), "name": "church", "phase": "a", "p_kw": 280, "v_mag": 7100.5},
        {"time": stamp(4 / 3), "name": "church", "phase": "A", "p_kw": 270.5, "q_kvar": 80},
        {"time": stamp(1), "name": "roof", "phase": None, "p_kw": -20},
    ]
    pd.DataFrame(rows).to_csv(file := tmp_path / "meters.csv", index=False)
    filed = repr(read_meters(file, config.recording, config.market).rows)
    with Rig(config, state) as rig:
        assert send_readings(rig, "Church", rows[:2]) is send_readings(rig, "roof", rows[2]) is None
        assert repr(rig.pipeline.schedule.readings.rows) == filed
    with Rig(config, state) as rig:
        assert repr(rig.pipeline.schedule.readings.rows) == filed
    moved = (replace(config.generator[0], bus="lane1"), *config.generator[1:])
    with Rig(config.model_copy(update={"generator": moved}), state) as rig:
        assert list(rig.pipeline.schedule.readings.rows) == [Node("church", "a")]


def test_a_bad_reading_refuses_its_message(config, state):
    row = {"time": stamp(1), "phase": "a", "p_kw": 280}
    with Rig(config, state) as rig:
        for name, body, words in [
            ("nowhere", row, "no bus"),
            ("lane1", row, "no phase a"),
            ("church", row | {"name": "farm"}, "on the topic of church"),
            ("church", [row, row | {"p_kw": 1}], "disagree"),
            ("church", [row, row | {"time": stamp(1.5)}], "overlap"),
            ("church", [row, {"time": stamp(2)}], "p_kw"),
            ("church", row | {"time": stamp(10_000)}, "days ahead"),
            ("church", 7, "valid dictionary"),
        ]:
            reply = send_readings(rig, name, body)
            assert words in reply["reason"] and name in reply["reason"]
        assert not rig.pipeline.schedule.readings.rows


def test_a_reload_and_late_readings_are_replayed_on_the_network_as_it_was(config, frames, state):
    new = config.model_copy(update={"generator": config.generator[:-1]})
    with Rig(config, state) as rig:
        assert rig.ask(TOPICS.meter("roof"), {"time": stamp(1), "p_kw": -12}) is None
        assert rig.reload(new).lines == ("[[generator]] 'digester' is removed",)
        feed(rig, frames, 2, 3)
        (replayed,) = StateReplay(rig.store, at(3)).results()
        assert replayed.comparison.price_difference < 1e-6 and not replayed.comparison.how
        assert replayed.pipeline.schedule.readings.rows[Node("roof")]
        script = config.network.file.read_text()
        try:
            config.network.file.write_text(script + "\nNew Load.more bus1=farm.1 phases=1 kw=1\n")
            with pytest.raises(InputError, match="has changed since"):
                list(StateReplay(rig.store).results())
        finally:
            config.network.file.write_text(script)


def test_a_price_and_a_reading_are_corrected_and_a_bus_with_no_device_is_billed(state, tmp_path):
    def settled(*options):
        assert dlmp("settle", state, "--out", tmp_path, *options) == 0
        return pd.read_csv(tmp_path / "lines.csv").set_index("account")

    before, when = settled(), ("--start", stamp(1), "--reason", "a test")
    assert dlmp("correct", state, *when, "--price", 31) == 0
    assert dlmp("correct", state, *when, "--account", "farm.c", "--mwh", -0.002) == 0
    (path := tmp_path / "meters.csv").write_text(f"time,name,phase,kwh\n{stamp(1)},lane2,b,5")
    after = settled("--meters", path, "--meter-minutes", 15)
    assert after.loc["head", "price_p"] == 31 != before.loc["head", "price_p"]
    assert after.loc["lane2.b", "price_p"] == after.loc["roof", "price_p"]
    assert after.loc[["farm.c", "lane2.b"], "metered_mwh"].tolist() == [-0.002, -0.005]
    # It is paid what it would have made of its own price, on a bid of 30 p + 20 p**2.
    mill = after.loc["mill"]
    mw, best_mw = 4 * mill["scheduled_mwh"], max(mill["price_p"] - 30, 0) / 40
    profit = mill["scheduled"] + mill["services"] - (30 * mw + 20 * mw**2) / 4
    assert mill["services"] > 0.01 and profit == pytest.approx(20 * best_mw**2 / 4, abs=1e-3)
