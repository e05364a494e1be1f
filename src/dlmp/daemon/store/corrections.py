"""Checks the operator's corrections and enters them. Each gives None if it would change nothing."""

import math
from collections.abc import Iterable, Mapping
from datetime import datetime

import numpy as np

from dlmp.common.errors import InputError
from dlmp.common.text import Names, counted, quoted, suggestion
from dlmp.common.times import duration_ns, from_ns, iso, to_ns
from dlmp.config import Config
from dlmp.config.field import RecordingTable
from dlmp.config.market import PriceFileKeys
from dlmp.daemon.store.corrected import corrected_periods
from dlmp.daemon.store.journal import Basis, Correction, Journal, Span
from dlmp.daemon.store.ledger import SAME_PRICE, Ledger
from dlmp.daemon.store.repricing import FLAT, outcomes
from dlmp.daemon.store.revenue_files import account_names
from dlmp.engine.revenue_meters import BUS, PARTICIPANT
from dlmp.engine.schedule import Schedule, implausible, is_plausible, unusual
from dlmp.estimators.readings import MeterLog, Reading
from dlmp.files.prices.read import read_prices
from dlmp.grid.nodes import Node
from dlmp.market.case import MOST_MONEY
from dlmp.market.settlement import REVENUE, Period, lines

_ALL_TIME = 0, 2**63 - 1
# Half the last digit of `lines.csv`, and more than a distribution feeder carries.
_SAME_MWH, _MOST_MW = 5e-7, 10_000


