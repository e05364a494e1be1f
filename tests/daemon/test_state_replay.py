"""A state folder gives its prices again, and then those of a market that never ran."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest

import dlmp
from dlmp.cli import main
from dlmp.common.errors import InputError
from dlmp.common.flags import Cause
from dlmp.config import write_config
from dlmp.daemon.replay.run import StateReplay
from dlmp.daemon.replay.what_if import WhatIf
from dlmp.daemon.store.ledger import Ledger
from dlmp.engine import stages
from dlmp.grid.participants import Generator, Storage
from tests.support.brokers import Mosquitto, Peer, wait_for
from tests.support.daemons import (
    TOPICS,
    Market,
    Rig,
    at,
    changed,
    has_cleared,
    is_online,
    needs_mosquitto,
    running,
    stamp,
)

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("seldom_scans")]

QUICK = {"sample_seconds": 30, "horizon_periods": 2}
SOLAR = Generator(id="solar", bus="2", p_max_mw=0.05, cost_linear=1)


def command(*words):
    with pytest.raises(SystemExit) as stop:
        main([str(word) for word in words])
    return stop.value.code or 0


def replayed(state, start=None, end=None, what_if=None):
    with Ledger(state) as ledger:
        return list(StateReplay(ledger, start, end, what_if).results())


def largest(results):
    return max(
        max(r.comparison.price_difference, r.comparison.setpoint_difference) for r in results
    )


@needs_mosquitto
def test_a_daemon_on_a_broker_through_a_reload_a_backup_and_a_restart(tmp_path, capsys):
    market, state, copy = Market(tmp_path, 0.1, market=QUICK), tmp_path / "state", tmp_path / "copy"
    forecast = {"time": stamp(3), "name": "6", "p_mw": 0.7, "q_mvar": 0.2}

    def ask(topic, id, **body):
        peer.send(topic, {"id": id, **body})
        heard = [TOPICS.operator("reply"), *map(TOPICS.reply, ("gen", "battery", "solar"))]
        (reply,) = wait_for(lambda: [r for t in heard for r in peer.heard[t] if r["id"] == id])
        assert reply["accepted"], reply

    def run_to(period):
        market.send(peer, at(period))
        wait_for(lambda: has_cleared(peer, int(period)))

    filters = [TOPICS.status, *map(TOPICS.every, ("price", "dispatch", "reply", "operator/reply"))]
    with Mosquitto(tmp_path) as broker, Peer(broker.url, *filters) as peer:
        with running(market.config, broker.url, state=state) as daemon:
            wait_for(lambda: is_online(peer))
            run_to(1.2)
            ask(TOPICS.bid("gen"), "dear", cost_linear=35, cost_quadratic=90)
            ask(TOPICS.report("battery"), "low", p_mw=0, q_mvar=0, energy_mwh=0.05)
            ask(TOPICS.operator("wholesale"), "w", prices=[{"time": stamp(3), "price": 70}])
            run_to(2.2)
            # Each replaces what the last clearing had.
            ask(TOPICS.bid("gen"), "off", withdraw="dear")
            ask(TOPICS.operator("wholesale"), "x", prices=[{"time": stamp(3), "price": 55}])
            ask(TOPICS.operator("forecast"), "f", forecasts=[forecast])
            new = market.config.model_copy(
                update={"generator": (market.config.generator[0], SOLAR)}
            )
            daemon.reload(new)
            wait_for(lambda: peer.last(TOPICS.status).get("reload", {}).get("start") == stamp(3))
            run_to(3.4)
            assert command("backup", state, "--out", copy) == 0
        with Peer(broker.url, TOPICS.every("dispatch")) as late:
            wait_for(lambda: len(late.heard) == 5)
        idle = [topic for topic in late.heard if not late.last(topic)["periods"]]
        assert idle == [TOPICS.dispatch("peak")]
        # The restart is a restore.
        with running(new, broker.url, state=copy) as daemon:
            wait_for(lambda: is_online(peer))
            ask(TOPICS.bid("solar"), "less", p_max_mw=0.02)
            run_to(5)
        assert not daemon.faults
    for path in (new.substation.price_file, new.market.forecast_file):
        path.unlink()
    assert command("replay", copy, "--out", tmp_path / "again") == 0
    assert "As published: 5 of 5" in capsys.readouterr().out
    table = pd.read_csv(tmp_path / "again" / "prices.csv", dtype={"bus": str})
    heard = {
        (message["cleared_at"], period["period_start"], bus): period["price_p"]
        for bus in "123456"
        for message in peer.heard[TOPICS.price(bus)]
        for period in message["periods"]
    }
    own = table.set_index(["cleared_at", "period_start", "bus"])["price_p"].to_dict()
    assert len(own) == 60 and own == pytest.approx(heard, abs=1e-6)
    assert [round(heard[stamp(k), stamp(3), "1"]) for k in (2, 3)] == [70, 55]
    (last,) = dlmp.replay(copy, start=at(5))
    assert last.prices.price_p[0] == pytest.approx([heard[stamp(5), stamp(5), b] for b in "123456"])


@pytest.fixture(scope="module")
def past(tmp_path_factory):
    """Three periods in closed loop, with a bid."""
    folder = tmp_path_factory.mktemp("past")
    market = Market(folder, 0.1, market=QUICK | {"forecast_file": None})
    market.rewrite(market={"forecast_file": None})
    rows = [{"time": stamp(k), "price": price} for k, price in enumerate((40, 90, 80, 70, 5))]
    with Rig(market.config, folder / "state") as rig:
        rig.ask(TOPICS.bid("gen"), {"id": "a", "p_max_mw": 0.15})
        rig.ask(TOPICS.operator("wholesale"), {"prices": rows})
        for period in (1, 2, 3):
            rig.feed(market.messages(at(period)))
            dispatch = rig.store.clearing(at(period)).dispatch
            market.world.dispatch(dict(zip(dispatch.participants, dispatch.power[0], strict=True)))
    return market.config, folder / "state"


def test_a_what_if_that_changes_nothing_gives_what_was_published(past):
    config, state = past
    assert largest(replayed(state, what_if=WhatIf(config))) < 1e-6


def test_a_what_if_keeps_the_real_load_and_stores_its_own_energy(past):
    config, state = past
    second = Storage(
        id="second",
        bus="5",
        charge_max_mw=0.1,
        discharge_max_mw=0.1,
        energy_max_mwh=0.1,
        energy_initial_mwh=0.03,
        energy_final_mwh=0,
    )
    units = {"generator": config.generator[1:], "storage": (*config.storage, second)}
    results = replayed(state, what_if=WhatIf(config.model_copy(update=units)))
    with Ledger(state) as ledger:
        for each in results[1:]:
            real, own = ledger.inputs(each.result.clearing.cleared_at).case, each.result.case
            assert own.load == pytest.approx(real.load, abs=1e-9)
    tables = [each.comparison.dispatch.set_index("participant") for each in results]
    assert all(abs(t["p_mw"]["gen"]) < 1e-6 < 0.1 < t["published_p_mw"]["gen"] for t in tables)
    # It sells what it had once, and not in every period.
    assert sum(t["p_mw"]["second"] for t in tables) / 4 == pytest.approx(0.03, rel=0.11)


def test_a_limit_is_tried_and_compared(past, tmp_path, capsys):
    config, state = past
    with Ledger(state) as ledger:
        load = ledger.inputs(at(3)).case.load[0].sum().real
    write_config(changed(config, substation={"p_max_mw": load - 0.25}), tmp_path / "try.toml")
    words = ("replay", state, "--start", stamp(3), "--out", tmp_path / "out")
    assert command(*words, "--config", tmp_path / "try.toml") == 0
    assert "[substation] p_max_mw: from none" in capsys.readouterr().out
    assert pd.read_csv(tmp_path / "out" / "compared_prices.csv")["difference_price_p"].min() > 5
    assert json.loads((tmp_path / "out" / "run.json").read_text())["what_if"]


def test_a_what_if_names_each_change_that_it_cannot_heed(past, tmp_path):
    config, state = past
    gen, peak = config.generator
    units = {
        "generator": (replace(gen, p_max_mw=0.3), replace(peak, cost_linear=5)),
        "storage": (replace(config.storage[0], energy_initial_mwh=0.1),),
    }
    tried = changed(config.model_copy(update=units), streams={"spike_ratio": 4})

    def notes(config):
        with Ledger(state) as ledger:
            run = StateReplay(ledger, at(1), at(2), WhatIf(config))
            list(run.results())
        return [note.partition(" no effect")[0] for note in run.notes]

    assert notes(changed(tried, substation={"price": 9, "price_file": None})) == [
        "p_max_mw of 'gen' has",
        "energy_initial_mwh of 'battery' has",
        "[streams] has",
        "[substation]'s prices have",
    ]
    with (path := config.substation.price_file).open("a") as file:
        file.write(f"{stamp(999)},1\n")
    assert notes(config) == [f"{path} is taken as it then was: to try it as it now is, rename it."]


def test_what_cannot_be_tried_is_refused(past):
    config, state = past
    moved = (replace(config.generator[0], bus="2"), config.generator[1])
    for other, words in (
        (config.model_copy(update={"generator": moved}), "another id"),
        (changed(config, market={"sample_seconds": 5}), "sample_seconds was 30"),
        (changed(config, market={"per_phase": True}), "not by phase"),
    ):
        with pytest.raises(InputError, match=f"^the what-if cannot be tried: .*{words}"):
            replayed(state, what_if=WhatIf(other))


def test_a_reload_that_is_given_the_file_asks_for_the_folder(past, capsys):
    assert command("reload", past[1].with_name("market.toml")) == 2
    assert "give the folder of its --state" in capsys.readouterr().err


def test_a_replay_that_is_not_what_was_published_says_so(past, tmp_path, monkeypatch):
    opened = stages.open_case

    def dearer(*arguments):
        case, flags = opened(*arguments)
        return replace(case, price=case.price + 0.01), flags

    monkeypatch.setattr(stages, "open_case", dearer)
    (clearing,) = dlmp.replay(past[1], end=at(2))
    assert any(map(Cause.REPLAY_DIFFERS.raised, clearing.flags)) and clearing.quality() != "good"
    assert command("replay", past[1], "--end", stamp(2), "--out", tmp_path) == 1


def test_a_state_of_the_last_release_says_what_it_lacks(tmp_path, capsys):
    state = shutil.copytree(Path(__file__).parents[1] / "released/0b7e452/state", tmp_path / "s")
    assert command("replay", state, "--out", tmp_path / "out") == 2
    said = capsys.readouterr().err
    assert "An earlier release" in said and "--reproduce" in said
    assert not (tmp_path / "out").exists()
