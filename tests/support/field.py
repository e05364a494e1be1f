"""A small market, its frames, and the same frames in the shapes that the field has."""

from datetime import timedelta

import numpy as np
import pandas as pd

from dlmp.common.flags import Flag, Quality
from dlmp.common.times import from_ns
from dlmp.config import Config
from dlmp.market.clearing import Clearing, Dispatch, Prices
from dlmp.streamer.frames import Frames
from dlmp.streamer.recording import VALUES, iso_times, read_recording

START_NS = 1_780_315_200 * 10**9  # 2026-06-01T12:00:00Z
DEVICES = ("pmu1", "pmu2", "pmu12")


def market(devices=DEVICES, **tables):
    buses = [{"id": f"b{k}", "device": name, "nominal_kv": 12.66} for k, name in enumerate(devices)]
    base = {"market": {"name": "m"}, "substation": {"bus": "b0", "price": 30}, "bus": buses}
    return Config.model_validate(base | tables)


def made_frames(instants=12, devices=DEVICES, step_ns=500_000_000, seed=0):
    random, count = np.random.default_rng(seed), instants * len(devices)
    ranges = [(7000, 7500), (-179, 179), (1, 300), (-179, 179)]
    return Frames(
        devices,
        np.tile(np.arange(len(devices)), instants),
        START_NS + step_ns * np.arange(instants).repeat(len(devices)),
        np.column_stack([random.uniform(*span, count).round(5) for span in ranges]),
    )


def made_clearing(price=30.0, period=timedelta(minutes=15)):
    energy, zero = np.array([[price] * 3, [-5.0] * 3]), np.zeros((2, 3))
    parts = {"loss": zero + np.array([0, 1.234567, 2]), "congestion": zero, "voltage": zero}
    return Clearing(
        cleared_at=from_ns(START_NS),
        period=period,
        prices=Prices(buses=("b0", "b1", "b2"), energy=energy, price_q=zero, **parts),
        dispatch=Dispatch(participants=(), power=zero[:, :0] + 0j, energy_mwh=zero[:, :0]),
        flags=(Flag(Quality.SCARCITY, "a line", period=1),),
    )


def long_table(frames):
    names = np.array(frames.devices)[frames.device]
    values = dict(zip(VALUES, frames.values.T, strict=True))
    return pd.DataFrame({"time": iso_times(frames.time_ns), "device": names, **values})


def phasors(frames):
    """Voltages and currents."""
    return (frames.values[:, ::2] * np.exp(1j * np.radians(frames.values[:, 1::2]))).T


def three_phases(positive, negative=0.0, zero=0.0):
    """Phases A, B and C, with the other sequences as shares of the positive."""
    lag = np.exp(-2j * np.pi / 3)
    return [positive * (lag**k + negative * lag**-k + zero) for k in range(3)]


def read(paths, config=None, warn=None):
    batches = list(read_recording(paths, config=config or market(), warn=warn))
    frames = Frames.join(batches)
    assert (np.diff(frames.time_ns) >= 0).all()
    return frames


def assert_same(found, wanted, rtol=1e-12):
    """The same frames, whatever the order of the devices at an instant."""
    ordered = []
    for frames in (found, wanted):
        names = np.array(frames.devices)[frames.device]
        order = np.lexsort((names, frames.time_ns))
        ordered.append((names[order], frames.time_ns[order], phasors(frames)[:, order]))
    (names, times, values), (right_names, right_times, right_values) = ordered
    assert names.tolist() == right_names.tolist()
    assert times.tolist() == right_times.tolist()
    np.testing.assert_allclose(values, right_values, rtol=rtol)
