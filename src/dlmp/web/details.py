"""What a period's kept inputs add to its tables: the feeder, the causes, and the measurements."""

from collections import deque
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from functools import lru_cache
from pathlib import Path

import numpy as np

from dlmp.common.errors import InputError, ModelError
from dlmp.config.root import configured_policy
from dlmp.daemon.store.inputs_file import reading_inputs
from dlmp.daemon.store.ledger import Ledger
from dlmp.engine.evidence import Cleared
from dlmp.files.results import INPUTS
from dlmp.grid.model import GridModel
from dlmp.grid.nodes import nodes_of
from dlmp.grid.topology import edges_of, is_learnt
from dlmp.market.attribution import ClearedPeriod
from dlmp.web.detail_shapes import (
    AdditionView,
    Details,
    Diagram,
    Finding,
    PeriodDetail,
    Quantity,
    Reading,
)

# A report explains its latest periods, for as long as it stays quick to make and to open.
_MOST_PERIODS, _MOST_NUMBERS = 200, 500_000
Wanted = Iterable[tuple[datetime, datetime]]
"""The clearing and the start of each period."""


def stored_details(ledger: Ledger, wanted: Wanted) -> Details:
    def cleared(at: datetime) -> Cleared:
        inputs = ledger.inputs(at)
        policy = configured_policy(inputs.config)
        return Cleared(inputs.case, inputs.assessment, ledger.clearing(at), policy=policy)

    return _details(cleared, ledger.detailed(), wanted)


def folder_details(folder: Path, wanted: Wanted) -> Details:
    if not (folder / INPUTS).is_file():
        return Details()
    with suppress(InputError), reading_inputs(folder) as inputs:
        if study := inputs.study():
            return _details(lambda _: study, [study.case.start], wanted)
        return _details(inputs.at, inputs.times, wanted)
    return Details()


def _details(
    read: Callable[[datetime], Cleared], kept: Sequence[datetime], wanted: Wanted
) -> Details:
    times, nodes, periods = set(kept), dict[str, int](), list[PeriodDetail]()
    diagrams, hosts = list[Diagram](), dict[str, str]()

    @lru_cache(maxsize=3)
    def cleared(at: datetime) -> Cleared | None:
        # A plug-in's own model is not stored, and old inputs may be pruned meanwhile.
        with suppress(InputError):
            return read(at) if at in times else None
        return None

    numbers = 0
    for at, start in wanted:
        if len(periods) >= _MOST_PERIODS or numbers > _MOST_NUMBERS:
            break
        if (own := cleared(at)) is None or start not in own.case.period_starts:
            continue
        period = _period(own, start)
        hosts = {u.id: u.bus for u in (period or own).case.participants[0]} | hosts
        after = cleared(at + own.case.period) if at == start else None
        diagram = period and _diagram(period.model, own)
        if diagram and diagram not in diagrams:
            diagrams.append(diagram)
            numbers += 3 * len(diagram.buses)
        found = own.assessment.discrepancies
        detail = PeriodDetail(
            start=start,
            diagram=diagrams.index(diagram) if diagram else None,
            # A neighbour's limits are not known here.
            additions=_additions(period, nodes) if period and not own.assessment.boundary else [],
            readings=_readings(period, after) if after else [],
            findings=None if found is None else [_finding(*each) for each in found],
        )
        periods.append(detail)
        numbers += len(nodes) * len(detail.additions) + 5 * len(detail.readings)
    return Details(nodes=list(nodes), hosts=hosts, diagrams=diagrams, periods=periods)


def _period(own: Cleared, start: datetime) -> ClearedPeriod | None:
    model, kept, case = own.assessment.model, own.assessment.kept_share, own.case
    if model is None:
        return None
    known = {unit.id for unit in case.participants[0]}
    fleets = tuple(unit for unit in getattr(own.policy, "units", ()) if unit.id not in known)
    case = replace(case, participants=tuple(row + fleets for row in case.participants))
    row = case.period_starts.index(start)
    return ClearedPeriod(case, model, own.clearing, row, 1 if kept is None else kept[row])


def _finding(kind: str, element: str, found: str, evidence: str) -> Finding:
    return Finding(kind=kind, element=element, found=found, evidence=evidence)


def _quantity(kind: str, element: str, phase: str) -> Quantity:
    return Quantity(kind=kind, element=element, phase=phase)


def _additions(period: ClearedPeriod, nodes: dict[str, int]) -> list[AdditionView]:
    """`nodes` gains those that it lacks."""
    views = []
    for addition in period.additions():
        at = [nodes.setdefault(n.label, len(nodes)) for n in nodes_of(period.clearing.prices)]
        values = np.full(len(nodes), None)
        values[at] = (addition.per_mwh.round(4) + 0.0).tolist()
        limits = [_quantity(*key) for key in addition.limits]
        views.append(AdditionView(limits=limits, per_mwh=values.tolist()))
    return views


def _readings(period: ClearedPeriod | None, after: Cleared) -> list[Reading]:
    """The next clearing has measured the period."""
    measured, expected = after.assessment.ended_measured, {}
    with suppress(ModelError, InputError):
        expected = period.expected() if period and measured else {}
    grid = period.clearing.grid if period else None
    limits = grid.limits if grid else ()
    amperes = {(str(n.kind), n.element, n.phase): n.amperes for n in limits if n.amperes}
    readings = []
    for key, value in measured.items():
        # Only a limit says how many amperes a unit is.
        if key[0] != "line_i" or key in amperes:
            unit, model = amperes.get(key, 1), expected.get(key)
            readings.append(
                Reading(
                    quantity=_quantity("line_a" if key in amperes else key[0], *key[1:]),
                    measured=round(value * unit, 6),
                    model=None if model is None else round(model * unit, 6),
                )
            )
    return readings


def _diagram(model: GridModel, own: Cleared) -> Diagram | None:
    """A tree from the substation by the fewest lines, and the lines that close loops."""
    if not (edges := edges_of(model)):
        return None
    neighbours: dict[str, list[str]] = {}
    for one, other, _ in edges:
        neighbours.setdefault(one, []).append(other)
        neighbours.setdefault(other, []).append(one)
    place, parents = dict[str, int](), list[int]()
    # Each further slack bus may have an island of its own.
    for root in (bus for bus in (model.buses[0], *neighbours) if bus not in place):
        queue = deque([(root, -1)])
        while queue:
            bus, parent = queue.popleft()
            if bus not in place:
                place[bus] = len(parents)
                parents.append(parent)
                queue.extend((other, place[bus]) for other in neighbours.get(bus, ()))
    ends = [(place[one], place[other]) for one, other, _ in edges]
    named = {name: pair for edge, pair in zip(edges, ends, strict=True) for name in edge.names}
    limits = own.clearing.grid.limits if own.clearing.grid else ()
    lines = (limit.element for limit in limits if limit.kind.startswith(("line", "angle")))
    return Diagram(
        learnt=is_learnt(model),
        buses=list(place),
        parents=parents,
        loops=sorted({(j, k) for j, k in ends if parents[j] != k and parents[k] != j}),
        lines={line: pair for line in lines if (pair := named.get(line.lower()))},
    )
