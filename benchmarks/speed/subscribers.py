"""The two subscribers. Each says when it is ready, and reports once it has had so many frames."""

import asyncio
import json
import sys
import time
from pathlib import Path

import aiomqtt

# With no frame for so long, the rest are lost.
PATIENCE_SECONDS = 30
TICK_SECONDS = 0.01


async def bare(port, count, _):
    async with aiomqtt.Client("127.0.0.1", port) as client:
        await client.subscribe("dlmp/+/pmu/#")
        print(flush=True)
        frames, start = 0, time.process_time()
        async for _ in client.messages:
            frames += 1
            if frames == count:
                break
        return {"frames": frames, "cpu": time.process_time() - start}


async def daemon(port, count, path):
    from dlmp.config import load_config
    from dlmp.daemon.service import Daemon

    broker, state = f"mqtt://127.0.0.1:{port}", path.with_name(f"state{port}")
    own = Daemon(load_config(path), broker=broker, clock="data", state=state)
    running, metrics = asyncio.create_task(own.run()), own.metrics
    while not metrics.registry.get_sample_value("dlmp_connected") and not running.done():
        await asyncio.sleep(0.1)
    print(flush=True)
    frames, start, heard = 0, time.process_time(), time.monotonic()
    stall = busy = 0.0
    while frames < count and time.monotonic() < heard + PATIENCE_SECONDS:
        wall, cpu = time.monotonic(), time.process_time()
        await asyncio.sleep(TICK_SECONDS)
        late = time.monotonic() - wall - TICK_SECONDS
        # Other processes also make a tick late. This one answers for no more than it ran.
        stall, busy = max(stall, late), max(busy, min(late, time.process_time() - cpu))
        if (now := int(metrics.frames.collect()[0].samples[0].value)) > frames:
            frames, heard = now, time.monotonic()
    cpu = time.process_time() - start
    own.stop()
    await running
    samples = [sample for family in metrics.registry.collect() for sample in family.samples]

    def counted(name):
        return {
            next(iter(sample.labels.values())): int(sample.value)
            for sample in samples
            if sample.name == f"dlmp_{name}_total" and sample.value
        }

    return {
        "frames": frames,
        "cpu": cpu,
        "stall": stall,
        "busy": busy,
        "clearings": counted("clearings"),
        "dropped": counted("frames_dropped") | counted("messages_dropped"),
    }


if __name__ == "__main__":
    name, port, count, path = sys.argv[1:]
    subscriber = {"bare": bare, "daemon": daemon}[name]
    print(json.dumps(asyncio.run(subscriber(int(port), int(count), Path(path)))))
