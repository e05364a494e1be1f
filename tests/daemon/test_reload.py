"""A change of configuration while the market runs."""

import json
import threading
import time
from dataclasses import replace

import pytest

from dlmp.common.errors import InputError
from dlmp.config import write_config
from dlmp.config.hierarchy import ParentTable
from dlmp.daemon import proposals
from dlmp.daemon.proposals import ConfigFile, Proposal, propose
from dlmp.daemon.store.audit import largest_difference
from dlmp.grid.participants import Generator
from dlmp.simulators.feed import Feed
from tests.support.daemons import TOPICS, Market, Rig, at, changed, stamp

pytestmark = pytest.mark.usefixtures("seldom_scans")

SOLAR = Generator(id="solar", bus="2", p_max_mw=0.05, cost_linear=1)
QUICK = {"sample_seconds": 30, "horizon_periods": 2}


@pytest.fixture
def market(tmp_path):
    return Market(tmp_path, days=0.1, market=QUICK)


@pytest.fixture
def state(tmp_path):
    return tmp_path / "state"


def with_units(config, *generators):
    return config.model_copy(update={"generator": generators})


def outcomes(rig):
    return [change.outcome for change in rig.store.changes.all()][1:]


def names(rig, table, column, period):
    return set(rig.store.table(table, at(period), at(period + 1))[column])


