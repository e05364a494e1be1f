"""The request handler, which answers and stores what participants and the operator send."""

import logging
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeAlias
from urllib.parse import unquote

from pydantic import ValidationError
from pydantic_core import from_json

from dlmp.common.text import quoted, suggestion
from dlmp.common.times import SECOND_NS, duration_ns, from_ns, iso, to_ns
from dlmp.config import Config
from dlmp.daemon import request_rules as rules
from dlmp.daemon.request_rules import Refusal
from dlmp.daemon.requests import (
    MAX_ID,
    MAX_REQUEST_BYTES,
    BidMessage,
    ForecastMessage,
    MeterMessage,
    ReportMessage,
    Request,
    WholesaleMessage,
)
from dlmp.daemon.schedule_replies import PriceEffect, Rows, forecast_reply
from dlmp.daemon.schedule_rules import HELD, WHOLESALE, MeterRules, ScheduleRules, plan
from dlmp.daemon.store.store import Store
from dlmp.engine.bid_book import FOR_EVER_NS, Bid, BidBook
from dlmp.engine.schedule import Schedule
from dlmp.grid.nodes import Node
from dlmp.streamer.mqtt.inbox import Received
from dlmp.streamer.mqtt.messages import ReplyMessage
from dlmp.streamer.mqtt.topics import Topics

log = logging.getLogger(__name__)

_Handler: TypeAlias = Callable[[Any, int | None], ReplyMessage | None]
_MODELS: dict[str, type[Request]] = {
    "bid": BidMessage,
    "report": ReportMessage,
    "wholesale": WholesaleMessage,
    "forecast": ForecastMessage,
    "meter": MeterMessage,
}
# A body of thousands of wrong fields would otherwise cost an error for each.
_MAX_KEYS = 40


def request_topics(config: Config) -> dict[str, tuple[str, str | None]]:
    """Each topic that takes requests, with its kind, and its participant unless the operator's."""
    topics = Topics(config.market.name)
    return {
        **{topics.bid(unit.id): ("bid", unit.id) for unit in config.participants},
        **{topics.report(unit.id): ("report", unit.id) for unit in config.participants},
        **{topics.operator(kind): (kind, None) for kind in ("wholesale", "forecast")},
    }


