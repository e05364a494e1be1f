"""When the streams count as complete."""

import numpy as np
import pytest

from dlmp.streamer.align import Aligner
from dlmp.streamer.frames import Frames
from tests.streamer.align import streams as s

YEAR = 365 * 86_400


def feed(aligner, batches, now=None):
    """Add and take as a daemon would. Returns the rows."""
    window = aligner.take(0)
    seen = 0
    for batch in batches:
        aligner.add(batch, now)
        if aligner.data_time_ns is not None:
            assert aligner.data_time_ns >= seen
            seen = aligner.data_time_ns
            window = window.followed_by(aligner.take(seen))
    return window


def slices(frames, end, seconds, start=0):
    return [s.part(frames, None, t, t + seconds) for t in range(start, end, seconds)]


def by_device(frames):
    return [s.part(frames, [k]) for k in range(len(frames.devices))]


@pytest.mark.parametrize("rate", [0.2, 1, 30, 120])
def test_the_boundary_is_reached_with_the_last_frame_before_it(rate):
    frames = s.stream(900, rate, 880)
    frames.time_ns[:] = frames.time_ns // 10**6 * 10**6
    aligner = Aligner(s.config())
    aligner.add(frames.rows(slice(-1)))
    assert aligner.data_time_ns < s.at(900)
    aligner.add(frames.rows(slice(-1, None)))
    assert aligner.data_time_ns == aligner.end_ns == s.at(900)


def test_a_lost_frame_does_not_bring_the_boundary_early():
    aligner = Aligner(s.config())
    aligner.add(s.without(s.stream(895), None, 885, 890))
    assert aligner.data_time_ns == s.at(895)


def test_one_frame_at_a_time():
    frames = s.stream(100)
    window = feed(Aligner(s.config()), (frames.rows(slice(k, k + 1)) for k in range(len(frames))))
    s.assert_same(window, s.aligned(frames)[1])


@pytest.mark.parametrize("devices", [1, 2, 3, 6])
@pytest.mark.parametrize(("turn", "batch"), [(60, 60), (900, 60), (900, 900)])
def test_devices_sent_one_after_another_are_not_late(devices, turn, batch):
    end = 2 * turn
    frames = s.stream(end, devices=max(devices, 2))
    frames = s.part(frames, range(devices))
    aligner = Aligner(s.config(devices))
    batches = [
        s.part(frames, [k], t, t + batch)
        for start in range(0, end, turn)
        for k in range(devices)
        for t in range(start, start + turn, batch)
    ]
    window = feed(aligner, batches)
    assert not aligner.drops
    assert len(window) == end // 5
    assert np.isfinite(window.voltage).all()


@pytest.mark.parametrize("silent_from", [0, 100])
def test_a_silent_device_holds_time_back_only_for_the_allowed_lateness(silent_from):
    frames = s.without(s.stream(300), [3], silent_from)
    aligner = Aligner(s.config())
    feed(aligner, slices(frames, silent_from + 80, 10))
    assert aligner.data_time_ns == (s.at(silent_from) if silent_from else None)
    feed(aligner, slices(frames, silent_from + 100, 10, silent_from + 80))
    assert aligner.data_time_ns == s.at(silent_from + 100)


@pytest.mark.parametrize(("devices", "alive"), [(2, [0]), (6, [0, 1]), (6, [4])])
def test_a_silent_majority_holds_time_back_for_at_most_a_period_more(devices, alive):
    frames = s.stream(1200, devices=devices)
    frames = frames.rows(s.select(frames, alive) | s.select(frames, end=100))
    aligner = Aligner(s.config(devices))
    feed(aligner, slices(frames, 1200, 50))
    assert aligner.data_time_ns == s.at(1200)


def test_a_device_that_returns_in_late_batches_is_waited_for_again():
    frames = s.stream(600)
    batches = []
    for t in range(0, 600, 60):
        batches += [s.part(s.without(frames, [3]), None, t, t + 60)]
        batches += [] if 60 <= t < 300 else [s.part(frames, [3], t, t + 60)]
    window = feed(Aligner(s.config()), batches)
    assert np.isfinite(window.since(s.at(360)).voltage).all()


