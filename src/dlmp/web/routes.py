"""The daemon's page, and the JSON API that feeds it."""

import threading
import zlib
from collections.abc import Callable, Mapping
from datetime import datetime, timedelta
from functools import partial
from typing import TypeAlias

from pydantic import BaseModel

from dlmp.common.errors import InputError
from dlmp.common.text import quoted, suggestion
from dlmp.common.times import from_ns, iso
from dlmp.config import Config
from dlmp.daemon.http import Response
from dlmp.daemon.service import Daemon
from dlmp.daemon.store.ledger import Ledger
from dlmp.web.document import live_page, scripts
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
    }


def _page(_: Mapping[str, str]) -> Response:
    return Response(live_page().encode(), "text/html; charset=utf-8")


def _script(name: str, _: Mapping[str, str]) -> Response:
    return Response(scripts()[name].encode(), "text/javascript; charset=utf-8")


class _Api:
    def __init__(self, daemon: Daemon, config: Config, reference: Reference) -> None:
        self._daemon, self._config, self._reference = daemon, config, reference
        # Viewers share the interpreter with the market: one answer is built at a time, and kept.
        self._building = threading.Lock()
        self._kept: tuple[tuple[str, Span], Response] | None = None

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
        with self._building, self._ledger() as ledger:
            key = (self._revision(ledger), span)
            if self._kept is None or self._kept[0] != key:
                own = read_store(ledger, span, self._daemon.config, self._daemon.nodes)
                runs = {own.record.model: own}
                if other := self._reference():
                    runs[other.record.model] = other
                self._kept = key, _answer(market_view(runs, other.record.model if other else None))
            return self._kept[1]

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


def _span(query: Mapping[str, str]) -> Span:
    for name in query:
        if name not in _PARAMETERS:
            mend = suggestion(name, _PARAMETERS, "give start, end or periods")
            raise InputError(f"there is no parameter {quoted(name)}: {mend}")
    periods = query.get("periods", str(MOST_PERIODS if "start" in query else _USUAL_PERIODS))
    if not (periods.isdecimal() and len(periods) < 9 and 1 <= int(periods) <= MOST_PERIODS):
        raise InputError(f"periods {quoted(periods)}: give a number from 1 to {MOST_PERIODS}")
    return chosen_span(query.get("start"), query.get("end"), int(periods))


def _answer(view: BaseModel) -> Response:
    return Response(view.model_dump_json().encode() + b"\n", "application/json")
