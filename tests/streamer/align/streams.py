"""A small linear feeder whose streams the tests can bend at will."""

import numpy as np

from dlmp.config import Config
from dlmp.streamer.align import Aligner
from dlmp.streamer.frames import Frames

START = 1_780_315_200 * 10**9  # 2026-06-01T12:00:00Z
KV = 12.0
FIELDS = ("time_ns", "voltage", "current", "line_voltage", "line_current")


def at(seconds):
    return START + round(seconds * 10**9)


def config(devices=6, **streams):
    return Config.model_validate(
        {
            "market": {"name": "test"},
            "substation": {"bus": "0", "price": 30},
            "bus": [{"id": str(k), "device": f"d{k}", "nominal_kv": KV} for k in range(devices)],
            "streams": {"silence_seconds": 60} | streams,
        }
    )


def impedance(devices):
    """A chain of equal sections."""
    k = np.arange(1, devices)
    return (0.02 + 0.03j) / devices * np.minimum.outer(k, k)


def truth(seconds, devices=6, jitter=0.01, step_at=np.inf, seed=0):
    """Per unit voltages and currents. With no jitter they are smooth functions of time."""
    rng = np.random.default_rng(seed)
    t = seconds[:, None]
    swing = 0.03 * np.sin(t / 4 + np.arange(1, devices))
    white = jitter * rng.standard_normal((len(seconds), devices - 1))
    load = (-1 + 0.4j) / devices * (1 + swing + white)
    load[:, -1] += 0.5 * (seconds >= step_at)
    voltage = np.column_stack([np.ones(len(seconds)), 1 + load @ impedance(devices)])
    return voltage, np.column_stack([-load.sum(axis=1), load])


def stream(end=300, rate=0.2, start=0, devices=6, drift=True, **world):
    """Every device's frames, in time order."""
    seconds = start + np.arange(round((end - start) * rate)) / rate
    voltage, current = truth(seconds, devices, **world)
    turn = np.exp(2j * np.pi * drift * (0.04 * seconds + 0.1 * np.sin(seconds / 7)))[:, None]
    volts = voltage * turn * KV * 1e3 / 3**0.5
    amperes = current * turn * 1e6 / (3**0.5 * KV * 1e3)
    values = [abs(volts), np.angle(volts, deg=True), abs(amperes), np.angle(amperes, deg=True)]
    return Frames(
        tuple(f"d{k}" for k in range(devices)),
        np.tile(np.arange(devices), len(seconds)),
        (START + np.round(seconds * 1e9).astype(np.int64)).repeat(devices),
        np.stack(values, axis=-1).reshape(-1, 4),
    )


def select(frames, devices=None, start=-1e8, end=1e8):
    chosen = (frames.time_ns >= at(start)) & (frames.time_ns < at(end))
    return chosen if devices is None else chosen & np.isin(frames.device, devices)


def part(frames, *args, **kwargs):
    return frames.rows(select(frames, *args, **kwargs))


def without(frames, *args, **kwargs):
    return frames.rows(~select(frames, *args, **kwargs))


def shifted(frames, seconds):
    return Frames(frames.devices, frames.device, frames.time_ns + seconds * 10**9, frames.values)


def aligned(frames, settings=None):
    aligner = Aligner(settings or config(len(frames.devices)))
    aligner.add(frames)
    return aligner, aligner.take(aligner.end_ns)


def ohms_law_error(window):
    """The largest breach of V = Z I in each row. NaN where a column is missing."""
    drop = window.current[:, 1:] @ impedance(len(window.buses))
    return abs(window.voltage[:, 1:] - window.voltage[:, :1] - drop).max(axis=1)


def assert_same(one, other):
    for field in FIELDS:
        np.testing.assert_allclose(getattr(one, field), getattr(other, field), rtol=0, atol=1e-13)
    np.testing.assert_array_equal(one.time_ns, other.time_ns)
