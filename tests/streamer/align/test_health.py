"""Devices that must not be priced."""

import numpy as np
import pytest

from dlmp.common.times import from_ns
from dlmp.config.streams import StreamsTable
from dlmp.streamer.align import Aligner
from tests.streamer.align import streams as s


@pytest.mark.parametrize("device", [0, 3])
def test_a_silent_device_leaves_and_rejoins(device):
    aligner = Aligner(s.config())
    aligner.add(s.without(s.stream(400), [device], 100, 300))
    assert aligner.faults(s.at(160)) == {}
    assert aligner.faults(s.at(165)) == {f"d{device}": "silent since 2026-06-01T12:01:40Z"}
    assert list(aligner.faults(s.at(300))) == [f"d{device}"]
    assert aligner.faults(s.at(305)) == {}
    lost, back = aligner.take_events()
    assert (lost.kind, lost.time) == ("device_lost", from_ns(s.at(160)))
    assert (back.kind, back.time) == ("device_back", from_ns(s.at(305)))
    assert lost.message.startswith(f"d{device} at bus {device}: silent")
    assert aligner.take_events() == []
    assert len(aligner.take(s.at(400))) == 80


@pytest.mark.parametrize("device", [0, 3])
def test_by_default_a_dropout_of_minutes_is_no_fault(device):
    aligner = Aligner(s.config().model_copy(update={"streams": StreamsTable()}))
    aligner.add(s.without(s.stream(400), [device], 100, 280))
    assert aligner.faults(s.at(280)) == {}
    assert len(aligner.take(s.at(400))) == 80
    assert not aligner.take_events()


def test_a_device_never_heard_and_one_that_sends_only_nan_are_told_apart():
    frames = s.without(s.stream(200), [2])
    frames.values[frames.device == 4] = np.nan
    assert s.aligned(frames)[0].faults(s.at(200)) == {
        "d2": "silent since the start",
        "d4": "silent since the start, but for frames dropped as invalid",
    }


def test_asking_ahead_of_the_streams_closes_nothing():
    frames = s.stream(90)
    aligner = Aligner(s.config())
    aligner.add(s.without(frames, [3], 20))
    assert list(aligner.faults(s.at(90))) == ["d3"]
    aligner.add(s.part(frames, [3], 20))
    assert aligner.faults(s.at(90)) == {}
    assert not aligner.drops
    assert len(aligner.faults(s.at(200))) == 6


@pytest.mark.parametrize("device", [0, 1])
@pytest.mark.parametrize(
    ("factor", "words"),
    [
        (3**0.5, "reports line to line"),
        (3**-0.5, "root of 3"),
        (1e-3, "reports kilovolts"),
        (0.4 / 12, "check nominal_kv"),
        (20 / 12, "nominal_kv = "),
        (0, "de-energised"),
    ],
)
def test_a_voltage_far_from_nominal_is_named_until_it_is_sound(device, factor, words):
    frames = s.stream(200)
    frames.values[s.select(frames, [device], end=100), 0] *= factor
    aligner = Aligner(s.config())
    aligner.add(frames)
    assert np.isnan(aligner.take(s.at(100)).voltage[:, device]).all()
    faults = aligner.faults(s.at(100))
    assert list(faults) == [f"d{device}"]
    assert words in faults[f"d{device}"]
    assert aligner.faults(s.at(120)) == {}
    assert [event.kind for event in aligner.take_events()][1:] == ["device_back"]


def test_the_message_says_what_was_measured_and_what_would_fit():
    frames = s.stream(30)
    frames.values[:, 0] *= np.where(frames.device == 0, 33 / 12, 1)
    assert s.aligned(frames)[0].faults(s.at(30)) == {
        "d0": "measures 19053 V to neutral, 2.75 p.u. of 12 kV; that fits nominal_kv = 33"
    }
