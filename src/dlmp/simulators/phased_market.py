"""Seeded random markets on unbalanced feeders: with no network file, or as a pilot.

Limits are set around a dispatch that OpenDSS shows to work at the day's peak.
"""

from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from dlmp.common.arrays import Complexes
from dlmp.common.errors import InputError
from dlmp.config import Config
from dlmp.config.market import BusTable, LineTable, MarketTable, SubstationTable
from dlmp.config.meters import Meter
from dlmp.config.network import NetworkTable
from dlmp.grid.nodes import PHASES, Node
from dlmp.grid.participants import Generator
from dlmp.simulators.feeder import Event
from dlmp.simulators.noise import random_stream
from dlmp.simulators.opendss import inventory
from dlmp.simulators.phased import PhasedFeeder, PhasedFlow
from dlmp.simulators.scenario import DAILY_LOAD, FORECAST_FILE, PRICE_FILE, START, Scenario
from dlmp.simulators.smart_meters import SmartMeters
from dlmp.simulators.wrong_file import within_range

NETWORK_FILE = Path("network.dss")
_BAND_PU = (0.95, 1.05)
_MARGIN_PU = 0.003
_WEAK_PU = 0.02
_PILOT_PMUS = 4
# Of the whole load: each of three generators on three phases, and each of those on one.
_LARGE, _SMALL = 0.14, 0.05
_REACTIVE_SHARE = 0.15
# The share of their output at which the generators meet every limit.
_HELP = 0.7
_MOST_LINES_TRIED = 60
_TAP_MINUTES = (10, 40)


def phased_market(
    seed: int,
    feeder: PhasedFeeder,
    *,
    pilot: bool = False,
    smart_meters: SmartMeters | None = None,
    metered: int | None = None,
    events: Sequence[Event] = (),
    start: datetime = START,
) -> Scenario:
    """Generators, devices, a voltage band and a limited line.

    By default a pilot has four PMUs, and otherwise each bus with a load or a generator has one.
    """
    random, head = random_stream(seed, "market"), feeder.buses[0].id
    load = np.array([bus.load_mva for bus in feeder.buses], complex)
    if not (load.real > 0).any():
        raise InputError("the feeder has no load to simulate: add one")
    if not pilot and Node(head, "a").label not in feeder.index:
        raise InputError("an ungrounded feeder is priced only on its file: add --pilot")
    units = _generators(random, feeder, load, pilot)
    help_mva = _HELP * np.array([complex(u.p_max_mw, u.q_max_mvar) for u in units])
    peak, trough = -max(DAILY_LOAD.values) * load, -min(DAILY_LOAD.values) * load
    injection = np.array([peak, peak, trough])
    feeder.injected(units, help_mva[None], injection[1:2])

    hosts = list(dict.fromkeys([head, *(unit.bus for unit in units)]))
    loaded = {bus.id for bus in feeder.buses if bus.load_mva}
    if not pilot:
        loaded &= {bus.id for bus in feeder.buses if bus.phase in PHASES}
    others = [str(bus) for bus in random.permutation(sorted(loaded - set(hosts)))]
    order, fewest = hosts + others, 1 if pilot else len(hosts)
    count = (min(_PILOT_PMUS, len(order)) if pilot else len(order)) if metered is None else metered
    if not fewest <= count <= len(order):
        raise InputError(f"meter between {fewest} and {len(order)} buses")

    banded = [k for k, bus in enumerate(feeder.buses) if bus.id in order[1:]]
    voltage = np.array(
        [abs(PhasedFlow(s).solve(injection).voltage[:, banded]) for s in _extremes(feeder, events)]
    )
    band = {
        "v_min_pu": min(_BAND_PU[0], round(float(voltage[:, 1].min()) - _MARGIN_PU, 3)),
        "v_max_pu": max(_BAND_PU[1], round(float(voltage[:, 1:].max()) + _MARGIN_PU, 3)),
    }
    # Relieving a tight line would lift a weak feeder's voltage too, whose limit would never bind.
    slack = 0.8 if voltage[:, 0].min() < band["v_min_pu"] - _WEAK_PU else 0.25
    kv = {bus.id: bus.nominal_kv for bus in feeder.buses}
    market = MarketTable(
        name=f"{'pilot' if pilot else 'phases'}{seed}",
        per_phase=True,
        model="calibrated" if pilot else "phasor",
        meter_minutes=smart_meters.minutes if smart_meters else None,
        horizon_periods=4,
        forecast_file=FORECAST_FILE,
    )
    config = Config(
        market=market,
        network=NetworkTable.model_validate({"file": NETWORK_FILE, "limits": False} | band)
        if pilot
        else None,
        substation=SubstationTable(bus=head, price_file=PRICE_FILE),
        bus=tuple(
            BusTable(id=bus, device=f"pmu{bus}", phases=_phases(feeder, bus), nominal_kv=kv[bus])
            .model_copy(update={} if pilot or bus == head else band)
            for bus in order[:count]
        ),
        line=_limited_line(random, feeder, injection[:2], slack),
        generator=units,
    )  # fmt: skip
    return Scenario(
        feeder=feeder,
        config=config,
        start=start,
        seed=seed,
        events=tuple(events),
        initial={unit.id: mva / 2 for unit, mva in zip(units, help_mva.tolist(), strict=True)},
        smart_meters=smart_meters,
    )


