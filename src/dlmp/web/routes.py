"""The daemon's page, and the JSON API that feeds it."""

import threading
import zlib
from collections.abc import Callable, Mapping
from dataclasses import replace
from datetime import datetime, timedelta
from functools import partial
from typing import TypeAlias

from pydantic import BaseModel

from dlmp.common.errors import InputError
from dlmp.common.text import quoted, suggestion
from dlmp.common.times import from_ns, iso, option_time
from dlmp.config import Config
from dlmp.daemon.http import Response
from dlmp.daemon.service import Daemon
from dlmp.daemon.store.ledger import Ledger
from dlmp.web.details import stored_details
from dlmp.web.document import live_page, scripts
from dlmp.web.money import benefit_view, earnings_view
from dlmp.web.run import MOST_PERIODS, Run, Span, chosen_span
from dlmp.web.shapes import StatusView
from dlmp.web.stored import read_store
from dlmp.web.view import market_view

Reference: TypeAlias = Callable[[], Run | None]
_PARAMETERS = ("start", "end", "periods")
_USUAL_PERIODS = 96
# The time allowed for a clearing to be solved, before the last one counts as stale.
_GRACE = timedelta(minutes=1)


def offer_page(daemon: Daemon, config: Config, reference: Reference = lambda: None) -> None:
    """Add the routes. `reference` gives prices to compare with, such as a simulator's true ones."""
    api = _Api(daemon, config, reference)
    daemon.routes |= {
        "/": _page,
        "/plotly.js": partial(_script, "plotly.js"),
        "/page.js": partial(_script, "page.js"),
        "/api/status": api.status,
        "/api/market": api.market,
        "/api/period": api.period,
        "/api/earnings": api.earnings,
        "/api/benefit": api.benefit,
    }


def _page(_: Mapping[str, str]) -> Response:
    return Response(live_page().encode(), "text/html; charset=utf-8")


def _script(name: str, _: Mapping[str, str]) -> Response:
    return Response(scripts()[name].encode(), "text/javascript; charset=utf-8")


class _Kept:
    """Viewers share the interpreter with the market: one answer is built at a time, and kept."""

    def __init__(self, most: int = 1) -> None:
        self._building, self._most = threading.Lock(), most
        self._answers: dict[object, Response] = {}

    def answer(self, key: object, build: Callable[[], BaseModel]) -> Response:
        with self._building:
            if key not in self._answers:
                answers = [*self._answers.items(), (key, _answer(build()))]
                self._answers = dict(answers[-self._most :])
            return self._answers[key]


class _Api:
    def __init__(self, daemon: Daemon, config: Config, reference: Reference) -> None:
        self._daemon, self._config, self._reference = daemon, config, reference
        self._markets, self._periods = _Kept(), _Kept(8)
        self._earnings, self._benefit = _Kept(), _Kept()

    def status(self, _: Mapping[str, str]) -> Response:
        with self._ledger() as ledger:
            last, revision = ledger.last(), self._revision(ledger)
        troubles = self._daemon.troubles() + self._overdue(last)
        view = StatusView(
            cleared_at=last,
            troubles=troubles,
            revision=revision,
            shadow=self._daemon.config.market.shadow,
            reload=self._daemon.reloaded,
        )
        return _answer(view)

    def market(self, query: Mapping[str, str]) -> Response:
        span = _span(query)

        def build() -> BaseModel:
            own = read_store(ledger, span, self._daemon.config, self._daemon.nodes)
            runs = {own.record.model: own}
            if other := self._reference():
                runs[other.record.model] = other
            return market_view(runs, other.record.model if other else None)

        with self._ledger() as ledger:
            return self._markets.answer((self._revision(ledger), span), build)

    def period(self, query: Mapping[str, str]) -> Response:
        _require_known(query, ("start", "cleared_at"))
        if (start := option_time("start", query.get("start"))) is None:
            raise InputError("start is missing: give the time at which the period starts")
        with self._ledger() as ledger:
            last = ledger.last() or start
            wanted = option_time("cleared_at", query.get("cleared_at")) or min(start, last), start
            return self._periods.answer((last, wanted), lambda: stored_details(ledger, [wanted]))

    def earnings(self, query: Mapping[str, str]) -> Response:
        span = _span(query)
        with self._ledger() as ledger:
            key = ledger.last(), span
            return self._earnings.answer(key, lambda: earnings_view(ledger, _dated(ledger, span)))

    def benefit(self, query: Mapping[str, str]) -> Response:
        # Each period is cleared again, so a viewer may cost the market that only once a clearing.
        _require_known(query, ())
        with self._ledger() as ledger:
            span = _dated(ledger, Span(periods=_USUAL_PERIODS))
            return self._benefit.answer(ledger.last(), lambda: benefit_view(ledger.path, span))

    def _ledger(self) -> Ledger:
        assert self._daemon.folder is not None
        return Ledger(self._daemon.folder)

    def _revision(self, ledger: Ledger) -> str:
        other = self._reference()
        # The daemon's identity counts too: a restart may bring another configuration.
        state = (id(self), ledger.last(), ledger.events(), len(other.prices) if other else 0)
        return f"{zlib.crc32(repr(state).encode()):08x}"

    def _overdue(self, last: datetime | None) -> list[str]:
        now_ns, config = self._daemon.metrics.status.now_ns, self._config
        if last is None or now_ns is None:
            return []
        end = last + config.market.period
        if from_ns(now_ns) <= end + timedelta(seconds=config.mqtt.wait_seconds) + _GRACE:
            return []
        return [f"the last binding period ended at {iso(end)}"]


def _dated(ledger: Ledger, span: Span) -> Span:
    """From the first of its last `periods` clearings."""
    starts = ledger.table("clearings", span.start, span.end)["period_start"].tail(span.periods)
    return replace(span, start=starts.iloc[0].to_pydatetime()) if len(starts) else span


def _require_known(query: Mapping[str, str], known: tuple[str, ...]) -> None:
    for name in query:
        if name not in known:
            mend = suggestion(name, known, f"give {' or '.join(known) or 'none'}")
            raise InputError(f"there is no parameter {quoted(name)}: {mend}")


def _span(query: Mapping[str, str]) -> Span:
    _require_known(query, _PARAMETERS)
    periods = query.get("periods", str(MOST_PERIODS if "start" in query else _USUAL_PERIODS))
    if not (periods.isdecimal() and len(periods) < 9 and 1 <= int(periods) <= MOST_PERIODS):
        raise InputError(f"periods {quoted(periods)}: give a number from 1 to {MOST_PERIODS}")
    return chosen_span(query.get("start"), query.get("end"), int(periods))


def _answer(view: BaseModel) -> Response:
    return Response(view.model_dump_json().encode() + b"\n", "application/json")
