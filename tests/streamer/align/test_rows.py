"""What a row holds."""

import numpy as np
import pytest

from dlmp.config import Config
from dlmp.streamer.align import Aligner
from dlmp.streamer.frames import Frames
from tests.streamer.align import streams as s


@pytest.mark.parametrize("rate", [0.2, 1, 30, 120])
def test_a_row_is_the_mean_of_the_true_phasors_despite_drift(rate):
    aligner, window = s.aligned(s.stream(60, rate))
    voltage, current = s.truth(np.arange(round(60 * rate)) / rate)
    np.testing.assert_allclose(window.voltage, voltage.reshape(12, -1, 6).mean(1), atol=1e-12)
    np.testing.assert_allclose(window.current, current.reshape(12, -1, 6).mean(1), atol=1e-12)
    assert list(window.time_ns) == [s.at(5 * k) for k in range(12)]
    assert not aligner.drops


def test_columns_follow_the_configuration_with_each_meters_own_base():
    config = Config.model_validate(
        {
            "market": {"name": "test"},
            "substation": {"bus": "head", "price": 30},
            "bus": [
                {"id": "low", "device": "a", "nominal_kv": 0.4},
                {"id": "head", "device": "b", "nominal_kv": 20},
            ],
            "line": [{"id": "feed", "device": "c", "from_bus": "low"}],
        }
    )
    values = np.array([[230, 40, 100, 40], [230, 40, 50, 220], [11_000, 10, 3, -80]] * 2, float)
    times = np.repeat([s.at(0), s.at(5)], 3)
    _, window = s.aligned(Frames(("c", "a", "b"), np.tile([0, 1, 2], 2), times, values), config)
    assert (window.buses, window.lines, window.line_from) == (("head", "low"), ("feed",), ("low",))
    np.testing.assert_allclose(window.injection[0], [0.099j, -0.0345], atol=1e-12)
    np.testing.assert_allclose(window.flow[0], [0.069], atol=1e-12)
    np.testing.assert_allclose(np.angle(window.voltage[0], deg=True), [0, 30], atol=1e-12)


def test_each_row_is_taken_once_and_only_when_its_interval_has_ended():
    aligner = Aligner(s.config())
    assert aligner.take(s.at(0)).voltage.shape == (0, 6)
    aligner.add(s.stream(60))
    assert [len(aligner.take(s.at(t))) for t in (14, 14, 5, 15, 600)] == [2, 0, 0, 1, 9]


@pytest.mark.parametrize("rate", [0.2, 10])
def test_missing_frames_are_nan_and_rows_without_the_substation_are_kept(rate):
    frames = s.stream(30, rate)
    aligner, window = s.aligned(s.without(s.without(frames, [2], 5, 10), [0], 15, 25))
    assert not aligner.drops
    assert np.argwhere(np.isnan(window.voltage)).tolist() == [[1, 2], [3, 0], [4, 0]]
    exact = s.aligned(frames)[1]
    np.testing.assert_allclose(window.injection[3:5, 1:], exact.injection[3:5, 1:], atol=1e-6)
    np.testing.assert_allclose(window.voltage[3:5, 1:], exact.voltage[3:5, 1:], atol=1e-3)


def test_mixed_rates_and_losses_use_the_shared_instants_exactly():
    frames = s.stream(60, 60)
    tick = np.arange(len(frames)) // 6
    kept = tick % np.array([2, 1, 6, 3, 1, 2])[frames.device] == 0
    kept &= np.random.default_rng(1).random(len(frames)) > 0.02
    _, window = s.aligned(frames.rows(kept))
    assert len(window) == 12
    assert s.ohms_law_error(window).max() < 1e-12


def test_stamps_from_different_time_bases_are_one_instant():
    frames = s.stream(20, 120)
    frames.time_ns[frames.device == 3] = frames.time_ns[frames.device == 3] // 1000 * 1000 - 60
    s.assert_same(s.aligned(frames)[1], s.aligned(s.stream(20, 120))[1])


def own_instants(rates, offsets, jitter):
    return Frames.join(
        [
            s.part(s.stream(60 + offset, rate, offset, jitter=jitter, seed=k), [k])
            for k, (rate, offset) in enumerate(zip(rates, offsets, strict=True))
        ]
    )