class RequestHandler:
    def __init__(
        self,
        config: Config,
        book: BidBook,
        schedule: Schedule,
        store: Store,
        nodes: Sequence[Node] = (),
    ) -> None:
        """`nodes` are those that may be priced, with a device or not."""
        self._config, self._book, self._schedule, self._store = config, book, schedule, store
        self._topics = Topics(config.market.name)
        self._routes = request_topics(config)
        self._period_ns = duration_ns(config.market.period)
        self._rules, self._meters = ScheduleRules(config), MeterRules(config, nodes, schedule)
        self.meter_topics = [self._topics.meter(name) for name in self._meters.names]
        self._cleared_ns: int | None = None
        self.outcomes: Counter[tuple[str, str]] = Counter()
        """Requests by kind and by `accepted` or the code of their refusal."""

    def answer(
        self, messages: list[tuple[Received, int | None]], cleared_ns: int | None
    ) -> list[tuple[str, bytes]]:
        """Take messages, each with the market's time at its arrival, and give (topic, reply).

        `cleared_ns` is the last clearing. All that the replies accept is on disk by then.
        """
        self._cleared_ns = cleared_ns
        bids = dict(self._book.bids)
        try:
            with self._store.transaction():
                return [reply for pair in messages if (reply := self._answer(*pair))]
        except BaseException:
            # The store has gone back, and only differences from the book are ever written.
            self._book.bids.update(bids)
            raise

    def open_ns(self, now_ns: int | None) -> int | None:
        """The start of the first period whose gate is open."""
        gate_ns = round(self._config.bids.gate_seconds * SECOND_NS)
        closed = [self._cleared_ns, None if now_ns is None else now_ns + gate_ns]
        closed_ns = max((time for time in closed if time is not None), default=None)
        return None if closed_ns is None else (closed_ns // self._period_ns + 1) * self._period_ns

    def _answer(self, received: Received, now_ns: int | None) -> tuple[str, bytes] | None:
        meter = received.topic.removeprefix(self._topics.meter(""))
        if received.topic not in self._routes and not (
            self.meter_topics and meter != received.topic
        ):
            self._count("unknown", "unknown_sender", received.topic, "no participant has this name")
            return None
        kind, name = self._routes.get(received.topic, ("meter", None))
        handlers: dict[str, _Handler] = {
            "bid": partial(self._bid, name or ""),
            "report": partial(self._report, name or ""),
            "wholesale": self._wholesale,
            "forecast": self._forecasts,
            "meter": partial(self._meter, unquote(meter)),
        }
        id = None
        try:
            body = self._body(received, kind)
            id = body.get("id") if _is_id(body.get("id")) else None
            reply = handlers[kind](_validated(_MODELS[kind], body), now_ns)
            self.outcomes[kind, "accepted"] += 1
        except Refusal as refusal:
            self._count(kind, refusal.code, received.topic, str(refusal))
            # The operator's replies are for all meters.
            reason = f"{quoted(meter)}: {refusal}" if kind == "meter" else str(refusal)
            reply = ReplyMessage(
                request=kind, id=id, accepted=False, code=refusal.code, reason=reason
            )
        if reply is None or received.refusal == "retained":
            return None
        topic = self._topics.operator("reply") if name is None else self._topics.reply(name)
        return topic, reply.model_dump_json().encode()

    def _body(self, received: Received, kind: str) -> dict[str, Any]:
        match received.refusal:
            case "too_large":
                raise Refusal("too_large", f"a message may hold {MAX_REQUEST_BYTES:,} bytes")
            case "too_fast":
                most = self._config.bids.requests_per_minute
                raise Refusal("too_fast", f"over {most:,} messages a minute: more may be dropped")
            case "buffer_full":
                raise Refusal("too_fast", "the daemon is behind: send it again")
            case "retained":
                raise Refusal("invalid", "a retained request is not read: publish without retain")
        try:
            body = from_json(received.payload.removeprefix(b"\xef\xbb\xbf"), allow_inf_nan=False)
        except ValueError as error:
            raise Refusal("malformed", f"this is not JSON: {error}") from None
        if kind == "meter":
            return {"rows": body if isinstance(body, list) else [body]}
        if not isinstance(body, dict) or len(body) > _MAX_KEYS:
            raise Refusal("malformed", "send one JSON object, with the schema's fields")
        return body

    def _bid(self, name: str, message: BidMessage, now_ns: int | None) -> ReplyMessage:
        text = message.model_dump_json(exclude_none=True)
        if earlier := self._store.request(name, message.id):
            if earlier[0] != text:
                raise Refusal("id_used", "another bid had this id: choose a new one")
            return ReplyMessage.model_validate_json(earlier[1])
        unit, bids, open_ns = self._book.units[name], self._book.bids[name], self.open_ns(now_ns)
        terms = rules.offered_terms(unit, message)
        start_ns, end_ns = open_ns or 0, FOR_EVER_NS
        if not terms and (not message.withdraw or message.start or message.end):
            raise Refusal("invalid", "give some terms, or only id and withdraw")
        if message.withdraw:
            bids = rules.withdrawn(bids, message.withdraw, open_ns)
        if terms:
            rules.require_allowed(unit, terms, self._config.bids)
            start_ns, end_ns = rules.span_ns(message, open_ns, self._period_ns, self._config.bids)
            bids = rules.added(bids, Bid(message.id, start_ns, end_ns, terms))
        reply = ReplyMessage(
            request="bid",
            id=message.id,
            accepted=True,
            start=from_ns(start_ns) if start_ns else None,
            end=None if end_ns == FOR_EVER_NS else from_ns(end_ns),
        )
        self._book.bids[name] = self._store.change_bids(name, self._book.bids[name], bids)
        self._store.add_request(name, message.id, now_ns, text, reply.model_dump_json())
        return reply

    def _report(self, name: str, report: ReportMessage, now_ns: int | None) -> ReplyMessage | None:
        hours, desires = self._config.market.horizon_hours, self._schedule.loads.get(name, {})
        reading = report.p_mw, report.q_mvar, report.energy_mwh
        reading = rules.believed_report(self._book, name, reading, hours, desires.values())
        time_ns = to_ns(report.time) if report.time else now_ns
        if time_ns is None:
            raise Refusal("invalid", "the market has no time until frames come: give time")
        # With the data clock, a sender may be a period ahead of the slowest device.
        ahead_ns = self._period_ns + round(self._config.streams.lateness_seconds * SECOND_NS)
        if now_ns is not None and not -self._book.memory_ns <= time_ns - now_ns <= ahead_ns:
            raise Refusal("invalid", f"time is far from the market's, {iso(from_ns(now_ns))}")
        self._book.reports[name].add(time_ns, *reading)
        self._store.add_report(time_ns, name, *reading)
        if not report.id:
            return None
        late = report.p_mw is not None and time_ns < (self._cleared_ns or 0)
        reason = "its period has ended, and this changes nothing in that period's bill" * late
        return ReplyMessage(request="report", id=report.id, accepted=True, reason=reason)

    def _wholesale(self, message: WholesaleMessage, now_ns: int | None) -> ReplyMessage:
        def check(time_ns: int, node: Node, price: complex) -> Node:
            # A feed that sends its whole day again must not bring a confirmed price into doubt.
            sure = message.confirm or self._schedule.wholesale.get(time_ns) == price
            return self._rules.checked(time_ns, node if sure else HELD, price)

        rows = [(to_ns(row.time), Node(WHOLESALE), complex(row.price)) for row in message.prices]
        values = self._checked(rows, check, now_ns)
        effect = PriceEffect(self._config, self._schedule, values, self._cleared_ns)
        self._plan(values)
        reply = effect.reply(message.id, self._store)
        if reply.held or reply.too_late:
            log.warning("Wholesale prices: %s", reply.reason, extra={"fields": {"event": "price"}})
        return reply

    def _forecasts(self, message: ForecastMessage, now_ns: int | None) -> ReplyMessage:
        rows = [
            (to_ns(row.time), Node(row.name, row.phase or ""), complex(row.p_mw, row.q_mvar))
            for row in message.forecasts
        ]
        values = self._checked(rows, self._rules.forecast, now_ns)
        reply = forecast_reply(message.id, self._schedule, values, self._cleared_ns)
        self._plan(values)
        return reply

    def _meter(self, label: str, message: MeterMessage, now_ns: int | None) -> None:
        if now_ns is not None:
            last = max(row.time for row in message.rows)
            rules.require_near(iso(last), to_ns(last), now_ns, self._config.bids)
        for meter, own in self._meters.readings(label, message.rows).rows.items():
            for reading in own.values():
                self._schedule.readings.add(meter, reading)
                self._store.add_reading(meter, reading)

    def _checked(
        self,
        rows: list[tuple[int, Node, complex]],
        check: Callable[[int, Node, complex], Node],
        now_ns: int | None,
    ) -> Rows:
        values: Rows = {}
        given: Rows = {}
        for time_ns, node, value in rows:
            time = iso(from_ns(time_ns))
            if now_ns is not None:
                rules.require_near(time, time_ns, now_ns, self._config.bids)
            own = check(time_ns, node, value)
            if given.setdefault((time_ns, node if own == HELD else own), value) != value:
                raise Refusal("invalid", f"two rows at {time} disagree: remove one")
            values[time_ns, own] = value
        for time_ns, node in values:
            if node.phase and (time_ns, Node(node.bus)) in values:
                reason = f"{node.bus} has a total and a phase at {iso(from_ns(time_ns))}"
                raise Refusal("invalid", f"{reason}: give one or the other")
        return values

    def _plan(self, values: Rows) -> None:
        for (time_ns, node), value in values.items():
            plan(self._schedule, time_ns, node, value)
            self._store.add_schedule(time_ns, node, value)

    def _count(self, kind: str, code: str, topic: str, why: str) -> None:
        self.outcomes[kind, code] += 1
        # The 1st, 2nd, 4th, 8th...: a broken sender must not flood the log.
        if (count := self.outcomes[kind, code]).bit_count() == 1:
            fields = {"event": "refused", "topic": topic[:300], "code": code}
            message = "Refused a message on %s: %s (%d so far)"
            log.warning(message, quoted(topic), why, count, extra={"fields": fields})


def _is_id(value: object) -> bool:
    return isinstance(value, str) and 0 < len(value) <= MAX_ID


def _validated(model: type[Request], body: dict[str, Any]) -> Request:
    try:
        return model.model_validate(body)
    except ValidationError as error:
        faults = error.errors(include_input=False, include_url=False)
    # A misspelt key is also a missing one, and the spelling is what needs mending.
    fault = min(faults, key=lambda fault: fault["type"] != "extra_forbidden")
    where = ".".join(str(step)[:MAX_ID] for step in fault["loc"])
    why = fault["msg"].removeprefix("Value error, ")
    if fault["type"] == "extra_forbidden":
        known = model.model_fields if len(fault["loc"]) == 1 else ()
        why = f"unknown field: {suggestion(where, known, 'see the schema')}"
    raise Refusal("malformed", f"{where}: {why}" if where else why)
