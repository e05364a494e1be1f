"""Replies that say what the operator's prices and forecasts did, and what they did not."""

from typing import TypeAlias

import numpy as np

from dlmp.common.arrays import Mask, Reals
from dlmp.common.text import counted
from dlmp.common.times import duration_ns, from_ns, iso
from dlmp.config import Config
from dlmp.daemon.schedule_rules import HELD
from dlmp.daemon.store.ledger import SAME_PRICE, Ledger
from dlmp.engine.schedule import HOUR_NS, Schedule, first_overlap, implausible, unusual
from dlmp.grid.nodes import Node
from dlmp.streamer.mqtt.messages import ReplyMessage

Rows: TypeAlias = dict[tuple[int, Node], complex]
_NOTHING = "this changes nothing"


class PriceEffect:
    """Made before some prices go into the schedule, and asked for its reply after."""

    def __init__(
        self, config: Config, schedule: Schedule, rows: Rows, cleared_ns: int | None
    ) -> None:
        self._config, self._schedule, self._rows = config, schedule, rows
        market, times = config.market, [time_ns for time_ns, _ in rows]
        period_ns = duration_ns(market.period)
        first_ns = min(times) // period_ns * period_ns
        open_ns = first_ns if cleared_ns is None else cleared_ns + period_ns
        first_ns = min(first_ns, open_ns)
        end_ns = max(max(times) + HOUR_NS, open_ns) + market.horizon_periods * period_ns
        self._starts = np.arange(first_ns, end_ns + period_ns, period_ns)
        self._open = self._starts >= open_ns
        self._span = from_ns(first_ns), market.period, len(self._starts)
        self._before = self._prices()

    def reply(self, id: str | None, ledger: Ledger) -> ReplyMessage:
        (before, was_sure), (price, sure) = self._before, self._prices()
        moved = self._open & (abs(price - before) > SAME_PRICE)
        meant = self._meant([time_ns for time_ns, node in self._rows if node != HELD])
        changed = self._starts[meant & (moved | self._open & sure & ~was_sure)]
        said = [_sets("the price", int(changed[0]), len(changed))] if len(changed) else []
        if others := int((moved & ~meant).sum()) * (not said):
            said.append(f"this changes the price that stands in for {counted(others, 'period')}")
        sent = (value.real for value in self._rows.values())
        if len(changed) and (doubt := unusual(self._config, sent, before)):
            said.append(f"{doubt}, and binds, since [substation] plausible_prices is not given")
        said = said or [_NOTHING]
        if held := sorted(
            (t, value.real) for (t, node), value in self._rows.items() if node == HELD
        ):
            time_ns, value = held[0]
            used = price[np.searchsorted(self._starts, time_ns, "right") - 1]
            said.append(
                f"held: {counted(len(held), 'price')} {implausible(self._config)}, the first being "
                f"{value:g} at {iso(from_ns(time_ns))}, for which {used:g} stands in: send the "
                'right price, or the same with "confirm": true'
            )
        for t, value in self._schedule.held_prices(*self._span).items():
            price[t] = value
        meant = self._meant([time_ns for time_ns, _ in self._rows]) & ~self._open
        bound = ledger.wholesale(self._span[0], None)
        late = [
            time_ns
            for time_ns, own in zip(self._starts[meant].tolist(), price[meant], strict=True)
            if abs(bound.get(time_ns, own) - own) > SAME_PRICE
        ]
        if late:
            said.append(
                f"too late for {counted(len(late), 'period')} from {iso(from_ns(late[0]))}, which "
                f"cleared at {bound[late[0]]:g}: only `dlmp correct --price` changes that"
            )
        if said == [_NOTHING]:
            said = [f"{_NOTHING}: these prices are in force already, or their time has passed"]
        counts = {"changed": len(changed) or others, "too_late": len(late), "held": len(held)}
        reply = ReplyMessage(request="wholesale", id=id, accepted=True, reason="; ".join(said))
        return reply.model_copy(update=counts)

    def _prices(self) -> tuple[Reals, Mask]:
        """Each period's price, and whether it would bind with no flag."""
        price, sure = self._schedule.prices(*self._span)
        sure[list(self._schedule.held_prices(*self._span))] = False
        return price, sure

    def _meant(self, times_ns: list[int]) -> Mask:
        if not times_ns:
            return np.zeros(len(self._starts), bool)
        begin, end = self._schedule.spans(times_ns, self._span[1])
        return first_overlap(begin, end, *self._span) >= 0


def forecast_reply(
    id: str | None, schedule: Schedule, rows: Rows, cleared_ns: int | None
) -> ReplyMessage:
    """Before the rows go into the schedule."""
    new = {
        time_ns for (time_ns, node), power in rows.items() if schedule.row(node, time_ns) != power
    }
    late = {time_ns for time_ns in new if time_ns <= (cleared_ns or 0)}
    said = [_sets("forecasts", min(new - late), len(new - late))] if new - late else []
    if late:
        since = iso(from_ns(min(late)))
        said.append(f"this changes nothing in {counted(len(late), 'cleared period')} from {since}")
    return ReplyMessage(
        request="forecast",
        id=id,
        accepted=True,
        reason="; ".join(said) or f"{_NOTHING}: these forecasts are known already",
        changed=len(new - late),
        too_late=len(late),
    )


def _sets(what: str, first_ns: int, periods: int) -> str:
    return f"this sets {what} of {counted(periods, 'period')} from {iso(from_ns(first_ns))}"