def tap_steps(
    seed: int, feeder: PhasedFeeder, start: datetime, duration: timedelta
) -> tuple[Event, ...]:
    """One regulator after another moves a step from where it began, or moves back."""
    if not feeder.regulators:
        raise InputError("--stepping: the feeder has no regulator: leave it out")
    random, time, events = random_stream(seed, "tap steps"), start, []
    away = dict.fromkeys(feeder.regulators, 0)
    while (time := time + timedelta(minutes=random.uniform(*_TAP_MINUTES))) < start + duration:
        own = feeder.regulators[random.integers(len(away))]
        step = int(random.choice([-1, 1]))
        away[own] = 0 if away[own] else step if within_range(own, step) else -step
        tap = own.tap + away[own] * own.step
        events.append(Event(time.replace(microsecond=0), taps={own.transformer: tap}))
    return tuple(events)


def _extremes(feeder: PhasedFeeder, events: Sequence[Event]) -> list[PhasedFeeder]:
    """The feeder with every tap at the lowest that it reaches, and at the highest."""
    if not events:
        return [feeder]
    taps = {
        own.transformer: [own.tap, *(e.taps.get(own.transformer, own.tap) for e in events)]
        for own in feeder.regulators
    }
    return [
        feeder.after(replace(events[0], taps={name: end(own) for name, own in taps.items()}))
        for end in (min, max)
    ]


def _phases(feeder: PhasedFeeder, bus: str) -> str:
    return "".join(phase for phase in PHASES if (bus, phase) in feeder.wiring.phases)


def _generators(
    random: np.random.Generator, feeder: PhasedFeeder, load: Complexes, pilot: bool
) -> tuple[Generator, ...]:
    """Three on three phases, a dear one at each phase's weakest node, and two more on one phase."""
    buses, head = feeder.buses, feeder.buses[0]
    weakness = abs(PhasedFlow(feeder).solve(-load[None]).voltage[0])
    # A service transformer would not carry them, so they stand at the feeder's own voltage.
    level = [
        k for k in np.argsort(weakness) if abs(buses[k].nominal_kv / head.nominal_kv - 1) < 0.1
    ]
    level = [k for k in level if buses[k].id != head.id]
    grounded = [buses[k] for k in level if buses[k].phase in PHASES]
    usable = grounded or [buses[k] for k in level if pilot]
    if not usable:
        raise InputError("the feeder has no bus for a generator: add one past the substation")
    three = list(dict.fromkeys(bus.id for bus in usable if _phases(feeder, bus.id) == "abc"))
    three = three[: max(3, 2 * len(three) // 3)]
    sites = [(str(bus), "abc", _LARGE, (24, 44)) for bus in random.permutation(three)[:3]]
    weakest = {bus.phase: bus for bus in reversed(usable)}
    sites += [(bus.id, bus.phase, _SMALL, (38, 48)) for bus in weakest.values()]
    for bus in (usable[k] for k in random.permutation(len(usable))[:2]):
        sites.append((bus.id, bus.phase, _SMALL, (16, 32)))
    total, units = float(load.real.clip(0).sum()), {}
    for bus_id, phases, share, cost in sites:
        mw = float(f"{share * total * random.uniform(0.8, 1.2):.3g}")
        mvar = float(f"{_REACTIVE_SHARE * mw:.3g}")
        name = f"der{bus_id}{phases if len(phases) < 3 else ''}"
        units[name] = Generator(
            id=name,
            bus=bus_id,
            phases=phases,
            connection="wye" if grounded else "delta",
            p_max_mw=mw,
            q_min_mvar=-mvar,
            q_max_mvar=mvar,
            cost_linear=round(random.uniform(*cost), 1),
            cost_quadratic=float(f"{random.uniform(6, 12) / mw:.3g}"),
        )
    return tuple(units.values())


def _limited_line(
    random: np.random.Generator, feeder: PhasedFeeder, injection: Complexes, slack: float
) -> tuple[LineTable, ...]:
    """A line whose current the generators bring well down, from the first row to the second.

    Its limit lies the share `slack` of the way back up.
    """
    kv = {bus.id: bus.nominal_kv for bus in feeder.buses}
    lines = [
        (line.name.removeprefix("line."), line.from_bus)
        for line in inventory(feeder.script).lines
        if line.closed and not line.switch and line.phases == 3 and line.from_bus in kv
    ]
    lines = [line for line in lines if _phases(feeder, line[1]) == "abc"]
    ends = dict(lines[k] for k in random.permutation(len(lines))[:_MOST_LINES_TRIED])
    meters = [Meter("", phase, name, True, 0) for name in ends for phase in PHASES]
    _, current = PhasedFlow(feeder, meters).solve(injection).metered or ((), ())
    alone, helped = np.abs(current).reshape(2, -1, 3).max(axis=2)
    # The most relief, but on a branch rather than the trunk, so that prices differ.
    relief = (alone - helped) * np.where(alone < 0.7 * alone.max(initial=0), 1, 0.2)
    if not ends or helped[best := int(relief.argmax())] > 0.9 * alone[best]:
        return ()
    name, bus = list(ends.items())[best]
    amperes = float(f"{helped[best] + slack * (alone[best] - helped[best]):.3g}")
    return (
        LineTable(id=name, device=f"pmu-{name}", from_bus=bus, nominal_kv=kv[bus], i_max_a=amperes),
    )
