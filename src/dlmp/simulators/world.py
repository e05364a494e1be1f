"""A scenario in motion: setpoints in, frames out, and the truth on the side."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from fractions import Fraction
from itertools import pairwise

import numpy as np

from dlmp.common.arrays import Complexes, Integers, Reals
from dlmp.common.times import SECOND_NS, from_ns, to_ns
from dlmp.simulators.faults import FaultInjector
from dlmp.simulators.loads import CloudCover, LoadRecovery, LoadStepper
from dlmp.simulators.noise import LoadNoise, MeterNoise, UpstreamNoise
from dlmp.simulators.phased import PhasedFeeder, PhasedFlow
from dlmp.simulators.powerflow import Flows, PowerFlow
from dlmp.simulators.scenario import Scenario
from dlmp.simulators.smart_meters import MeterReader, Report
from dlmp.simulators.units import Equipment
from dlmp.streamer.frames import Frames

_BATCH_VALUES = 500_000
# Each round leaves about a tenth of the gap. A fixed count keeps rows independent of their batch.
_RESPONSE_ROUNDS = 2
MINUTE_NS = 60 * SECOND_NS


@dataclass(frozen=True, eq=False)
class Truth:
    """What really happened at each frame's instant. Powers are MW + j MVAr."""

    time_ns: Integers
    voltage: Complexes
    """(times, all buses): p.u., with the substation at angle zero, or by phase the source."""
    injection: Complexes
    """(times, all buses): net power into the feeder, with the source's if it is balanced."""
    flow: Complexes
    """(times, metered lines), or each phase of them."""
    substation: Complexes
    """(times,): bought from the upstream grid."""
    power: Complexes
    """(times, participants)"""

    @staticmethod
    def join(parts: Sequence["Truth"]) -> "Truth":
        return Truth(*(np.concatenate([getattr(t, f.name) for t in parts]) for f in fields(Truth)))

    def thinned(self, interval_ns: int) -> "Truth":
        """The first instant of each interval."""
        _, first = np.unique(self.time_ns // interval_ns, return_index=True)
        return Truth(*(getattr(self, f.name)[first] for f in fields(Truth)))


class World:
    """A running scenario. Its frames depend on the setpoints, not on the size of the steps."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.time_ns = to_ns(scenario.start)
        self.truth: Truth | None = None
        """Of the last step that held a frame."""
        self.opening_mwh: dict[int, dict[str, float]] = {}
        """`energy_mwh` at the last two boundaries on which a step ended, by their instant."""
        config, feeder, seed = scenario.config, scenario.feeder, scenario.seed
        self.devices = tuple(meter.name for meter in config.meters)
        owners = [meter.device for meter in config.meters]
        self.smart_meters = None
        if scenario.smart_meters and isinstance(feeder, PhasedFeeder):
            units = config.participants
            self.smart_meters = MeterReader(scenario.smart_meters, feeder, units, seed)
        self._step_ns = SECOND_NS / Fraction(scenario.frames_per_second).limit_denominator(1000)
        self._step_seconds = step = float(self._step_ns / SECOND_NS)
        self._units = Equipment(scenario, step)
        buses, response = len(feeder.buses), scenario.voltage_response
        self._loads = LoadNoise(scenario.jitter, seed, buses, step)
        self._steps = LoadStepper(scenario.steps, seed, buses, step) if scenario.steps else None
        self._recovery = LoadRecovery(response, seed, buses, step) if response else None
        sunny = any(bus.solar_mw for bus in feeder.buses)
        self._cloud_cover = CloudCover(scenario.clouds, seed, buses, step) if sunny else None
        self._upstream = UpstreamNoise(scenario.upstream, seed, step)
        first = {name: place for place, name in reversed(list(enumerate(owners)))}
        shared = np.array([first[name] for name in owners])
        self._meters = MeterNoise(scenario.meters, seed, len(owners), shared)
        self._faults = FaultInjector(scenario.faults, self.devices, seed, owners)
        self._event_ns = np.sort([to_ns(event.time) for event in scenario.events])
        self._network: tuple[int, PowerFlow | PhasedFlow] | None = None
        self._bought = 0.0

    @property
    def energy_mwh(self) -> dict[str, float]:
        """Stored energy, and flexible loads' deficits."""
        return dict(self._units.energy_mwh)

    @property
    def cost(self) -> float:
        """Paid so far for wholesale power, generation, storage wear and forgone load."""
        return self._bought + self._units.cost

    def dispatch(
        self, setpoints: Mapping[str, complex], probe_mvar: Mapping[str, float] | None = None
    ) -> None:
        """Set injections from now on. A participant not named keeps its last.

        One that probes adds or subtracts that much reactive power, at random in each sample.
        """
        self._units.follow(setpoints, probe_mvar or {})

    def advance(self, until_ns: int) -> Frames:
        """The frames that arrive from now until just before `until_ns`, in order of arrival."""
        time_ns = self._instants(until_ns)
        self.time_ns = max(self.time_ns, until_ns)
        readings = [np.empty((0, len(self.devices), 4))]
        truths = []
        for batch in self._batches(time_ns):
            truth, state, angle = self._solve(batch)
            truths.append(truth)
            readings.append(self._measure(truth, state, angle))
        if truths:
            self.truth = Truth.join(truths)
        if self.time_ns % self.scenario.period_ns == 0:
            before = dict(list(self.opening_mwh.items())[-1:])
            self.opening_mwh = before | {self.time_ns: self.energy_mwh}
        reported = self._meters.reported(time_ns)
        return self._faults.carry(time_ns, np.concatenate(readings), reported, self.time_ns)

    def reports(self) -> list[Report]:
        """The smart meters' readings that have arrived since the last call."""
        return self.smart_meters.arrived(self.time_ns) if self.smart_meters else []

    def run(self, until_ns: int, step_ns: int = MINUTE_NS) -> Iterator[Frames]:
        """Advance in steps that also end on every period's boundary."""
        while (now_ns := self.time_ns) < until_ns:
            ends = (now_ns - now_ns % each + each for each in (step_ns, self.scenario.period_ns))
            yield self.advance(min(until_ns, *ends))

    def _instants(self, until_ns: int) -> Integers:
        start_ns, step = to_ns(self.scenario.start), self._step_ns
        first, end = (math.ceil((t - start_ns) / step) for t in (self.time_ns, until_ns))
        return start_ns + np.arange(first, end) * step.numerator // step.denominator

    def _batches(self, time_ns: Integers) -> Iterator[Integers]:
        """Runs of instants that fit in memory and that no event divides."""
        rows = max(1, _BATCH_VALUES // len(self.scenario.feeder.buses))
        cuts = {*range(0, len(time_ns), rows), len(time_ns)}
        cuts |= set(np.searchsorted(time_ns, self._event_ns).tolist())
        return (time_ns[first:end] for first, end in pairwise(sorted(cuts)))

    def _power_flow(self, time_ns: int) -> PowerFlow | PhasedFlow:
        events = int((self._event_ns <= time_ns).sum())
        if self._network is None or self._network[0] != events:
            feeder, config = self.scenario.feeder_at(from_ns(time_ns)), self.scenario.config
            if isinstance(feeder, PhasedFeeder):
                self._network = events, PhasedFlow(feeder, config.meters)
            else:
                self._network = events, PowerFlow(feeder, [line.id for line in config.line])
        return self._network[1]

    def _solve(self, time_ns: Integers) -> tuple[Truth, Flows, Reals]:
        scenario, step_hours = self.scenario, self._step_seconds / 3600
        network = self._power_flow(int(time_ns[0]))
        power = self._units.run(time_ns, step_hours)
        demand = self._loads.disturb(scenario.demand(time_ns))
        if self._steps:
            demand = self._steps.disturb(demand)
        injection = -demand
        if self._cloud_cover:
            injection += self._cloud_cover.shade(scenario.solar(time_ns))
        units = scenario.config.participants
        scenario.feeder.injected(units, power, injection)
        offset_pu, angle = self._upstream.draw(len(time_ns))
        injection, state = self._settle(network, injection, demand, offset_pu)
        if self.smart_meters:
            load = -injection
            scenario.feeder.injected(units, power, load)
            self.smart_meters.add(time_ns, state.volts, load, power)
        if not state.metered:
            injection[:, 0] += state.substation
        price = scenario.price(time_ns) + 1j * scenario.config.substation.price_q
        self._bought += float(np.vdot(price, state.substation).real) * step_hours
        truth = Truth(time_ns, state.voltage, injection, state.flow, state.substation, power)
        return truth, state, angle + state.angle

    def _settle(
        self,
        network: PowerFlow | PhasedFlow,
        injection: Complexes,
        demand: Complexes,
        offset_pu: Reals,
    ) -> tuple[Complexes, Flows]:
        """The injections and their power flow, once the `demand` in them follows the voltage."""
        source_pu = network.feeder.source_pu + offset_pu
        state = network.solve(injection, source_pu)
        if self._recovery:
            others, usual = injection + demand, self._recovery.usual(np.abs(state.voltage))
            for _ in range(_RESPONSE_ROUNDS):
                injection = others - self._recovery.drawn(demand, abs(state.voltage) / usual)
                state = network.solve(injection, source_pu)
        return injection, state

    def _measure(self, truth: Truth, state: Flows, angle: Reals) -> Reals:
        turn, feeder = np.exp(1j * angle)[:, None], self.scenario.feeder
        if state.metered:
            return self._meters.read(state.metered[0] * turn, state.metered[1] * turn)
        at = [
            *self.scenario.metered,
            *(feeder.index[n.from_bus] for n in self.scenario.config.line),
        ]
        kv = np.array([feeder.buses[bus].nominal_kv for bus in at])
        volts = truth.voltage[:, at] * turn * kv * 1e3 / math.sqrt(3)
        mva = np.hstack([truth.injection[:, self.scenario.metered], truth.flow])
        return self._meters.read(volts, np.conj(mva * 1e6 / (3 * volts)))
