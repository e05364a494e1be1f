"""The readings of a period that has ended. Time at no voltage counts as no energy."""

import math
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from dlmp.common.times import duration_ns
from dlmp.config.market import MarketTable
from dlmp.config.meters import Meter
from dlmp.engine.bid_book import BidBook
from dlmp.engine.findings import Findings
from dlmp.engine.outages import Outages
from dlmp.engine.samples import RecentSamples
from dlmp.estimators.readings import MeterLog
from dlmp.estimators.window import Window
from dlmp.grid.nodes import Node, nodes_of, phased
from dlmp.grid.participants import Participant


@dataclass(frozen=True)
class Coverage:
    """Shares of a period, by node's label, where a reading does not rest on samples throughout."""

    dead: dict[str, float] = field(default_factory=dict)
    unmeasured: dict[str, float] = field(default_factory=dict)


def meter_readings(
    samples: RecentSamples,
    found: Findings,
    outages: Outages,
    unsound: Collection[str],
    table: MarketTable,
    start_ns: int,
) -> tuple[dict[str, complex], Coverage]:
    """Each sound node's mean injection over a period, by label, unless it was rewired meanwhile."""
    dead, unmeasured = outages.dead_shares(start_ns), {}
    readings = {bus: 0j for bus, share in dead.items() if share >= 1}
    if (rows := samples.since(start_ns)) is None:
        return readings, Coverage(dead)
    for node, column in zip(nodes_of(rows), found.screened(rows).injection.T, strict=True):
        bus, label = node.bus, node.label
        known = column[np.isfinite(column) & ~outages.dead(label, rows.time_ns)]
        if len(known) and bus not in unsound and found.rewired_ns.get(bus, 0) <= start_ns:
            live = 1 - dead.get(label, 0)
            readings[label] = complex(known.mean()) * live
            if (missing := live - len(known) * table.sample / table.period) > 1e-9:
                unmeasured[label] = missing
    return readings, Coverage(dead, unmeasured)


def measured_quantities(rows: Window, faulty: Iterable[Meter]) -> dict[tuple[str, str, str], float]:
    """The sound devices' mean voltages and flows, by a limit's kind, element and phase."""
    lost = {(meter.on_line, meter.element) for meter in faulty}
    series = {
        ("voltage", *node): abs(column)
        for node, column in zip(nodes_of(rows), rows.voltage.T, strict=True)
        if (False, node.bus) not in lost
    }
    powers = {}
    if (False, rows.buses[0]) not in lost:
        powers["substation", rows.buses[0]] = rows.injection[:, : rows.heads].sum(axis=1)
    conductors = phased(rows.lines, rows.line_phases)
    for line, flow, current in zip(conductors, rows.flow.T, rows.line_current.T, strict=True):
        if (True, line.bus) not in lost:
            powers["line", line.bus] = powers.get(("line", line.bus), 0) + flow
            # A limit's unit of current carries 1 MVA on three phases.
            series["line_i", *line] = abs(current) * (3 if line.phase else 1)
    for (kind, name), power in powers.items():
        series |= {(f"{kind}_p", name, ""): power.real, (f"{kind}_q", name, ""): power.imag}
    heard = {key: column[np.isfinite(column)] for key, column in series.items()}
    return {key: round(float(column.mean()), 6) for key, column in heard.items() if len(column)}


def smart_readings(
    log: MeterLog, units: Iterable[Participant], period_ns: int, now_ns: int
) -> Iterator[tuple[int, str, complex]]:
    """Each ended period's start, participant and mean injection, where its own meter gives that.

    Every phase must be read, over no longer than the period. Reactive power that is not is zero.
    """
    for unit in units:
        meters = [Node(unit.id, phase) for phase in ("", *unit.phases)]
        own = MeterLog({meter: log.rows.get(meter, {}) for meter in meters})
        began = [ns for rows in own.rows.values() for ns in rows if ns < now_ns]
        if not began:
            continue
        starts_ns = np.unique(np.array(began) // period_ns * period_ns)
        means = own.means(starts_ns, starts_ns + period_ns, now_ns)
        power = np.where(means.exact > 0.999, means.power, np.nan)
        whole = np.where(np.isnan(power[:, 0].real), power[:, 1:].sum(axis=1), power[:, 0])
        for start_ns, drawn in zip(starts_ns.tolist(), whole.tolist(), strict=True):
            if math.isfinite(drawn.real):
                yield start_ns, unit.id, -complex(np.nan_to_num(drawn))


def reported_readings(
    book: BidBook, outages: Outages, table: MarketTable, start_ns: int
) -> dict[str, complex]:
    """Each participant's mean reported injection. No report holds on through an outage."""
    readings, dead = book.metered(start_ns), outages.dead_shares(start_ns)
    if not dead:
        return readings
    time_ns = np.arange(start_ns, start_ns + duration_ns(table.period), duration_ns(table.sample))
    for (name, unit), column in zip(book.units.items(), book.reported(time_ns).T, strict=True):
        shares = [dead.get(Node(unit.bus, phase).label, 0) for phase in ("", *unit.phases)]
        if name in readings and any(shares):
            known = column[np.isfinite(column) & ~outages.dead(unit.bus, time_ns)]
            readings[name] = complex(known.mean()) * (1 - max(shares)) if len(known) else 0j
    return readings
