"""Frames laid out byte by byte from the standard's tables, and the decoder's state."""

import struct
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dlmp.streamer.c37118.configuration import (
    Analog,
    Configuration,
    Phasor,
    Station,
    pack_configuration,
)
from dlmp.streamer.c37118.data import pack_data
from dlmp.streamer.c37118.decoder import Decoder
from dlmp.streamer.c37118.wire import Command, Frame, Kind, Splitter, pack, pack_command

SECOND = 1_149_580_800
quick = settings(max_examples=60, derandomize=True, deadline=None, database=None)


def config_frame(form=0, scale=915_527, kind=Kind.CFG2, base=1_000_000):
    names = [b"VA", b"I1", b"P", *[b"BREAKER"] * 16]
    station = b"Station A".ljust(16) + struct.pack(">5H", 7734, form, 2, 1, 1)
    station += b"".join(name.ljust(16) for name in names)
    station += struct.pack(">4I2H", scale, 1 << 24 | 45_776, 1, 0xFFFF, 0, 22)
    return pack(kind, 7734, struct.pack(">IH", base, 1) + station + struct.pack(">h", 30))


def data_frame(phasors=(14_635, 0, 1092, 0), status=0, fraction=16_817, layout="4h"):
    body = struct.pack(f">H{layout}3hH", status, *phasors, 2500, 0, -7, 0x3C12)
    return pack(Kind.DATA, 7734, body, SECOND, fraction)


def decode(*frames):
    decoder = Decoder(faults := Counter())
    for frame in Splitter(faults).feed(b"".join(frames)):
        decoder.add(frame)
    decoder.reset()
    return [batch.values(0) for batch in decoder.take()], faults


def test_the_standards_example():
    """The figures are those of IEEE C37.118.2-2011, Annex D."""
    (values,), faults = decode(config_frame(), data_frame())
    assert values.phasors[0] == pytest.approx([133_987, 499.87], rel=1e-5)
    assert (values.frequency_hz[0], values.analogs[0, 0]) == (62.5, -7)
    assert values.time_ns[0] == SECOND * 10**9 + 16_817_000
    assert not faults
    # The check value of the example's command frame.
    assert pack(Kind.COMMAND, 7734, b"\0\2", 0x44856030, 0x0F0BBFD0)[-2:] == b"\xce\x00"


@pytest.mark.parametrize(
    ("form", "layout", "numbers", "phasors"),
    [
        (0, "4h", (-3, 4, -32768, 0), [(-3 + 4j) * 9.15527, np.nan]),
        (1, "HhHh", (40_000, -15_708, 5, -32768), [-366_210.8j, np.nan]),
        (2, "4f", (-3, 4, np.nan, 0), [-3 + 4j, np.nan]),
        (3, "4f", (5, np.pi / 2, 2, -np.pi), [5j, -2]),
    ],
)
def test_formats_and_absent_values(form, layout, numbers, phasors):
    (values,), _ = decode(config_frame(form), data_frame(numbers, layout=layout))
    np.testing.assert_allclose(values.phasors[0], phasors, rtol=1e-5)


@pytest.mark.parametrize(
    ("status", "quality", "reason"),
    [
        (0x0800 | 0x0200 | 0x000F, 0, None),
        (2 << 6, 4, None),
        (0x10 | 1 << 6, 0, None),
        (0x4000, 0, "device error or test mode"),
        (0x8000, 0, "device error or test mode"),
        (0x2000, 0, "clock not synchronised"),
        (0x0010, 0, "clock not synchronised"),
        (0x1000, 0, "stamped on arrival"),
        (3 << 6, 0, "clock error too large"),
        (0, 5, "clock error too large"),
        (0, 15, "clock error too large"),
    ],
)
def test_flags(status, quality, reason):
    (values,), _ = decode(config_frame(), data_frame(status=status, fraction=quality << 24))
    assert [why for why, bad in values.doubts(1).items() if bad[0]] == [reason] * bool(reason)


def test_time_bases():
    for base, fraction in ((1000, 33), (16_777_215, 559_240), (30, 1)):
        (values,), _ = decode(config_frame(base=base), data_frame(fraction=fraction))
        assert values.time_ns[0] == SECOND * 10**9 + 33_333_333
    (values,), _ = decode(config_frame(base=1000), data_frame(fraction=1000))
    assert values.doubts(1e6)["clock error too large"][0]


@pytest.mark.parametrize("flags", [(0, 0x400), (0x400, 0)])
def test_frames_after_a_change_wait_for_the_new_configuration(flags):
    frames = [config_frame(scale=100_000), *(data_frame(status=status) for status in flags)]
    found, faults = decode(*frames)
    assert (len(found[0].time_ns), faults) == (1, {"after a change of configuration": 1})
    found, faults = decode(*frames, config_frame(scale=200_000))
    # Under a raised flag, the frame may have been scaled either way.
    expected = [14_635] if flags[1] else [14_635, 29_270]
    assert [values.phasors[0, 0] for values in found] == pytest.approx(expected)