class Corrector:
    def __init__(self, ledger: Ledger, journal: Journal, reason: str, confirm: bool) -> None:
        self._confirm = confirm
        self._ledger, self._journal, self._reason = ledger, journal, reason
        self._extent, self._period_ns = ledger.extent(), duration_ns(ledger.period)
        if not self._extent.last_ns:
            raise InputError(
                f"{ledger.path}: nothing has been cleared: there is nothing to correct"
            )
        self.notes: list[str] = []
        """What else the operator should know."""

    @property
    def config(self) -> Config:
        return self._ledger.config(from_ns(self._extent.last_ns))

    def cleared(self, start: datetime, end: datetime | None) -> list[int]:
        """The periods of a span, which by default is one period."""
        start_ns, last_ns = to_ns(start), self._extent.last_ns
        end_ns = to_ns(end) if end else start_ns + self._period_ns
        for option, time_ns in (("--start", start_ns), ("--end", end_ns)):
            if rest_ns := time_ns % self._period_ns:
                time, before = iso(from_ns(time_ns)), iso(from_ns(time_ns - rest_ns))
                raise InputError(f"{option} {time} is within a period: that one starts at {before}")
        if end_ns <= start_ns:
            raise InputError("--end must come after --start: it is the first period left out")
        if end_ns > last_ns + self._period_ns:
            raise InputError(
                f"only periods up to that of {iso(from_ns(last_ns))} have been cleared: end the "
                "span there, and send later prices on operator/wholesale"
            )
        if not (starts := list(self._ledger.wholesale(start, from_ns(end_ns)))):
            raise InputError(f"no period from {iso(start)} to {iso(from_ns(end_ns))} was cleared")
        if not (starts := sorted(set(starts) - set(map(to_ns, self._ledger.shadow(start, None))))):
            raise InputError("that span was cleared in shadow mode: it has no bill to correct")
        return starts

    def filed_prices(
        self, keys: PriceFileKeys, options: RecordingTable, starts: list[int]
    ) -> dict[int, float]:
        """Each period's mean price by a file, which must cover them all."""
        period, schedule = self._ledger.period, Schedule()
        schedule.set_filed(read_prices(keys, options, period))
        places = (np.array(starts) - starts[0]) // self._period_ns
        price, known = schedule.prices(from_ns(starts[0]), period, int(places[-1]) + 1)
        if not known[places].all():
            missing = iso(from_ns(starts[known[places].argmin()]))
            raise InputError(
                f"{keys.price_file}: no price covers the period at {missing}: add one, "
                "or change --start or --end"
            )
        return dict(zip(starts, price[places].tolist(), strict=True))

    def prices(self, wanted: Mapping[int, float], flat: bool) -> Correction | None:
        ledger, config, span = self._ledger, self.config, self._span(wanted)
        earlier = self._journal.prices(_ALL_TIME)
        corrected = {ns: price for ns, (_, price, _) in earlier.items() if price is not None}
        bound = ledger.wholesale(None, None)
        was, unsure = bound | corrected, ledger.stand_ins(*map(from_ns, span)).keys() - corrected
        new = {
            ns: price
            for ns, price in wanted.items()
            if not abs(price - was[ns]) <= SAME_PRICE
            or ns in unsure
            or (ns in corrected and flat != (earlier[ns][2] == FLAT))
        }
        if not new:
            return None
        for price in new.values():
            if not abs(price) <= MOST_MONEY:
                raise InputError(f"{price:g} is no price: give a number per MWh")
            if not is_plausible(config, price):
                self._doubt(f"{price:g} is {implausible(config)}")
        self._doubt(unusual(config, new.values(), was.values()))
        corrected |= new
        # A period that the operator made flat stays so until its own price is corrected again.
        flats = {ns for ns, (*_, outcome) in earlier.items() if outcome == FLAT} - new.keys()
        found = dict.fromkeys(new, FLAT) if flat else outcomes(ledger, corrected, new, flats)
        rows = {
            ns: (corrected.get(ns), outcome)
            for ns, outcome in found.items()
            if ns in new or outcome or ns in earlier
        }
        what = f"the wholesale price of {counted(len(new), 'period')}"
        what += f" is {_range(new.values())}, and was {_range(was[ns] for ns in new)}"
        if flat:
            what += "; every node has that price"
        elif others := len(rows) - len(new):
            what += f"; {counted(others, 'other clearing')} had looked ahead to it"
        self._note_ahead({bound[ns] for ns in new if abs(bound[ns] - new[ns]) > SAME_PRICE}, new)
        return self._journal.add_correction(
            self._reason, "price", self._span(rows), what, prices=rows
        )

    def reading(
        self, account: str, starts: list[int], mwh: float, mvarh: float | None
    ) -> Correction | None:
        """An account's injection over some periods, which is shared among them equally."""
        span = self._span(starts)
        if span[1] > self._extent.last_ns:
            raise InputError(f"the period of {iso(from_ns(starts[-1]))} has not ended: wait for it")
        meter = self._meter(account, span)
        hours = len(starts) * self._ledger.period.total_seconds() / 3600
        if not all(abs(value) <= _MOST_MW * hours for value in (mwh, mvarh or 0)):
            raise InputError(f"that energy is no number within {_MOST_MW:,} MW: check its unit")
        energy = np.array([mwh, math.nan if mvarh is None else mvarh])
        basis = Basis(*span, 0, len(self._journal.corrections), self._extent)
        periods = list(corrected_periods(self._ledger, self._journal, basis))
        name = meter.bus.partition(" ")[2]
        labels = {Node(name, meter.phase).label}
        labels |= {n.label for p in periods for n in p.nodes if n.bus == name and not meter.phase}
        is_unit = meter.bus.startswith(PARTICIPANT)
        billed = {to_ns(period.start) for period in periods if _bills(period, labels, is_unit)}
        if lacking := set(range(*span, self._period_ns)) - billed:
            raise InputError(
                f"{meter} is not billed at {iso(from_ns(min(lacking)))}, and that period's share "
                "of the energy would be lost: give a span without it"
            )
        every = [list(lines(period)) for period in periods]
        own = [
            [x for x in each if x.account in labels and (x.kind == "participant") == is_unit]
            for each in every
        ]
        was = np.array([sum(complex(x.metered_mwh, x.metered_mvarh) for x in xs) for xs in own])
        off = np.column_stack([was.real, was.imag]) - energy / len(starts)
        sources = {line.source for each in own for line in each}
        same = abs(np.nan_to_num(off)).max() <= _SAME_MWH
        if same and all(own) and "setpoint" not in sources:
            return None
        whole = sum(abs(complex(x.metered_mwh, x.metered_mvarh)) for each in every for x in each)
        if (size := abs(complex(mwh, mvarh or 0))) > whole:
            self._doubt(f"{size:g} MWh is more than all accounts had together, {whole:.4g}")
        if REVENUE in sources:
            self.notes.append("It takes the place of a revenue meter's reading.")
        if mwh * was.real.sum() < 0:
            self.notes.append("The sign has changed: energy is positive when it is injected.")
        log = MeterLog()
        for ns in starts:
            power = complex(*-energy / hours)
            log.add(meter, Reading(ns, ns + self._period_ns, power, math.nan))
        what = f"{meter} injected {mwh:g} MWh" + (
            f" and {mvarh:g} MVArh" if mvarh is not None else ""
        )
        what += f", and was settled on {was.real.sum():.6g} MWh"
        return self._journal.add_correction(self._reason, "reading", span, what, readings=log)

    def void(self, starts: list[int]) -> Correction | None:
        voids = self._journal.in_force("void")
        if all(any(v.start_ns <= ns < v.end_ns for v in voids) for ns in starts):
            return None
        what = f"nothing is settled for {counted(len(starts), 'period')}"
        return self._journal.add_correction(self._reason, "void", self._span(starts), what)

    def undo(self, number: int) -> Correction | None:
        known = self._journal.corrections
        if not 1 <= number <= len(known):
            raise InputError(f"there is no correction {number}: `dlmp settle --history` lists them")
        if (old := known[number - 1]).kind == "price":
            raise InputError(f"correction {number} is of a price: correct that again instead")
        if old.kind == "undo":
            raise InputError(f"correction {number} undid {old.undoes}: make that one again instead")
        if old not in self._journal.in_force(old.kind):
            return None
        span, what = (old.start_ns, old.end_ns), f"correction {number} no longer counts"
        return self._journal.add_correction(self._reason, "undo", span, what, undoes=number)

    def _doubt(self, why: str) -> None:
        if why and not self._confirm:
            raise InputError(f"{why}: check its unit, and if it is right, add --confirm")

    def _span(self, starts: Iterable[int]) -> Span:
        return min(every := list(starts)), max(every) + self._period_ns

    def _meter(self, account: str, span: Span) -> Node:
        units, nodes = self._ledger.names(*map(from_ns, span))
        meters = {name: Node(key) for name, key in account_names(units, nodes).items()}
        head = self._ledger.meta("substation")
        meters |= {n.label: Node(BUS + n.bus, n.phase) for n in nodes if n.phase and n.bus != head}
        if (name := Names(meters).find(account)) is None:
            hint = suggestion(account, meters, "give a participant or a bus, as in lines.csv")
            if account in units:
                hint = f"write {PARTICIPANT + account!r} or {BUS + account!r}"
            raise InputError(f"--account {quoted(account)} is no single account then: {hint}")
        return meters[name]

    def _note_ahead(self, wrong: set[float], new: Mapping[int, float]) -> None:
        if self._extent.last_ns in new:
            ahead = self._ledger.clearing(from_ns(self._extent.last_ns)).prices.energy[1:, 0]
            if any(abs(ahead - price).min(initial=1) <= SAME_PRICE for price in wrong):
                self.notes.append(
                    "The last clearing has the old price for coming periods too: "
                    "send theirs on operator/wholesale."
                )


def _bills(period: Period, labels: set[str], is_unit: bool) -> bool:
    units = {own.participant for own in period.positions}
    accounts = units if is_unit else {period.substation, *period.prices}
    return not period.void and bool(labels & accounts)


def _range(prices: Iterable[float]) -> str:
    every = sorted(prices)
    low, high = f"{every[0]:g}", f"{every[-1]:g}"
    return low if low == high else f"from {low} to {high}"
