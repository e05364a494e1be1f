"""What is dropped, and what must not be."""

import tracemalloc

import numpy as np
import pytest

from dlmp.streamer.align import Aligner
from dlmp.streamer.frames import Frames
from tests.streamer.align import streams as s


def test_unknown_late_duplicate_and_invalid_frames_are_counted():
    frames = s.stream(60, 1)
    aligner = Aligner(s.config())
    aligner.add(s.part(frames, end=30))
    aligner.take(s.at(30))
    bad = s.part(frames, [1], 40, 45)
    bad.values[range(5), [0, 1, 2, 3, 0]] = np.nan, np.inf, -1, -np.inf, 1e300
    stranger = Frames(("who",), np.zeros(1, int), np.array([s.at(40)]), np.ones((1, 4)))
    for batch in (s.part(frames, start=29), bad, s.part(frames, [2], 50, 53), stranger):
        aligner.add(batch)
    s.assert_same(aligner.take(s.at(60)), s.aligned(frames)[1].since(s.at(30)))
    assert aligner.drops == {"late": 6, "invalid": 5, "duplicate": 3, "unknown_device": 1}


def test_frames_that_contradict_each_other_are_both_dropped():
    frames = s.stream(30)
    other = s.part(frames, [2], 10, 15)
    other.values[0, 2] *= 1.001
    aligner, window = s.aligned(Frames.join([frames, other]))
    assert np.argwhere(np.isnan(window.voltage)).tolist() == [[2, 2]]
    assert aligner.drops == {"duplicate": 2}


def test_a_batch_with_nothing_left_in_it_is_harmless():
    frames = s.stream(30)
    other = Frames(frames.devices, frames.device, frames.time_ns, frames.values * 1.01)
    aligner, window = s.aligned(Frames.join([frames, other]))
    aligner.add(frames.rows(slice(0)))
    assert (len(window), aligner.drops) == (0, {"duplicate": 72})


@pytest.mark.parametrize("device", [0, 3])
@pytest.mark.parametrize("rate", [0.2, 10])
def test_frozen_frames_are_dropped(device, rate):
    frames = s.stream(200, rate)
    stuck = s.select(frames, [device], 100)
    frames.values[stuck] = frames.values[stuck][0]
    aligner, window = s.aligned(frames)
    assert aligner.drops == {"frozen": stuck.sum() - 1}
    assert np.nanmax(s.ohms_law_error(window)) < 1e-12
    assert list(aligner.faults(s.at(200))) == [f"d{device}"]
    assert "frozen since 2026-06-01T12:01:45Z" in aligner.faults(s.at(200))[f"d{device}"]


def test_what_rightly_stands_still_is_not_frozen():
    frames = s.stream(100, drift=False)
    frames.values[frames.device == 1] = frames.values[0] * [1, 1, 0, 0]
    assert not s.aligned(frames)[0].drops
    frames.values[:] = np.tile(frames.values[:6], (20, 1))
    assert not s.aligned(frames)[0].drops


@pytest.mark.parametrize("device", [0, 1, 5])
@pytest.mark.parametrize(("rate", "second"), [(0.2, 100), (10, 102), (10, 104.9)])
@pytest.mark.parametrize(
    ("factor", "offset"),
    [([1.02, 1, 1, 1], 0), (1, [0, 2, 0, 0]), ([1, 1, 3, 1], 0), ([1.5, 1, 1.5, 1], [0, 9, 0, 9])],
)
def test_a_spike_is_dropped(device, rate, second, factor, offset):
    frames = s.stream(110, rate, 0 if rate < 1 else 95)
    hit = s.select(frames, [device], second - 0.01, second + 0.01)
    frames.values[hit] = frames.values[hit] * factor + offset
    aligner, window = s.aligned(frames)
    assert aligner.drops == {"spike": 1}
    assert np.nanmax(s.ohms_law_error(window)) < 1e-12


def test_two_spikes_at_one_instant_do_not_vouch_for_each_other():
    frames = s.stream(200)
    frames.values[s.select(frames, [2, 4], 100, 105)] *= [1.1, 1, 3, 1]
    assert s.aligned(frames)[0].drops == {"spike": 2}


@pytest.mark.parametrize("devices", [2, 3, 6, 40])
@pytest.mark.parametrize(("rate", "step_at"), [(0.2, 100), (5, 102), (5, 104.7)])
def test_true_steps_and_jitter_are_kept(devices, rate, step_at):
    frames = s.stream(3600 if rate < 1 else 200, rate, devices=devices, step_at=step_at)
    assert not s.aligned(frames)[0].drops


def test_a_poor_clock_makes_no_spike_and_hides_none():
    frames = s.stream(3600)
    frames.values[:, 1::2] += np.degrees(2e-3 * np.random.default_rng(0).standard_t(2, (4320, 1)))
    assert not s.aligned(frames)[0].drops
    frames.values[s.select(frames, [3], 1000, 1005), 0] *= 1.2
    assert s.aligned(frames)[0].drops == {"spike": 1}


def test_a_small_loads_step_is_kept_though_the_substation_moves_the_other_way():
    frames = s.stream(200, devices=40)
    turn = np.exp(1j * np.radians(frames.values[:, 3]))
    amperes = (frames.values[:, 2] * turn).reshape(-1, 40)
    step = 0.6 * amperes[20:, 7]
    amperes[20:, 7] += step
    amperes[20:, 8:] -= step[:, None] / 32
    frames.values[:, 2:] = np.column_stack([abs(amperes.ravel()), np.angle(amperes.ravel(), True)])
    assert not s.aligned(frames)[0].drops


@pytest.mark.parametrize("flood", ["duplicates", "future", "before the start", "never taken"])
def test_memory_is_bounded(flood):
    aligner = Aligner(s.config(buffer_frames=4000))
    if flood != "before the start":
        aligner.add(s.stream(10))
    lone = s.part(s.stream(60, 20, 10), [1])
    everyone = s.stream(1010, start=10)
    tracemalloc.start()
    for k in range(60):
        batch = {
            "duplicates": s.shifted(lone, 0),
            "future": s.shifted(lone, 10**6 * (k + 1)),
            "before the start": s.shifted(lone, 50 * k),
            "never taken": s.shifted(everyone, 1000 * k),
        }[flood]
        aligner.add(batch.rows(np.arange(len(batch))))
    held_bytes, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert held_bytes < 1_000_000  # Keeping everything would take 2.8 MB.
    assert aligner.drops["overflow"] > 40_000


def test_a_full_buffer_gives_up_on_a_silent_device_rather_than_on_frames():
    frames = s.without(s.stream(60, 30), [3], 5)
    aligner = Aligner(s.config(buffer_frames=2000))
    rows = 0
    for t in range(0, 60, 5):
        aligner.add(s.part(frames, None, t, t + 5))
        rows += len(aligner.take(aligner.data_time_ns))
    assert not aligner.drops
    assert rows >= 10


def test_the_jitter_of_large_loads_does_not_vouch_for_a_spike_in_a_small_one():
    frames = s.stream(1000, devices=40, jitter=0.01)
    hit = s.select(frames, [7], 100) & (frames.time_ns % (50 * 10**9) == 0)
    # Beyond ten times the load's usual move of 3 to 4 %.
    frames.values[hit, 2] *= 1.6
    assert s.aligned(frames)[0].drops == {"spike": hit.sum()}
