"""Field meters' errors, measured against the same world read by perfect ones."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import kurtosis

from dlmp.common.times import SECOND_NS
from dlmp.simulators.noise import Meters
from dlmp.simulators.presets import PRESETS
from dlmp.simulators.study import study33
from dlmp.simulators.world import MINUTE_NS, World
from tests.support.field import phasors

DEVICES = 34


def frames_of(meters, minutes=120, rate=0.2):
    world = World(replace(study33(switching=False), meters=meters, frames_per_second=rate))
    return world.advance(world.time_ns + minutes * MINUTE_NS)


def errors(meters):
    """(voltage and current, times, devices): relative in magnitude + j radians in angle."""
    ratio = phasors(frames_of(meters)) / phasors(frames_of(Meters.perfect()))
    return np.log(ratio).reshape(2, -1, DEVICES)


def test_each_device_has_its_own_noise_in_magnitude_and_in_angle():
    asked = {"voltage_noise": 1e-4, "voltage_angle_noise": 5e-4}
    asked |= {"current_noise": 1e-3, "current_angle_noise": 2e-4}
    volts, amperes = errors(Meters(**asked, spread=2))
    sizes = np.std([volts.real, volts.imag, amperes.real, amperes.imag], axis=1)
    np.testing.assert_allclose(np.exp(np.log(sizes).mean(axis=1)), [*asked.values()], rtol=0.1)
    np.testing.assert_allclose(sizes.max(axis=1) / sizes.min(axis=1), 1.9, atol=0.25)
    assert abs(np.corrcoef(sizes)[np.triu_indices(4, 1)]).max() < 0.5


def test_a_clock_turns_voltage_and_current_alike_with_heavy_tails_at_every_device():
    volts, amperes = errors(replace(Meters.perfect(), clock_jitter=2e-3))
    np.testing.assert_allclose([volts, amperes], [1j * volts.imag] * 2, atol=1e-12)
    np.testing.assert_allclose(volts.imag.std(axis=0), 2e-3, rtol=0.25)
    assert volts.imag.std() == pytest.approx(2e-3, rel=0.05)
    assert kurtosis(volts.imag, axis=None, fisher=False) > 6
    assert abs(np.corrcoef(volts.imag.T) - np.eye(DEVICES)).max() < 0.15


@pytest.mark.parametrize(("preset", "noise"), [("precise", 1e-5), ("rough", 1e-4)])
def test_a_preset_has_its_noise_and_transformers_of_class_one_half(preset, noise):
    found = errors(PRESETS[preset].meters)
    fixed = found.mean(axis=1)
    for part, limit in ((fixed.real, 0.005), (60 * np.degrees(fixed.imag), 20)):
        np.testing.assert_allclose(abs(part).max(axis=1), 0.93 * limit, rtol=0.1)
    for part in (found.real, found.imag):
        np.testing.assert_allclose(part.std(axis=1).mean(axis=1), [noise, 10 * noise], rtol=0.1)


def arrived(meters, rate):
    frames = frames_of(meters, 360, rate)
    row = np.rint((frames.time_ns - frames.time_ns[0]) * rate / SECOND_NS).astype(int)
    table = np.zeros((row.max() + 1, DEVICES), bool)
    table[row, frames.device] = True
    return table


@pytest.mark.parametrize("rate", [0.1, 0.2])
def test_every_device_drops_out_for_whole_minutes_of_its_own(rate):
    silent = ~arrived(Meters(dropout_share=0.06), rate)
    assert silent.mean() == pytest.approx(0.06, abs=0.008)
    assert silent.any(axis=0).all()
    edges = [np.flatnonzero(np.diff(column)) for column in silent.T]
    per_minute = round(60 * rate)
    assert not any((np.diff(own) % per_minute).any() for own in edges)
    assert len({own[0] % per_minute for own in edges}) > 4


def test_an_absent_instant_is_absent_for_all():
    table = arrived(Meters(absent_share=0.26), 0.1)
    assert (table == table[:, :1]).all()
    assert table.mean() == pytest.approx(0.74, abs=0.03)
