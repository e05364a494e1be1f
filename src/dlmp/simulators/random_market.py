"""Seeded random markets on any feeder, feasible and congested by construction.

Limits are set around a dispatch that power flows show to work at every hour of the day and after
every event, so no optimiser is needed to know that the market can clear.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

import numpy as np

from dlmp.common.arrays import Complexes, Reals
from dlmp.common.errors import InputError
from dlmp.config.market import LineTable
from dlmp.grid.participants import FlexibleLoad, Generator, Participant, Storage
from dlmp.simulators.feeder import Branch, Event, Feeder
from dlmp.simulators.noise import random_stream
from dlmp.simulators.powerflow import PowerFlow
from dlmp.simulators.random_feeder import Change, random_event, random_feeder
from dlmp.simulators.scenario import DAILY_PRICE, START, Scenario, market_config

_STORAGE_SHARE, _FLEXIBLE_SHARE = 0.2, 0.1  # Of the participants.
_NUDGE_MW = 1e-3
_VOLTAGE_MARGIN_PU = 0.005


@dataclass(frozen=True)
class _Bottleneck:
    branch: Branch
    limit_mw: float
    relief: Generator
    """Behind the branch, and large enough to keep it within its limit alone."""


def random_scenario(
    seed: int,
    buses: int,
    *,
    metered: int | None = None,
    loops: int = 0,
    levels: int = 1,
    participants: int | None = None,
    congested: int | None = None,
    changes: Mapping[timedelta, Change] | None = None,
    start: datetime = START,
) -> Scenario:
    """A random market on a random feeder. `changes` gives events by their time after the start."""
    feeder = state = random_feeder(seed, buses, loops=loops, levels=levels)
    events = []
    for after, change in sorted((changes or {}).items()):
        events.append(random_event(seed, state, change, start + after))
        state = state.after(events[-1])
    return random_market(
        seed,
        feeder,
        metered=metered,
        participants=participants,
        congested=congested,
        events=events,
        start=start,
    )


def random_market(
    seed: int,
    feeder: Feeder,
    *,
    metered: int | None = None,
    participants: int | None = None,
    congested: int | None = None,
    events: Sequence[Event] = (),
    start: datetime = START,
) -> Scenario:
    """Meters, participants and up to `congested` binding line limits (by default 1 to 3)."""
    random, names = random_stream(seed, "market"), [bus.id for bus in feeder.buses]
    metered = len(names) if metered is None else metered
    drawn = int(random.integers(1, 3 if len(names) < 100 else 4))
    congested = drawn if congested is None else congested
    participants = min(7 + len(names) // 25, 30) if participants is None else participants
    if not 2 + 2 * congested <= metered <= len(names):
        raise InputError(f"meter between {2 + 2 * congested} and {len(names)} buses")
    storage, flexible = round(_STORAGE_SHARE * participants), round(_FLEXIBLE_SHARE * participants)
    generators = participants - storage - flexible - congested
    if min(storage, flexible, generators, congested) < 0:
        raise InputError("too few participants: each congested line needs a generator")

    order = [names[k] for k in 1 + random.permutation(len(names) - 1)]
    sites = order[: metered - 1 - 2 * congested]
    units = _participants(random, feeder, sites, generators, storage, flexible)
    config = market_config(f"random{seed}", feeder, names, units)
    draft = Scenario(feeder=feeder, config=config, start=start, seed=seed, events=tuple(events))
    day = _Day(draft)
    bottlenecks = _bottlenecks(random, day, congested)
    spare = _participants(random, feeder, sites, congested - len(bottlenecks), 0, 0, "spare", 0.01)
    lines, voltage_pu, initial = _limits(random, day, bottlenecks)

    needed = [names[0], *(unit.bus for unit in [*units, *spare])]
    needed += [
        bus
        for bottleneck in bottlenecks
        for bus in (bottleneck.branch.from_bus, bottleneck.relief.bus)
    ]
    chosen = sorted(list(dict.fromkeys(needed + order))[:metered], key=feeder.index.__getitem__)
    units += [*spare, *(bottleneck.relief for bottleneck in bottlenecks)]
    config = market_config(config.market.name, feeder, chosen, units, lines, voltage_pu)
    return replace(draft, config=config, initial=initial)


def _participants(
    random: np.random.Generator,
    feeder: Feeder,
    sites: Sequence[str],
    generators: int,
    storage: int,
    flexible: int,
    prefix: str = "der",
    generation_share: float = 0.3,
) -> list[Participant]:
    total_mw = sum(bus.load_mva.real for bus in feeder.buses)
    # Large units belong on the higher voltage levels.
    top_kv = feeder.buses[0].nominal_kv
    places = iter(np.resize(sites, generators + storage + flexible).tolist())

    def place(count: int, share: float) -> list[tuple[int, str, float]]:
        buses = [next(places) for _ in range(count)]
        kv = np.array([feeder.buses[feeder.index[bus]].nominal_kv for bus in buses])
        mw = share * total_mw / max(count, 2) * random.uniform(0.5, 1.5, count)
        mw *= np.sqrt(np.minimum(kv / top_kv, 1))
        return list(zip(range(1, count + 1), buses, np.round(mw, 6).tolist(), strict=True))

    units: list[Participant] = [
        _generator(f"{prefix}{k}", bus, mw, random.uniform(12, 42), random.uniform(4, 12))
        for k, bus, mw in place(generators, generation_share)
    ]
    units += [
        Storage(
            id=f"battery{k}",
            bus=bus,
            charge_max_mw=mw,
            discharge_max_mw=mw,
            energy_max_mwh=2 * mw,
            energy_initial_mwh=mw / 2,
            charge_efficiency=0.95,
            discharge_efficiency=0.95,
            discharge_cost=round(random.uniform(0.5, 2), 2),
        )
        for k, bus, mw in place(storage, 0.06)
    ]
    units += [
        FlexibleLoad(id=f"flex{k}", bus=bus, p_max_mw=3 * mw, desired_mw=mw, desired_mvar=mw / 4)
        for k, bus, mw in place(flexible, 0.02)
    ]
    return units


def _generator(name: str, bus: str, mw: float, cost: float, rise: float) -> Generator:
    """A generator whose marginal cost climbs by `rise` from no output to full."""
    return Generator(
        id=name,
        bus=bus,
        p_max_mw=round(mw, 6),
        q_min_mvar=round(-0.2 * mw, 6),
        q_max_mvar=round(0.2 * mw, 6),
        cost_linear=round(cost, 2),
        cost_quadratic=round(rise / (2 * mw), 4),
    )


class _Day:
    """Every hour of a day in every state of the network, with the generators idle or flat out."""

    def __init__(self, draft: Scenario) -> None:
        self.feeder, config = draft.feeder, draft.config
        states = [draft.feeder, *(draft.feeder_at(event.time) for event in draft.events)]
        branches = [branch.id for branch in self.feeder.branches]
        self.networks = [PowerFlow(state, branches) for state in states]
        hours = draft.period_starts(draft.start, 96)[::2]
        self.idle = -draft.expected_load(hours)
        for load, desire in zip(config.flexible_load, draft.desire(hours).T, strict=True):
            self.idle[:, self.feeder.index[load.bus]] -= desire
        self.output = {u.id: complex(u.p_max_mw, u.q_max_mvar) for u in config.generator}
        self.full = self.idle.copy()
        for unit in config.generator:
            self.full[:, self.feeder.index[unit.bus]] += self.output[unit.id]

    def flows(self, injection: Complexes) -> Reals:
        """(states, rows, branches), in MW."""
        return np.array([network.solve(injection).flow.real for network in self.networks])

    def relief(self, buses: Sequence[int]) -> Reals:
        """(states, buses, branches): how far an injection at each bus unloads each branch."""
        injection = np.tile(self.full[0], (len(buses) + 1, 1))
        injection[np.arange(1, len(injection)), buses] += _NUDGE_MW
        flows = self.flows(injection)
        return (flows[:, :1] - flows[:, 1:]) / _NUDGE_MW


def _bottlenecks(random: np.random.Generator, day: _Day, count: int) -> list[_Bottleneck]:
    """Branches that are overloaded all day unless the generator behind each one responds."""
    feeder = day.feeder
    least, most = day.flows(day.full).min(axis=(0, 1)), day.flows(day.idle).max(axis=(0, 1))
    sites = (1 + random.permutation(len(feeder.buses) - 1))[:200].tolist()
    relief = day.relief(sites)
    weakest, strongest = relief.min(axis=0), abs(relief).max(axis=0)
    # Prefer a branch with about a fifth of the load behind it, and little generation.
    share = np.maximum(most, 1e-9) / -day.idle.real.sum(axis=1).min()
    rank = abs(np.log(share / 0.2)) + random.uniform(0, 1, len(share)) + (least < 0.15 * most) * 2
    picked: list[tuple[int, int]] = []
    for k in np.argsort(rank).tolist():
        if len(picked) == count:
            break
        fit = (weakest[:, k] > 0.45) & (weakest[:, k] > 0.9 * weakest[:, k].max())
        for _, other in picked:
            fit &= strongest[:, other] < 0.1
        if least[k] > 0.05 * most[k] > 0 and fit.any():
            # The site nearest the branch, in the order of the buses, strains voltages least.
            site = min(np.flatnonzero(fit).tolist()[:3], key=sites.__getitem__)
            if all(strongest[other, k] < 0.1 for other, _ in picked):
                picked.append((site, k))
    bottlenecks = []
    for number, (site, k) in enumerate(picked, 1):
        limit_mw = round(float(least[k]) * random.uniform(0.6, 0.8), 6)
        exports = random.random() < 0.3
        mw = 1.15 * float((most[k] + (1.5 if exports else -0.5) * limit_mw) / weakest[site, k])
        # A cheap generator fills the branch outwards; a dear one runs only to relieve it.
        low, high = min(DAILY_PRICE.values), max(DAILY_PRICE.values)
        cost = low * random.uniform(0.4, 0.6) if exports else high * random.uniform(1.1, 1.3)
        bus = feeder.buses[sites[site]].id
        unit = _generator(f"relief{number}", bus, mw, cost, cost * random.uniform(0.15, 0.3))
        bottlenecks.append(_Bottleneck(feeder.branches[k], limit_mw, unit))
    return bottlenecks


def _limits(
    random: np.random.Generator, day: _Day, bottlenecks: Sequence[_Bottleneck]
) -> tuple[list[LineTable], tuple[float, float], dict[str, complex]]:
    """Line and voltage limits that a known dispatch meets, and that dispatch at the start."""
    feeder = day.feeder
    buses = [feeder.index[bottleneck.relief.bus] for bottleneck in bottlenecks]
    branches = [feeder.branches.index(bottleneck.branch) for bottleneck in bottlenecks]
    target = 0.9 * np.array([bottleneck.limit_mw for bottleneck in bottlenecks])
    capacity = [bottleneck.relief.p_max_mw for bottleneck in bottlenecks]
    relief = day.relief(buses)[:, :, branches]

    def relieved(base: Complexes) -> tuple[Reals, Reals, Reals]:
        outputs, flows, voltages = [], [], []
        for network, effect in zip(day.networks, relief, strict=True):
            output = np.zeros((len(base), len(bottlenecks)))
            for _ in range(4):
                outputs_now, injection = output, base.copy()
                injection[:, buses] += output
                state = network.solve(injection)
                excess = state.flow.real[:, branches] - target
                output = np.clip(output + excess @ np.linalg.inv(effect), 0, capacity)
            outputs.append(outputs_now)
            flows.append(abs(state.flow.real[:, branches]))
            voltages.append(abs(state.voltage))
        return np.vstack(outputs), np.vstack(flows), np.vstack(voltages)

    output, flow, voltage = relieved(day.full)
    supported, unsupported = voltage.min(), relieved(day.idle)[2].min()
    lowest = min(0.95, supported - _VOLTAGE_MARGIN_PU)
    if random.random() < 0.5:
        lowest = max(lowest, supported - max(0.25 * (supported - unsupported), 0.002))
    highest = max(1.05, voltage.max() + _VOLTAGE_MARGIN_PU)
    lines = [
        LineTable(
            id=bottleneck.branch.id,
            device=f"line{bottleneck.branch.id}",
            from_bus=bottleneck.branch.from_bus,
            p_max_mw=max(bottleneck.limit_mw, round(1.05 * float(peak), 6)),
        )
        for bottleneck, peak in zip(bottlenecks, flow.max(axis=0), strict=True)
    ]
    initial = day.output | {
        n.relief.id: complex(p) for n, p in zip(bottlenecks, output[0], strict=True)
    }
    return lines, (round(float(lowest), 4), round(float(highest), 4)), initial
