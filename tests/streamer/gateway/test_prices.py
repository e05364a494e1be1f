"""Three-phase PMUs, through the gateway and Mosquitto, give the prices that the CSV gives."""

import asyncio
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

import dlmp
from dlmp.config.service import MetricsTable
from dlmp.simulators.files import write_market
from dlmp.simulators.pmu_server import PmuServer
from dlmp.simulators.study import study33
from dlmp.simulators.world import World
from dlmp.streamer.gateway import Gateway
from dlmp.streamer.mqtt.broker import LOOPBACK, free_port
from dlmp.streamer.recording import write_recording
from tests.support.brokers import MOSQUITTO, Mosquitto, Peer, until, wait_for
from tests.support.daemons import running

pytestmark = pytest.mark.slow


@pytest.mark.skipif(not MOSQUITTO, reason="Mosquitto is not installed")
def test_the_gateways_prices_are_the_csvs(tmp_path):
    scenario, address = study33(switching=False), f"tcp://{LOOPBACK}:{free_port()}"
    world = World(scenario)
    frames = world.advance(world.time_ns + 16 * 60 * 10**9)
    write_recording(tmp_path / "a.csv", [frames])
    (right,) = dlmp.replay(tmp_path / "a.csv", write_market(scenario, timedelta(hours=1), tmp_path))
    server = PmuServer(scenario.config, scenario.frames_per_second, unbalance=0.01)
    served = replace(scenario, config=server.configured(address))
    config = dlmp.load_config(write_market(served, timedelta(hours=1), tmp_path))
    config = config.model_copy(update={"metrics": MetricsTable(port=0)})

    async def send(url):
        gateway = Gateway(config, broker=url)
        async with server.serving(address):
            task = asyncio.create_task(gateway.run())
            await asyncio.wait_for(server.wanted(), 60)
            await server.play([frames], np.inf)
            await until(lambda: gateway.published == len(frames))
            gateway.stop()
            await task

    with (
        Mosquitto(tmp_path) as broker,
        Peer(broker.url, "dlmp/feeder33/status", "dlmp/feeder33/price/#") as peer,
        running(config, broker.url),
    ):
        wait_for(lambda: peer.last("dlmp/feeder33/status"))
        asyncio.run(send(broker.url))
        topics = [f"dlmp/feeder33/price/{bus}" for bus in right.prices.buses]
        wait_for(lambda: all(map(peer.last, topics)))
        found = [[period["price_p"] for period in peer.last(topic)["periods"]] for topic in topics]
    assert right.quality() != "fallback" and np.ptp(right.prices.price_p[0]) > 1
    # The protocol's floats have seven digits.
    np.testing.assert_allclose(np.transpose(found), right.prices.price_p, rtol=1e-3)