@pytest.mark.parametrize("devices", [2, 3, 6])
@pytest.mark.parametrize("wrong", [0, 1])
@pytest.mark.parametrize("offset", [YEAR, 600, -600, -YEAR])
def test_a_wrong_clock_never_moves_time(devices, wrong, offset):
    aligner = Aligner(s.config(devices))
    for k, batch in enumerate(slices(s.stream(480, devices=devices), 480, 60)):
        bad = s.shifted(s.part(batch, [wrong]), offset * (k > 0))
        for each in (bad, s.without(batch, [wrong])):
            aligner.add(each)
            assert (aligner.data_time_ns or 0) <= s.at(60 * k + 60)
            assert (aligner.end_ns or 0) <= s.at(60 * k + 60)
    assert aligner.end_ns == s.at(480)
    if devices > 2:
        assert aligner.data_time_ns == s.at(480)
    assert aligner.drops["future" if offset > 0 else "late"] >= 60


@pytest.mark.parametrize("offset", [YEAR, -YEAR])
def test_a_wrong_clock_that_is_heard_first_does_not_set_the_start(offset):
    frames = s.stream(300, devices=3)
    aligner = Aligner(s.config(3))
    aligner.add(s.shifted(s.part(frames, [0]), offset))
    assert aligner.data_time_ns is aligner.end_ns is None
    feed(aligner, slices(s.without(frames, [0]), 300, 60))
    assert aligner.data_time_ns == aligner.end_ns == s.at(300)


@pytest.mark.parametrize("offset", [YEAR, -YEAR])
def test_stray_stamps_from_every_device_are_no_gap(offset):
    frames = s.stream(600, 2)
    frames.time_ns[np.random.default_rng(0).random(len(frames)) < 0.02] += offset * 10**9
    aligner, window = s.aligned(frames)
    assert aligner.end_ns == s.at(600)
    assert len(window) == 120


def test_stamps_at_the_ends_of_the_integers_are_dropped():
    frames = s.stream(60)
    frames.time_ns[[7, 8]] = np.iinfo(np.int64).min, np.iinfo(np.int64).max
    aligner, window = s.aligned(frames)
    assert (aligner.data_time_ns, len(window)) == (s.at(60), 12)


@pytest.mark.parametrize("devices", [2, 6])
@pytest.mark.parametrize("whole", [True, False])
def test_an_outage_of_all_streams_is_followed(devices, whole):
    before, after = s.stream(120, devices=devices), s.stream(18_060, 0.2, 18_000, devices)
    batches = [Frames.join([before, after])] if whole else by_device(before) + by_device(after)
    aligner = Aligner(s.config(devices))
    window = feed(aligner, batches)
    assert aligner.data_time_ns == s.at(18_060)
    assert len(window) == 36
    assert np.isfinite(window.voltage).all()
    assert not aligner.drops
    kinds = [event.kind for event in aligner.take_events()]
    assert kinds == ["device_lost"] * devices + ["device_back"] * devices


def test_an_outage_that_few_return_from_is_followed_after_a_period():
    after = s.part(s.stream(19_200, start=18_000), [0, 1])
    aligner = Aligner(s.config())
    window = feed(aligner, [s.stream(120), *slices(after, 19_200, 60, 18_000)])
    assert aligner.data_time_ns == s.at(19_200)
    assert len(window) == 24 + 240


def test_the_wall_clock_refuses_the_future_and_vouches_for_the_present():
    aligner = Aligner(s.config(future_seconds=10))
    aligner.add(s.part(s.stream(60), [0, 1]), now_ns=s.at(30))
    assert aligner.drops == {"future": 6}
    assert len(aligner.take(s.at(30))) == 6


def test_wild_stamps_at_the_very_end_are_counted_when_the_streams_finish():
    frames = s.stream(300)
    aligner = Aligner(s.config())
    aligner.add(frames)
    aligner.add(s.shifted(s.part(frames, [2], 0, 10), 86_400))
    assert not aligner.drops
    aligner.finish()
    assert aligner.drops == {"future": 2}
    assert aligner.end_ns == s.at(300)
