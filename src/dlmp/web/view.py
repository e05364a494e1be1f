"""Runs, laid out as the page draws them."""

import re
from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd

from dlmp.common.events import device_prefix
from dlmp.common.flags import Quality
from dlmp.files.run_record import EventEntry, ParticipantEntry
from dlmp.grid.nodes import Node, phased
from dlmp.web.compare import compare
from dlmp.web.run import UNSTATED, Run, binds, node_labels
from dlmp.web.shapes import (
    Comparison,
    DeviceView,
    Grid,
    LimitView,
    MarketView,
    ParticipantView,
    PeriodView,
    RunView,
    Spell,
)

_MOST_EVENTS, _MOST_EARLIER = 1000, 100
_RANK = {quality: rank for rank, quality in enumerate([UNSTATED, *Quality])}
_LIMIT = ["kind", "element", "phase", "far_end", "degrees", "lower", "upper"]


def market_view(runs: Mapping[str, Run], reference: str | None = None) -> MarketView:
    """`reference` names the run that the others are compared with."""
    others = {name: run for name, run in runs.items() if name != reference}
    scores = {} if reference is None else compare(others, runs[reference])
    return MarketView(
        runs=[_run_view(name, run, scores.get(name)) for name, run in runs.items()],
        reference=None if reference is None else list(runs).index(reference),
    )


def _run_view(name: str, run: Run, comparison: Comparison | None) -> RunView:
    record, periods = run.record, _periods(run.prices, run.record.shadow)
    starts = pd.Index([period.start for period in periods])
    nodes = _nodes(run)
    prices = run.prices.assign(bus=node_labels) if len(run.prices) else run.prices
    names = list(dict.fromkeys([*record.participants, *run.dispatch.get("participant", [])]))
    limits, states = _limits(run.limits)
    cleared = [period.start for period in periods if period.binding]
    every, events = _events(run, cleared)
    earlier = every[: len(every) - len(events[-_MOST_EVENTS:])]
    return RunView(
        name=name,
        market=record.market,
        model=record.model,
        policy=record.policy,
        period_minutes=run.period.total_seconds() / 60,
        cut=run.cut,
        what_if=record.what_if,
        periods=periods,
        buses=[node.bus for node in nodes.values()],
        phases=phases if any(phases := [node.phase for node in nodes.values()]) else [],
        prices=_grids(prices, starts, "bus", list(nodes)),
        participants=[
            ParticipantView(id=id, **dict(unit or ParticipantEntry(kind="", bus="")))
            for id in names
            for unit in [record.participants.get(id)]
        ],
        dispatch=_grids(run.dispatch, starts, "participant", names),
        limits=limits,
        grid=_grids(states, starts, "limit", range(len(limits))),
        devices=_devices(run, cleared, events),
        events=events[-_MOST_EVENTS:],
        earlier_events=earlier[-_MOST_EARLIER:],
        comparison=comparison,
    )


def _nodes(run: Run) -> dict[str, Node]:
    """The recorded nodes and any others that have a price, by label."""
    priced = run.prices.reindex(columns=["bus", "phase"]).drop_duplicates().astype(object)
    nodes = (
        *phased(run.record.buses, run.record.phases),
        *map(Node, priced.bus, priced.phase.fillna("")),
    )
    return {node.label: node for node in nodes}


def _periods(prices: pd.DataFrame, shadow: list[datetime]) -> list[PeriodView]:
    """A period whose buses differ in quality takes the worst."""
    if prices.empty:
        return []
    rows = prices.assign(binding=binds(prices), rank=prices["quality"].map(_RANK))
    rows["shadow"] = rows["cleared_at"].isin(shadow)
    rows = rows.sort_values(["period_start", "rank"]).drop_duplicates("period_start", keep="last")
    rows = rows.rename(columns={"period_start": "start"})
    return [
        PeriodView.model_validate(row)
        for row in rows[list(PeriodView.model_fields)].to_dict("records")
    ]


def _grids(
    table: pd.DataFrame, starts: "pd.Index[Any]", key: str, names: Sequence[object]
) -> dict[str, Grid]:
    """Each column that holds a number, as (periods, names)."""
    if table.empty:
        return {}
    rows = starts.get_indexer(pd.Index(table["period_start"]))
    places = pd.Index(list(names), dtype=object).get_indexer(pd.Index(table[key]))
    grids = {}
    for column in table.columns.drop([key, "cleared_at", "period_start"]):
        if column in ("phase", "quality", "reason") or pd.api.types.is_string_dtype(
            table[column].dropna()
        ):
            continue
        grid = np.full((len(starts), len(names)), np.nan)
        grid[rows[rows >= 0], places[rows >= 0]] = table[column].to_numpy(float)[rows >= 0]
        if (known := np.isfinite(grid)).any():
            grids[column] = np.where(known, grid.astype(object), np.array(None)).tolist()
    return grids


def _limits(table: pd.DataFrame) -> tuple[list[LimitView], pd.DataFrame]:
    """The limits, and their states by number. One whose range has changed counts as two."""
    if table.empty:
        return [], table
    keys = table.reindex(columns=_LIMIT).fillna({"degrees": 0})
    keys["phase"] = keys["phase"].astype(object).fillna("")
    keys["far_end"] = keys["far_end"].astype(str).str.lower() == "true"
    # A network file and the configuration may each give the same limit.
    keys["side"] = keys.groupby([table["period_start"], *_LIMIT], dropna=False).cumcount()
    number = keys.groupby([*_LIMIT, "side"], dropna=False, sort=False).ngroup()
    firsts = keys.loc[number.drop_duplicates().sort_values().index, _LIMIT]
    limits = [
        LimitView.model_validate(
            row | {side: None for side in ("lower", "upper") if not np.isfinite(row[side])}
        )
        for row in firsts.to_dict("records")
    ]
    states = table[["cleared_at", "period_start", "value", "shadow_price"]]
    return limits, states.assign(limit=number)


def _events(run: Run, cleared: list[datetime]) -> tuple[list[EventEntry], list[EventEntry]]:
    """All, and those from the period that led to the first clearing."""
    every = sorted(run.record.events, key=lambda event: event.time)
    return every, [e for e in every if not cleared or e.time >= cleared[0] - run.period]


def _devices(run: Run, cleared: list[datetime], events: list[EventEntry]) -> list[DeviceView]:
    """A clearing's faults say how each device stood then, and later events what has changed."""
    order = {at: index for index, at in enumerate(cleared)}
    spells: dict[str, list[Spell]] = {device: [] for device in run.record.devices}
    for fault in sorted(run.record.faults, key=lambda fault: fault.cleared_at):
        if (at := fault.cleared_at) in order and (own := spells.get(fault.device)) is not None:
            goes_on = own and order[own[-1].last] == order[at] - 1
            same = goes_on and _gist(own[-1].reason) == _gist(fault.reason)
            own.append(Spell(first=own.pop().first if same else at, last=at, reason=fault.reason))
    since = [e for e in events if e.kind.startswith("device_") and [e.time] > cleared[-1:]]
    devices = []
    for device, place in run.record.devices.items():
        own, now = spells[device], None
        if cleared:
            now = own[-1].reason if own and own[-1].last == cleared[-1] else ""
        for event in since:
            if event.message.startswith(prefix := device_prefix(device, place)):
                now = "" if event.kind == "device_back" else event.message.removeprefix(prefix)
        devices.append(DeviceView(id=device, place=place, fault=now, spells=own))
    return devices


def _gist(reason: str) -> str:
    """A fault without its readings, which differ each time."""
    return re.sub(r"[\d.]+", "", reason)
