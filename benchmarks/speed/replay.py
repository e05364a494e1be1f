"""Replay of a Parquet recording at full frame rate, against pyarrow reading the same file."""

from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from tempfile import TemporaryDirectory

import pyarrow.compute as pc
import pyarrow.parquet as pq

from benchmarks.speed.measure import apart, clocked, peak_mb, require, timed, verdict
from dlmp.config import load_config
from dlmp.engine.replay import Replay
from dlmp.simulators.files import write_market
from dlmp.simulators.study import study33
from dlmp.simulators.world import World
from dlmp.streamer.recording import write_recording
from tests.support.scenarios import with_horizon, with_table

RATE, LONGER = 30, 10


def replay(_):
    scenario = replace(study33(switching=False), frames_per_second=RATE)
    # The estimator's window is bounded, but would still be filling.
    scenario = with_table(with_horizon(scenario, 2), "estimator", window_minutes=15)
    world, peaks = World(scenario), []
    minutes = list(world.run(world.time_ns + scenario.period_ns))
    with TemporaryDirectory() as folder:
        config = write_market(scenario, timedelta(hours=3), Path(folder))
        path = Path(folder, "recording.parquet")
        for periods in (1, LONGER):
            shifts = [period * scenario.period_ns for period in range(periods)]
            write_recording(
                path, (replace(f, time_ns=f.time_ns + ns) for ns in shifts for f in minutes)
            )
            frames, volts, parts, peak = apart(_ours, config, path)
            counts, mean, theirs = apart(_theirs, path, scenario.config.devices[0])
            require(frames == counts, "the counts of frames differ")
            require(abs(volts / mean - 1) < 1e-6, f"the mean voltage is {volts}, not {mean}")
            ours, ratio = sum(parts.values()), sum(parts.values()) / theirs
            peaks.append(peak)
            yield (
                f"{sum(counts.values()):,} frames: {ours:.2f} s "
                f"({', '.join(f'{name} {seconds:.2f}' for name, seconds in parts.items())}), "
                f"{peak:.0f} MB; pyarrow {theirs:.2f} s; {ratio:.1f} times as long "
                + verdict("3 times", ratio <= 3)
            )
    growth = peaks[1] / peaks[0]
    yield f"{growth:.2f} times the memory at {LONGER} times the length " + verdict(
        "the same, within a fifth", growth < 1.2
    )


def _ours(config, path):
    run = Replay(load_config(config), [path])
    pipeline, levels = run.pipeline, []
    clearing, scanning = clocked(pipeline, "_clear"), clocked(pipeline, "_scan")
    stepping, finishing = clocked(run, "_step"), clocked(pipeline, "finish")

    def work():
        for _ in run.results():
            levels.append(abs(pipeline.take_samples().voltage[:, 0]).mean())

    whole, inside = timed(work)[1], sum(stepping + finishing)
    parts = {
        "reading": whole - inside,
        "aligning": inside - sum(clearing + scanning),
        "watching for changes": sum(scanning),
    }
    base = pipeline.config.buses[0].nominal_kv * 1e3 / 3**0.5
    return dict(run.frames), base * sum(levels) / len(levels), parts, peak_mb()


def _theirs(path, head):
    seconds = []
    for _ in range(3):
        table, spent = timed(pq.read_table, path, use_threads=False)
        seconds.append(spent)
    device = table["device"].cast("string")
    counts = {row["values"]: row["counts"] for row in pc.value_counts(device).to_pylist()}
    return counts, pc.mean(table["v_mag"].filter(pc.equal(device, head))).as_py(), min(seconds)
