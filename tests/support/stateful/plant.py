"""A four-bus feeder with a power flow of its own, whose participants obey what is retained."""

from datetime import timedelta

import numpy as np

from dlmp.common.errors import ModelError
from dlmp.common.times import SECOND_NS, from_ns, to_ns
from dlmp.config import Config
from dlmp.estimators.estimate import Estimate
from dlmp.grid.circuit import Circuit
from dlmp.grid.participants import KINDS, FlexibleLoad, Generator, Storage
from dlmp.simulators.scenario import START
from dlmp.streamer.frames import Frames

FRAME_NS, FRAMES = 10 * SECOND_NS, 12
PERIOD_NS = FRAMES * FRAME_NS
HOURS = timedelta(microseconds=PERIOD_NS // 1000) / timedelta(hours=1)
HORIZON, KV, WHOLESALE = 2, 12.0, 30.0
BUSES = "1234"
DEVICES = tuple(f"pmu{bus}" for bus in BUSES)
BEHIND = {"1": "1234", "2": "234", "3": "3", "4": "4"}
LOAD = np.array([0, 0.3 + 0.1j, 0.25 + 0.1j, 0.2 + 0.08j])
# (lines, buses): which line carries which bus's current.
_PATHS = np.array([[bus in BEHIND[end] for bus in BUSES] for end in BUSES[1:]], float)
_IMPEDANCE = _PATHS.T @ _PATHS * (3 + 2j) / KV**2

_BATTERY = {"charge_max_mw": 0.2, "discharge_max_mw": 0.2, "charge_efficiency": 0.9}
REGISTRATIONS = {
    "gen": [
        Generator(id="gen", bus="3", p_max_mw=mw, q_max_mvar=0.05, cost_quadratic=60)
        for mw in (0.4, 0.2)
    ],
    # The grid can carry about half of it.
    "big": [Generator(id="big", bus="4", p_max_mw=mw, cost_linear=200) for mw in (4, 3)] + [None],
    "cell": [
        Storage(id="cell", bus="2", energy_max_mwh=0.2, energy_initial_mwh=0.1, **_BATTERY),
        Storage(id="cell", bus="2", energy_max_mwh=0.1, energy_initial_mwh=0.05, **_BATTERY),
        FlexibleLoad(id="cell", bus="2", p_max_mw=0.2, desired_mw=0.05),
        None,
    ],
    "pump": [
        FlexibleLoad(id="pump", bus=bus, p_max_mw=0.1, desired_mw=0.02, desired_mvar=0.01)
        for bus in "34"
    ],
}
"""What each name may be registered as, the first at the start. None is not to be registered."""


class TrueCircuit:
    """An estimator that knows the feeder, and so costs nothing."""

    def __init__(self, config):
        pass

    def fit(self, window, steps_ns=()):
        none = np.zeros(len(BUSES), complex)
        if len(window.buses) < len(BUSES):
            raise ModelError("a device is left out")
        circuit = Circuit(
            buses=window.buses,
            lines=(),
            no_load=none + abs(window.voltage[-1, 0]),
            impedance=_IMPEDANCE,
            transfer=np.zeros((0, len(BUSES)), complex),
            share=none,
            fixed=none,
        )
        return Estimate(model=circuit, unmetered=np.zeros(len(window), complex))


def configuration(units):
    market = {"period_minutes": HOURS * 60, "sample_seconds": FRAME_NS / SECOND_NS}
    recordings = {"recording_minutes": 10, "recording_days": 0}
    limits = {"nominal_kv": KV, "v_min_pu": 0.9, "v_max_pu": 1.05}
    return Config.model_validate(
        {
            "market": {"name": "small", "horizon_periods": HORIZON, **market},
            "substation": {"bus": BUSES[0], "price": WHOLESALE},
            "bus": tuple({"id": bus, "device": f"pmu{bus}", **limits} for bus in BUSES),
            "estimator": {"window_minutes": 12},
            "bids": {"requests_per_minute": 1_000_000},
            "store": {"reserve_mb": 0, "inputs_days": 0.03, **recordings},
            **{k.table: tuple(u for u in units if isinstance(u, k)) for k in KINDS},
        }
    )


def power_flow(injection, source_pu=1.0):
    """(..., buses) voltages, and the injections with the substation's."""
    voltage = np.ones_like(injection) * source_pu
    for _ in range(20):
        voltage = source_pu + np.conj(injection / voltage) @ _IMPEDANCE
    whole = injection.copy()
    whole[..., 0] = -source_pu * (injection / voltage)[..., 1:].sum(axis=-1)
    return voltage, whole


def loss_factors(injection):
    """What the substation must buy for one more MW of load at each bus, by finite differences."""
    step = 1e-4 * np.eye(len(BUSES))[1:]
    more, less = (power_flow(injection + sign * step)[1][:, 0].real for sign in (-1, 1))
    return np.append(1, (more - less) / 2e-4)


class Plant:
    def __init__(self, seed):
        self._random = np.random.default_rng(seed)
        self.now_ns = to_ns(START)
        """The next frame's true time."""
        self.dead, self.source_pu = "", 1.0
        self.ahead_ns = np.zeros(len(BUSES), np.int64)
        self.injected = {}
        """The true net injections at each frame's time."""

    def power(self, unit, dispatch):
        """What a participant injects from now on, given the last message on its topic."""
        if unit.bus in self.dead:
            return 0j
        if dispatch and dispatch.periods and dispatch.expires_at > from_ns(self.now_ns):
            # The setpoint may be older than its registration.
            setpoint = dispatch.periods[0]
            return complex(np.clip(setpoint.p_mw, *unit.range_mw), setpoint.q_mvar)
        return unit.idle_mva

    def advance(self, count, own):
        """So many frames of each device. `own` is the participants' injection at each bus."""
        time_ns = self.now_ns + FRAME_NS * np.arange(count)
        self.now_ns += count * FRAME_NS
        jitter = 0.03 * self._random.normal(size=(2, count, len(BUSES)))
        load = LOAD.real * (1 + jitter[0]) + 1j * LOAD.imag * (1 + jitter[1])
        live = np.array([bus not in self.dead for bus in BUSES])
        voltage, injection = power_flow((own - load) * live, self.source_pu)
        self.injected |= zip(time_ns.tolist(), injection, strict=True)
        volts = voltage * KV * 1e3 / np.sqrt(3)
        amperes = np.conj(injection * 1e6 / (3 * volts))
        parts = [f(each * live) for each in (volts, amperes) for f in (abs, _degrees)]
        return Frames(
            DEVICES,
            np.tile(np.arange(len(BUSES)), count),
            (time_ns[:, None] + self.ahead_ns).ravel(),
            np.stack(parts, axis=-1).reshape(-1, 4),
        )


def _degrees(phasor):
    return np.angle(phasor, deg=True)