@pytest.mark.slow
@pytest.mark.parametrize("kill", [None, "applied"])
def test_a_change_holds_once_from_the_next_period_whenever_the_daemon_dies(
    market, state, kill, monkeypatch
):
    new = with_units(market.config, market.config.generator[1], SOLAR)
    rig = Rig(market.config, state)
    rig.feed(market.messages(at(1.5)))
    rig.ask(TOPICS.bid("gen"), {"id": "a", "cost_linear": 4})
    rig.ask(TOPICS.report("gen"), {"time": stamp(1), "p_mw": 0.125, "q_mvar": 0})
    accepted = rig.reload(new)
    assert (accepted.outcome, accepted.start) == ("accepted", at(2))
    assert accepted.lines[0] == "[[generator]] 'gen' is removed"
    assert accepted.lines[1].startswith("[[generator]] 'solar' is added: bus = \"2\"")
    # Until then, the market is the old one.
    assert rig.ask(TOPICS.bid("gen"), {"id": "b", "cost_linear": 5})["accepted"]
    assert rig.ask(TOPICS.bid("solar"), {"id": "a", "cost_linear": 5}) is None
    if kill == "applied":
        monkeypatch.setattr(rig.store, "add_clearing", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            rig.feed(market.messages(at(2)))
    if kill:
        rig.store.close()
        rig = Rig(new, state)
    with rig:
        rig.feed(market.messages(at(2)))
        rig.feed(market.messages(at(3)))
        assert outcomes(rig) == ["accepted", "applied"]
        assert rig.store.changes.all()[-1].start == at(2)
        assert names(rig, "setpoints", "participant", 1) == {"gen", "peak", "battery", "pump"}
        assert names(rig, "setpoints", "participant", 2) == {"solar", "peak", "battery", "pump"}
        assert largest_difference(rig.store, at(2)) < 1e-5
        # Its last period is still settled on what it reported.
        last = rig.store.table("metered", at(1), at(2)).set_index(["source", "name"])
        assert last["p_mw"]["report", "gen"] == 0.125
        second, third = rig.published[-2:]
        assert json.loads(second.messages[TOPICS.dispatch("gen")])["periods"] == []
        assert TOPICS.dispatch("gen") not in third.messages
        # The practice feeder, which still has it, must not wait for its setpoints.
        feed = Feed(market.config, lambda *_: None)
        for topic, payload in (*second.messages.items(), *third.messages.items()):
            feed._hear(topic, payload, False)
        feed._hear(TOPICS.status, third.status.model_dump_json().encode(), False)
        assert feed._has_cleared(at(3)) and not feed._has_cleared(at(4))
        told = [json.loads(text)["id"] for to, text in rig.queues.replies if to.endswith("/gen")]
        assert sorted(filter(None, told)) == ["b"]
        rig.queues.replies.clear()
        assert rig.ask(TOPICS.bid("solar"), {"id": "a", "cost_linear": 5})["accepted"]


def test_a_later_file_replaces_one_that_waits_unless_it_is_bad(market, state):
    new = with_units(market.config, SOLAR)
    with Rig(market.config, state) as rig:
        rig.feed(market.messages(at(1)))
        rig.ask(TOPICS.bid("gen"), {"id": "a", "cost_linear": 4})
        assert rig.reload(new).lines[-1].startswith("With 'gen' go 1 of its bids:")
        rig.reload(with_units(market.config, replace(SOLAR, bus="9")))
        assert rig.worker.reloads.waiting and "'9'" in rig.worker.reloads.last.reason
        assert "'9'" not in rig.queues.reload.reason and "not valid" in rig.queues.reload.reason
        assert "'9'" in next(e.message for e in rig.store.events() if e.kind == "config_refused")
        assert rig.reload(market.config).lines == ("The change that was waiting is dropped",)
        assert not rig.worker.reloads.waiting
        rig.reload(new)
    with Rig(market.config, state) as rig:
        expected = ["accepted", "refused", "superseded", "unchanged", "accepted", "superseded"]
        assert outcomes(rig) == expected


def test_a_renamed_battery_says_what_it_loses_before_and_after(market, state):
    renamed = (replace(market.config.storage[0], id="batery"),)
    with Rig(market.config, state) as rig:
        rig.feed(market.messages(at(1)))
        held = rig.store.clearing(at(1)).dispatch_table().set_index("participant")["energy_mwh"]
        mwh = f"{held['battery'].iloc[0]:.6f}"[:4]
        answer = rig.reload(market.config.model_copy(update={"storage": renamed}))
        assert answer.lines[-1].startswith(f"With 'battery' go the {mwh}")
        rig.worker._change(None)
        (event,) = (e for e in rig.store.events() if e.kind == "report_dropped")
        assert event.message.startswith(f"Of battery, the carried {mwh}")


def test_a_file_of_prices_is_read_again_and_before_any_clearing_at_once(market, state):
    with Rig(market.config, state) as rig:
        market.config.substation.price_file.write_text(f"time,price\n{stamp(0)},7")
        assert "cut short" in rig.reload(market.config).lines[0]
        market.config.substation.price_file.write_text(f"time,price\n{stamp(0)},77\n")
        (line,) = rig.reload(market.config).lines
        assert line == "[substation] price_file: the file's content has changed"
        rig.feed()
        assert list(rig.pipeline.schedule.wholesale.values()) == [77]


@pytest.fixture(autouse=True)
def brief(monkeypatch):
    monkeypatch.setattr(proposals, "QUIET_SECONDS", 0)


def test_keys_that_cannot_change_are_named(market):
    config = market.config
    head = config.bus[0].model_copy(update={"device": "other"})
    for new, words in (
        (changed(config, market={"period_minutes": 5}), "period_minutes .* new state folder"),
        (changed(config, market={"sample_seconds": 5}), "sample_seconds .* restart"),
        (changed(config, market={"per_phase": True}), "by phase"),
        (changed(config, mqtt={"wait_seconds": 9}), "mqtt"),
        (config.model_copy(update={"parent": ParentTable(name="above")}), "parent"),
        (config.model_copy(update={"bus": (head, *config.bus[1:])}), "substation's device"),
    ):
        with pytest.raises(proposals.Unfit, match=words):
            raise propose(lambda new=new: new, config)


def test_no_first_part_of_a_file_is_taken_for_the_whole(market):
    file = ConfigFile(market.path)
    config, text = file.first(), market.path.read_text()
    edited = text.replace("horizon_periods = 2", "horizon_periods = 3")
    added = edited + '[[generator]]\nid = "new"\nbus = "2"\np_max_mw = 1\ns_max_mva = 0.5\n'
    line_ends = [k for k, letter in enumerate(edited.rstrip()) if letter == "\n"]
    for cut in (*(edited[: k + 1] for k in line_ends), edited[:-2], added.rpartition("s_max")[0]):
        market.path.write_text(cut)
        with pytest.raises(InputError):
            file()
    market.path.write_text(edited)
    assert file().market.horizon_periods == 3
    market.path.write_text(text + "# end\n")
    assert isinstance(propose(file, config), Proposal)
    file.accepted()
    write_config(with_units(config, SOLAR), market.path)
    assert "cut short" in str(propose(file, config))
    market.path.write_text(market.path.read_text() + "# end")
    assert isinstance(propose(file, config), Proposal)
    market.path.unlink()
    assert market.path.name in str(propose(file, config))


def test_a_file_that_is_still_being_written_is_refused(market, monkeypatch):
    monkeypatch.setattr(proposals, "QUIET_SECONDS", 0.2)
    path, done = market.config.substation.price_file, threading.Event()

    def write():
        while not done.wait(0.005):
            with path.open("a") as file:
                file.write("\n")

    threading.Thread(target=write).start()
    time.sleep(0.02)
    try:
        assert "still being written" in str(propose(lambda: market.config, market.config))
    finally:
        done.set()