def test_frames_under_a_notice_take_no_later_configuration():
    old, new = config_frame(scale=100_000), config_frame(scale=200_000)
    plain, noticed, changed = data_frame(), data_frame(status=0x400), data_frame((7, 0, 0, 0))

    def volts(*frames):
        return [round(v.real) for values in decode(*frames)[0] for v in values.phasors[:, 0]]

    assert volts(old, plain, noticed, noticed, changed, new, changed) == [14_635, 14, 14]
    # The old configuration comes again, just before the flag falls.
    assert volts(old, plain, noticed, old, changed, new) == [14_635, 14_635, 14]


@pytest.mark.parametrize(
    ("flags", "offset", "dropped"),
    [
        (0x10, -2, False),
        (0x10, -1, True),
        (0x10, 0, True),
        (0x20, 0, True),
        (0x20, 1, False),
        (0x20, 86_399, False),
        (0x60, 0, False),
        (0, 0, False),
    ],
)
def test_the_stamps_that_a_leap_second_repeats_are_not_used(flags, offset, dropped):
    new_year_2017 = 1_483_228_800
    frame = pack(Kind.DATA, 7734, Frame(data_frame()).body, new_year_2017 + offset, flags << 24)
    (values,), _ = decode(config_frame(), frame)
    reasons = [why for why, bad in values.doubts(1).items() if bad[0]]
    assert reasons == ["at a leap second"] * dropped


def test_frame_1_serves_only_until_frame_2_comes():
    first, second = config_frame(scale=100_000, kind=Kind.CFG1), config_frame(scale=200_000)
    found, faults = decode(data_frame(), first, data_frame(), second, first, data_frame())
    assert [values.phasors[0, 0] for values in found] == pytest.approx([14_635, 29_270])
    assert faults == {"before any configuration": 1}


def test_an_unreadable_configuration_stops_the_old_one():
    broken = pack(Kind.CFG2, 7734, Frame(config_frame()).body[:-4])
    found, faults = decode(config_frame(), broken, data_frame())
    assert not found and faults.total() == 2


def test_frame_3_in_fragments_with_scales_and_angles():
    phasors = (Phasor("Spannung Süd " + "x" * 200, "v", 2.0, "a", 0.25),)
    stations = tuple(Station(f"s{k}", k, 1, phasors, (Analog("P", 3, 1),)) for k in range(500))
    config = Configuration(5, 1000, stations, -5, Kind.CFG3)
    fragments = pack_configuration(config, Kind.CFG3)
    data = pack(Kind.DATA, 5, struct.pack(">5Hh", 0, 100, 10_000, 0, 0, 2) * 500)
    (values,), _ = decode(*fragments, data)
    assert len(fragments) == 3 and values.station == stations[0]
    assert (values.phasors[0, 0], values.analogs[0, 0]) == pytest.approx((200 * np.exp(0.75j), 7))
    assert not decode(fragments[0], fragments[2], data)[0]


def test_a_float_with_a_factor_in_frame_3_is_not_guessed_at():
    station = Station("s", 1, 2, (Phasor("V", "v", 60.0), Phasor("I", "i")))
    config = Configuration(5, 1000, (station,), 1)
    data = pack_data(config, np.array([0]), [np.array([[3j, 4]])])
    (values,), _ = decode(*pack_configuration(replace(config), Kind.CFG3), *data)
    np.testing.assert_array_equal(values.phasors[0], [np.nan, 4])


STREAM = [config_frame(), *(data_frame((k, -21_999, 0, 0), fraction=k) for k in range(12))]
STREAM.insert(5, pack_command(7734, Command.START))


@quick
@given(st.lists(st.integers(0, sum(map(len, STREAM)))))
def test_any_cuts_give_the_same_frames(cuts):
    data, splitter, cuts = b"".join(STREAM), Splitter(), sorted(cuts)
    pieces = [data[a:b] for a, b in zip([0, *cuts], [*cuts, None], strict=True)]
    assert [frame.data for piece in pieces for frame in splitter.feed(piece)] == STREAM
    assert not splitter.faults


@quick
@given(st.integers(2, 11), st.integers(0, 17), st.integers(1, 255), st.binary(max_size=9))
def test_damage_costs_one_frame_and_holds_up_none(which, place, flip, junk):
    frames, splitter = [bytearray(frame) for frame in STREAM], Splitter()
    frames[which][place] ^= flip
    frames[which] += junk
    found = [frame.data for piece in frames for frame in splitter.feed(bytes(piece))]
    assert found == STREAM[:which] + STREAM[which + 1 :]
    assert splitter.faults == {"damaged": 1}


@quick
@given(
    st.lists(st.tuples(st.integers(0, 70), st.integers(0, 255)), max_size=4), st.sampled_from(Kind)
)
def test_any_configuration_with_a_sound_crc_is_read_or_counted(changes, kind):
    body = bytearray(Frame(config_frame()).body)
    for place, value in changes:
        body[place] = value
    found, faults = decode(pack(kind, 7734, bytes(body)), data_frame())
    assert found or faults
