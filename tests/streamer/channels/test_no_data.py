import numpy as np
import pytest

from dlmp.streamer.channels.no_data import is_marker
from tests.streamer.align import streams as s
from tests.streamer.channels.test_converter import convert

MARKERS = [-9999, 9999, -999, -999.25, 999.9, float(np.float32(-9999.99)), -32768, 65535, 1e10]
POLAR = {"v_mag": 7200, "v_ang": 10, "i_mag": 100, "i_ang": 20}


@pytest.mark.parametrize("unit", ["degrees", "radians"])
@pytest.mark.parametrize("marker", MARKERS)
def test_a_marker_is_no_angle(marker, unit):
    assert np.isnan(convert(POLAR | {"i_ang": marker}, angle_unit=unit)[1])


def test_a_marker_in_both_parts_is_no_power():
    voltage = {"v_mag": 7200, "v_ang": 10}
    assert np.isnan(convert(voltage | {"p_kw": -9999, "q_kvar": -9999})[1])
    assert np.isfinite(convert(voltage | {"p_kw": -9999, "q_kvar": 50})[1])


def test_an_unwrapped_angle_is_none():
    assert convert(POLAR | {"i_ang": 20 + 360 * 28}) == pytest.approx(convert(POLAR))
    assert not is_marker(np.random.default_rng(0).uniform(-1e5, 1e5, 10_000)).any()


def test_standard_frames_with_a_marker_are_dropped_as_invalid():
    frames = s.stream(30)
    frames.values[[7, 20], [1, 3]] = -9999
    assert s.aligned(frames)[0].drops == {"invalid": 2}
