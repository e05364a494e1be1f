"""Feeders and recordings played over MQTT to the real daemon."""

import asyncio
import time
from contextlib import asynccontextmanager
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

import dlmp
from dlmp.common.errors import InputError
from dlmp.common.times import SECOND_NS, iso
from dlmp.daemon.service import Daemon
from dlmp.simulators import feed
from dlmp.simulators.choices import chosen_start
from dlmp.simulators.faults import Fault, usual_fault
from dlmp.simulators.files import write_market
from dlmp.simulators.loop import Loop
from dlmp.simulators.noise import Meters
from dlmp.simulators.playback import Pace
from dlmp.simulators.publish import publish_live, publish_recording, publish_world
from dlmp.simulators.study import study33
from dlmp.simulators.world import World
from dlmp.streamer.mqtt.broker import embedded_broker
from dlmp.streamer.mqtt.messages import DispatchMessage, StatusMessage
from dlmp.streamer.mqtt.topics import Topics
from dlmp.streamer.recording import write_recording
from tests.support.brokers import listening, until
from tests.support.daemons import changed

pytestmark = pytest.mark.slow

PERIOD = timedelta(minutes=15)
SCENARIO = replace(study33(storage=False, flexible=False), meters=Meters.perfect())
TOPICS = Topics(SCENARIO.config.market.name)


@asynccontextmanager
async def serving(scenario, folder):
    config = dlmp.load_config(write_market(scenario, 4 * PERIOD, folder))
    config = config.model_copy(update={"metrics": config.metrics.model_copy(update={"port": 0})})
    async with asyncio.timeout(240), embedded_broker() as broker:
        daemon = Daemon(config, broker=broker, clock="data")
        running = asyncio.create_task(daemon.run())
        try:
            yield broker
        finally:
            daemon.stop()
            await running


async def play(scenario, periods, broker):
    world, cleared = World(scenario), []
    await publish_world(world, periods * PERIOD, broker, Pace(scenario.config), cleared.append)
    return world, cleared


def test_a_feeder_over_mqtt_lives_the_same_life_as_in_the_closed_loop(tmp_path):
    async def run():
        async with serving(SCENARIO, tmp_path) as broker:
            played = await play(SCENARIO, 2, broker)
            with pytest.raises(InputError, match="already cleared"):
                await play(SCENARIO, 1, broker)
            return played

    world, cleared = asyncio.run(run())
    *_, last = Loop(SCENARIO, 2 * PERIOD).steps()
    assert cleared == [SCENARIO.start + PERIOD, SCENARIO.start + 2 * PERIOD]
    np.testing.assert_allclose(world.truth.power[-1], last.truth.power[-1], atol=1e-4)
    assert world.cost == pytest.approx(last.cost, rel=1e-5)


def test_faults_neither_stall_the_sender_nor_hurry_it(tmp_path):
    start = SCENARIO.start
    kinds = ("late", "out-of-order", "duplicated", "nan", "future")
    scenario = SCENARIO.with_faults(
        Fault("silent", ("pmu20",), start + timedelta(minutes=14), start + timedelta(minutes=25)),
        *(usual_fault(kind, SCENARIO.config, start, 0) for kind in kinds),
    )

    async def run():
        async with serving(scenario, tmp_path) as broker:
            return await play(scenario, 2.2, broker)

    assert asyncio.run(run())[1][-1] == start + 2 * PERIOD


def test_a_published_recording_gives_its_replays_prices(tmp_path):
    path = tmp_path / "recording.csv"
    write_recording(path, (frames for frames, _ in Loop(SCENARIO, PERIOD).batches()))

    async def run():
        async with (
            serving(SCENARIO, tmp_path) as broker,
            listening(broker, TOPICS.price("18")) as (_, heard),
        ):
            config = SCENARIO.config
            assert await publish_recording([path], config, broker, Pace(config), print) == 180 * 34
            return await until(lambda: heard[TOPICS.price("18")])

    (message,) = asyncio.run(run())
    (clearing,) = dlmp.replay(path, tmp_path / "market.toml")
    found = [period["price_p"] for period in message["periods"]]
    np.testing.assert_allclose(found, clearing.prices.price_p[:, 17], atol=1e-5)