@pytest.mark.parametrize(
    ("rates", "offsets"),
    [
        ([30] * 6, [0, 0.003, 0.011, 0.02, 0.027, 0.03]),
        ([10, 25, 60, 120, 50, 12], [0.05, 0.01, 0, 0.002, 0.013, 0.07]),
        ([30, 30, 30, 0.2, 30, 30], [0, 0, 0, 2.01, 0, 0]),
    ],
)
def test_smooth_streams_at_their_own_instants_are_interpolated(rates, offsets):
    _, window = s.aligned(own_instants(rates, offsets, jitter=0))
    assert len(window) == 12
    assert s.ohms_law_error(window).max() < 1e-6


@pytest.mark.parametrize("rate", [0.2, 1])
def test_a_device_that_cannot_be_interpolated_is_nan_and_named(rate):
    frames = own_instants([rate] * 6, [0, 0, 0, 0.4, 0, 0], jitter=0.01)
    aligner, window = s.aligned(frames, s.config(silence_seconds=30))
    assert len(window) == 12
    assert (np.isnan(window.voltage) == (np.arange(6) == 3)).all()
    assert list(aligner.faults(s.at(60))) == ["d3"]
    assert "not aligned" in aligner.faults(s.at(60))["d3"]


def test_many_lossy_devices_still_give_whole_rows():
    frames = s.stream(20, 30, devices=200, jitter=1e-5)
    _, window = s.aligned(frames.rows(np.random.default_rng(0).random(len(frames)) > 0.03))
    assert len(window) == 4
    assert s.ohms_law_error(window).max() < 1e-5


def troubled(rng, rate):
    """Four minutes with a step, losses, spikes, NaN, duplicates and a device off the grid."""
    frames = s.stream(1020, rate, 780, step_at=860, jitter=rng.choice([0, 0.01]))
    off_grid = s.stream(1020, rate, 780 + 0.3 / rate, step_at=860, jitter=0)
    frames = Frames.join([s.without(frames, [2]), s.part(off_grid, [2], end=1020)])
    frames = s.without(frames, [0], 812, 829)
    stuck = s.select(frames, [4], 930, 1000)
    frames.values[stuck] = frames.values[stuck][0]
    for factor in (1.1, np.nan):
        hit = rng.choice(len(frames), 6)
        frames.values[hit, rng.integers(4, size=6)] *= factor
    return frames.rows(
        np.repeat(np.arange(len(frames)), rng.choice(3, len(frames), p=[0.02, 0.96, 0.02]))
    )


@pytest.mark.parametrize("seed", range(9))
def test_batching_order_and_the_times_of_taking_change_nothing(seed):
    rng = np.random.default_rng(seed)
    frames = troubled(rng, [0.2, 2, 10][seed % 3])
    whole, expected = s.aligned(frames, s.config(silence_seconds=20))

    # Each device sends batches of its own length, each late by its own delay and shuffled.
    span_ns = rng.choice([5, 20, 60], 6)[frames.device] * 10**9
    sent_ns = (frames.time_ns // span_ns + 1) * span_ns + rng.integers(10**10, size=6)[
        frames.device
    ]
    aligner = Aligner(s.config(silence_seconds=20))
    window = aligner.take(0)
    for moment in np.unique(sent_ns):
        aligner.add(frames.rows(rng.permutation(np.flatnonzero(sent_ns == moment))))
        if aligner.data_time_ns and rng.random() < 0.3:
            window = window.followed_by(aligner.take(aligner.data_time_ns))
    s.assert_same(window.followed_by(aligner.take(aligner.end_ns)), expected)
    assert aligner.drops == whole.drops
    told = [[(e.time, e.kind) for e in a.take_events()] for a in (aligner, whole)]
    assert told[0] == told[1] != []


@pytest.mark.parametrize("seed", range(3))
def test_rows_do_not_depend_on_later_frames(seed):
    frames = troubled(np.random.default_rng(seed), [0.2, 2, 10][seed])
    before = s.aligned(s.part(frames, end=900))[1]
    s.assert_same(s.aligned(frames)[1].rows(slice(len(before))), before)
    assert before.time_ns[-1] >= s.at(890)
