import numpy as np
import pytest

from dlmp.common.errors import InputError
from dlmp.streamer.channels.converter import Converter, Readings
from dlmp.streamer.channels.mapping import Channel
from dlmp.streamer.frames import Frames
from dlmp.streamer.recording import write_recording
from tests.support.field import (
    START_NS,
    assert_same,
    long_table,
    made_frames,
    market,
    phasors,
    read,
    three_phases,
)

FRAMES = made_frames()
V, I = 7200 * np.exp(0.3j), 100 * np.exp(2j)  # noqa: E741


def convert(values, warnings=None, **settings):
    converter = Converter(
        market(device=[{"id": "pmu1", **settings}]),
        [].append if warnings is None else warnings.append,
    )
    channels = {}
    for name, value in values.items():
        parts = {"re": value.real, "im": value.imag} if np.iscomplexobj(value) else {"": value}
        channels |= {Channel(name, part): np.full(9, x, float) for part, x in parts.items()}
    readings = Readings("pmu1", START_NS + np.arange(9), channels)
    return phasors(converter.convert(converter.devices("pmu1")[0], readings))[:, 0]


def abc(voltages, currents):
    return dict(zip(["va", "vb", "vc", "ia", "ib", "ic"], [*voltages, *currents], strict=True))


def test_one_loaded_phase_has_a_third_of_its_current_in_the_positive_sequence():
    warnings = []
    found = convert(abc(three_phases(V), [I, 0j, 0j]), warnings)
    assert found == pytest.approx([V, I / 3])
    assert warnings == [
        "2026-06-01T12:00:00Z device 'pmu1': the current unbalance is 141.4%, above 20.0%, so "
        "prices from the positive sequence are doubtful: to price each phase, give [market] "
        "per_phase = true"
    ]


@pytest.mark.parametrize(
    ("negative", "settings", "count"),
    [(0.019, {}, 0), (0.021, {}, 1), (0.021, {"max_voltage_unbalance": 0.03}, 0)],
)
def test_voltage_unbalance_is_warned_of_above_its_limit(negative, settings, count):
    warnings = []
    values = abc(three_phases(V, negative), three_phases(I))
    assert convert(values, warnings, **settings) == pytest.approx([V, I])
    assert len(warnings) == count


def test_an_idle_buss_noise_is_no_unbalance():
    warnings = []
    convert(abc(three_phases(V), [0.01j, 0.02 + 0j, 0.01j]), warnings)
    assert not warnings


def test_power_on_each_phase_gives_the_currents_own_positive_sequence():
    volts, amperes = three_phases(V, 0.015, 0.01), three_phases(I, 0.15j, 0.1)
    values = dict(zip(["va", "vb", "vc"], volts, strict=True))
    for phase, v, i in zip("abc", volts, amperes, strict=True):
        power = v * np.conj(i) / 1e3
        values |= {f"P{phase} (kW)": power.real, f"Q{phase} (kvar)": power.imag}
    assert convert(values) == pytest.approx([V, I])


def test_a_loads_meter_in_secondary_watts():
    values = {"v": 100 + 0j, "W3": 300.0, "VAR3": 150.0}
    channels = {"p_w": "W3", "q_var": "VAR3"}
    found = convert(
        values, channels=channels, voltage_scale=72, power_scale=7200, direction="reverse"
    )
    assert found == pytest.approx([7200, -100 + 50j])


def test_a_marker_for_no_data_is_not_a_phasor():
    assert np.isnan(convert({"v": V, "i_mag": -9999.0, "i_ang": 0.0})[1])


@pytest.mark.parametrize(
    ("values", "settings", "message"),
    [
        (abc(three_phases(V)[::-1], three_phases(I)), {}, "order A, C, B"),
        (abc([V] * 3, three_phases(I)), {}, "nearly one angle"),
        ({"V1": V, "I1": I, "I2": I, "I3": I}, {}, "phases or circuits"),
        ({"V1": V, "I1": I, "I2": I}, {}, "no whole current"),
        ({"v": V, "i (kA)": I}, {"current_scale": 1000}, "each multiply it by 1000"),
        ({"v": V, "p_mw": 1.0, "q_mvar": 1.0}, {"current_scale": 5}, "give power_scale"),
        ({"v": V, "i": I}, {"channels": {"i": "Feeder 2"}}, "no channel 'Feeder 2'"),
    ],
)
def test_refusals(values, settings, message):
    with pytest.raises(InputError, match=message):
        convert(values, **settings)


SETTINGS = [
    {"id": "*", "angle_unit": "radians", "voltage_scale": 60},
    {"id": "pmu2", "direction": "reverse", "current_scale": 40, "angle_unit": "degrees"},
]


def test_settings_apply_once_to_a_users_file_and_never_to_dlmps_own(tmp_path):
    table, second = long_table(FRAMES), FRAMES.device == 1
    table.v_mag /= 60
    table.loc[~second, ["v_ang", "i_ang"]] *= np.pi / 180
    table.loc[second, "i_mag"] /= 40
    table.loc[second, "i_ang"] += 180
    config = market(device=SETTINGS)
    table.to_csv(tmp_path / "raw.csv", index=False)
    table.to_parquet(tmp_path / "raw.parquet", index=False)
    for name in ("raw.csv", "raw.parquet"):
        assert_same(converted := read(tmp_path / name, config), FRAMES)
    write_recording(tmp_path / "own.parquet", [converted])
    assert_same(read(tmp_path / "own.parquet", config), FRAMES)
    write_recording(tmp_path / "own.csv", [converted])
    stated = market(device=SETTINGS, recording={"converted": True})
    assert_same(read(tmp_path / "own.csv", stated), FRAMES)


def test_a_gateways_channel_map_and_a_standard_file(tmp_path):
    write_recording(path := tmp_path / "a.csv", [FRAMES])
    device = {"id": "pmu2", "channels": {"v": "V1LPM", "i": "I1WPM"}}
    assert_same(read(path, market(device=[device])), FRAMES)
    with pytest.raises(InputError, match="may have been applied already"):
        read(path, market(device=[device | {"direction": "reverse"}]))


def test_sources_may_be_swapped_and_shared(tmp_path):
    write_recording(path := tmp_path / "a.csv", [FRAMES])
    sources = {"pmu1": "pmu2", "pmu2": "pmu1", "pmu12": "pmu1"}
    found = read(path, market(device=[{"id": d, "source": s} for d, s in sources.items()]))
    for device, source in sources.items():
        own, right = (
            f.rows(np.array(f.devices)[f.device] == n)
            for f, n in ((found, device), (FRAMES, source))
        )
        np.testing.assert_allclose(own.values, right.values)


def test_one_device_in_radians_among_others_that_turn(tmp_path):
    values = FRAMES.values.copy()
    values[FRAMES.device == 2, 1::2] *= np.pi / 180
    write_recording(
        path := tmp_path / "a.csv", [Frames(FRAMES.devices, FRAMES.device, FRAMES.time_ns, values)]
    )
    with pytest.raises(InputError, match="every angle of 'pmu12' is within 2 pi"):
        read(path)
    assert_same(read(path, market(device=[{"id": "pmu12", "angle_unit": "radians"}])), FRAMES)