@pytest.mark.parametrize("minutes", [15, 5])
def test_a_recordings_meter_file_is_sent_as_its_intervals_end(tmp_path, monkeypatch, minutes):
    path, meters, sent = tmp_path / "recording.csv", tmp_path / "meters.csv", []
    write_recording(path, (frames for frames, _ in Loop(SCENARIO, PERIOD).batches()))
    ends = [iso(SCENARIO.start + k * timedelta(minutes=minutes)) for k in range(1, 6)]
    meters.write_text("time,name,kwh\n" + "".join(f"{end},18,{minutes}\n" for end in ends))
    keys = {"meter_file": meters, "meter_stamp": "end"}
    config = changed(SCENARIO.config, market=keys)

    async def record(self, reports):
        sent.extend((self.frames // 34, each.fields("end")) for each in reports)

    async def nothing(self):
        pass

    async def count(self, frames, pace):
        self.frames += len(frames)

    for name, stub in {"send_reports": record, "meet_daemon": nothing, "send_paced": count}.items():
        monkeypatch.setattr(feed.Feed, name, stub)

    async def run():
        async with embedded_broker() as broker:
            await publish_recording([path], config, broker, Pace(config), print)

    asyncio.run(run())
    # A message cannot say that it is of 5 minutes. The other goes ahead of the last minute.
    expected = [(168, ends[0], 60)] * (minutes == 15)
    assert [(rows, row["time"], row["p_kw"]) for rows, row in sent] == expected


def test_nothing_is_sent_before_the_daemon_listens_or_past_a_period_that_it_has_not_cleared(
    monkeypatch,
):
    monkeypatch.setattr(feed, "PATIENCE_SECONDS", 0.3)

    async def run():
        async with (
            embedded_broker() as broker,
            listening(broker, TOPICS.pmu("pmu1")) as (client, heard),
        ):
            playing = asyncio.create_task(play(SCENARIO, 2, broker))
            await asyncio.sleep(0.3)
            assert not heard
            status = StatusMessage(state="online").model_dump_json()
            await client.publish(TOPICS.status, status, qos=1, retain=True)
            with pytest.raises(InputError, match=r"not cleared 2026-06-01T15:15:00Z.*--clock data"):
                await playing
            await until(lambda: len(heard[TOPICS.pmu("pmu1")]) >= 15)
            return heard[TOPICS.pmu("pmu1")]

    assert asyncio.run(run())[-1][-1]["time"] == "2026-06-01T15:14:55Z"


def test_by_the_wall_clock_no_frame_is_early_and_only_fresh_dispatch_is_followed():
    scenario = replace(study33(start=chosen_start(None, wall=True)), frames_per_second=1)
    world = World(scenario)

    def order(name):
        period = {"period_start": scenario.start, "p_mw": 0.7, "q_mvar": 0, "energy_mwh": None}
        period["probe_mvar"] = 0.01
        return DispatchMessage(
            cleared_at=scenario.start,
            participant=name,
            period_minutes=15,
            expires_at=scenario.start + 2 * PERIOD,
            quality="good",
            reason="",
            periods=[period],
        ).model_dump_json()

    async def run():
        async with (
            embedded_broker() as broker,
            listening(broker, TOPICS.pmu("pmu1")) as (client, heard),
        ):
            await client.publish(TOPICS.dispatch("der7"), order("der7"), qos=1, retain=True)
            await asyncio.sleep(0.2)
            began_ns = time.time_ns()
            playing = asyncio.create_task(publish_live(world, timedelta(minutes=2), broker))
            (stamp,) = (row["time"] for row in (await until(lambda: heard[TOPICS.pmu("pmu1")]))[0])
            assert began_ns <= np.datetime64(stamp[:-1], "ns").astype(int) <= time.time_ns()
            await client.publish(TOPICS.dispatch("der12"), "{", qos=1)
            await client.publish(TOPICS.dispatch("der6"), order("der6"), qos=1)
            await until(lambda: world.truth.power[-1, 0] in (0.7 + 0.01j, 0.7 - 0.01j))
            playing.cancel()
            await asyncio.gather(playing, return_exceptions=True)

    asyncio.run(run())
    assert world.truth.power[-1, 1] == scenario.initial["der7"]


def test_a_speed_spaces_the_batches_by_their_believed_stamps(monkeypatch):
    monkeypatch.setattr("dlmp.simulators.playback.time.monotonic", lambda: 0.0)
    scenario = SCENARIO.with_faults(Fault("future", share=0.02))
    world, pace = World(scenario), Pace(scenario.config, speed=10)
    waits = [pace.add(frames) for frames in world.run(world.time_ns + 90 * SECOND_NS, pace.step_ns)]
    assert np.diff(waits[-6:]) == pytest.approx(1)
